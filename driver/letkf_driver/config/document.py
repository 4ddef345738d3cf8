"""A TOML file, with `--set` applied, turned into settings or refused with its line."""

import math
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

from letkf_mpi.cf.time import Date, Duration
from letkf_mpi.errors import InputError
from letkf_mpi.parsing import Key, Parser
from letkf_mpi.settings import Files, Settings
from letkf_mpi.text import parse_toml, read_text


class Document(Parser):
    def __init__(self, path: Path, overrides: Sequence[str] = ()) -> None:
        self.path, self.text = path, read_text(path)
        self._overridden: list[str] = []
        try:
            super().__init__(parse_toml(self.text), path.parent)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: not valid TOML: {error}{self._syntax_hint(error)}") from None
        for override in overrides:
            self._overridden.append(apply_override(self.data, override))

    def place(self, key: Key) -> str:
        name = ".".join(map(str, key))
        if any(f"{name}.".startswith(f"{done}.") for done in self._overridden):
            return "--set"
        return f"{self.path}, line {line}" if (line := self._line(key)) else str(self.path)

    def _line(self, key: Key) -> int | None:
        """The line that best matches a key: each name is sought after the one before."""
        position, found = 0, None
        for name, following in zip(key, (*key[1:], None)):
            if isinstance(name, str):
                pattern = re.compile(rf"^[^#=\n]*?\b{re.escape(name)}\b\"? *[]=.]", re.I | re.M)
                for _ in range(following + 1 if isinstance(following, int) else 1):
                    if match := pattern.search(self.text, position):
                        position = found = match.end()
        return None if found is None else self.text.count("\n", 0, found) + 1

    def _syntax_hint(self, error: Exception) -> str:
        number = re.search(r"line (\d+)", str(error))
        line = self.text.split("\n")[int(number[1]) - 1] if number else ""
        if re.search("[“”‘’]", line):
            return '. Use straight quotes ("), not curly ones'
        if "\u00a0" in line:
            return ". The line holds a no-break space: type its spaces again"
        if "\\" in line:
            return ". Write paths with /, not \\"
        return f": {line.strip()[:100]}" if line.strip() else ""


def apply_override(data: dict[str, Any], override: str) -> str:
    """Put one `--set` into a config's data. Returns its dotted key."""
    name, equals, text = (part.strip() for part in override.partition("="))
    if not (equals and ("." in name or text.startswith(("{", "[")))):
        raise InputError(f"--set {override}: write it as section.key=value")
    try:
        value = parse_toml(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text  # the shell has taken the quotes off a string
    *sections, last = name.split(".")
    node: Any = data
    try:
        for section in sections:
            if isinstance(node, list) and section.isdigit():
                node = node[int(section)]
            else:
                node = _only(node).setdefault(section, {})
        if isinstance(node, list) and last.isdigit():
            node[int(last)] = value
        else:
            _only(node)[last] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError(
            f"--set {override}: the config has no single [{'.'.join(sections)}]. "
            "Entries of a list are counted from 0, as in observations.0.file"
        ) from None
    return name


def _only(node: Any) -> Any:
    """A list with one entry stands for that entry."""
    (entry,) = node if isinstance(node, list) else [node]
    return entry


def as_data(settings: Settings) -> dict[str, Any]:
    """Settings as plain data that JSON can hold."""

    def plain(value: Any) -> Any:
        if isinstance(value, Settings):
            value = msgspec.structs.asdict(value)
        if isinstance(value, dict):
            return {name: plain(item) for name, item in value.items()}
        if isinstance(value, Files):
            return value.patterns[0] if len(value.patterns) == 1 else list(value.patterns)
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, Path | Date | Duration) or value in (math.inf, -math.inf):
            return str(value)
        return value

    return plain(settings)
