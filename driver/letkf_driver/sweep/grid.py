"""The settings that a sweep varies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

from letkf_mpi.errors import InputError


@dataclass(frozen=True)
class SettingsGrid:
    axes: dict[str, list[str]]
    """By key, its values as `--set` takes them."""

    @classmethod
    def parse(cls, arguments: Sequence[str]) -> Self:
        axes: dict[str, list[str]] = {}
        for argument in arguments:
            key, _, text = (part.strip() for part in argument.partition("="))
            values = _items(text)
            if len(values) == 1 and re.fullmatch(r"\[.*\]", text):  # written as a TOML list
                values = _items(text[1:-1])
            if "." not in key or not all(values):
                raise InputError(f"--vary {argument}: write it as section.key=value,value,...")
            if key in axes or len(set(values)) < len(values):
                raise InputError(f"--vary {argument}: give each key, and each value, once")
            axes[key] = values
        return cls(axes)

    @property
    def points(self) -> list[tuple[str, ...]]:
        """The last key varies fastest."""
        return list(product(*self.axes.values()))

    def overrides(self, point: Sequence[str]) -> list[str]:
        return [f"{key}={value}" for key, value in zip(self.axes, point)]


def _items(text: str) -> list[str]:
    """Split at the commas that are in no brackets and no quotes."""
    items, depth = [""], 0
    for token in re.findall(r"""  "[^"]*" | '[^']*' | . """, text, re.VERBOSE | re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]
