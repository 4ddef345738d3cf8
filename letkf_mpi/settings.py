"""The vocabulary of settings.

Each part of the library declares its settings as a `Settings` class, with a docstring under each
field. The config file, the Python API and the config reference all come from those classes.
"""

import glob
import re
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import cftime
import msgspec

from letkf_mpi.errors import InputError
from letkf_mpi.registry import Registry

Positive = Annotated[float, msgspec.Meta(gt=0)]
NonNegative = Annotated[float, msgspec.Meta(ge=0)]
Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]
Count = Annotated[int, msgspec.Meta(ge=1)]
Natural = Annotated[int, msgspec.Meta(ge=0)]


def name_in(registry: Registry) -> msgspec.Meta:
    """For `Annotated[str, ...]`: one of a registry's names, built in or from another package."""
    return msgspec.Meta(examples=list(registry.built_in), extra={"registry": registry})


class Settings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A section of settings. `__post_init__` raises ValueError for a senseless combination."""


_SHIFTS = {"min": "minutes", "h": "hours", "d": "days"}
_TIME = re.compile(r"\{time(?:([-+]\d{1,4})(min|h|d))?:([^}]*)\}")


CARRIED = ".carried"
"""Ends the name of a folder of files that go with a member, and are no part of its state."""


@dataclass(frozen=True)
class Files:
    """Names or globs, relative to a folder. `{time:%Y%m%d%H}` stands for the analysis time, and
    `{time-2h:%Y%m%d%H}` for two hours before it."""

    patterns: tuple[str, ...]
    folder: Path = Path()

    def at(self, time: cftime.datetime) -> "Files":
        def fill(match: re.Match[str]) -> str:
            count, unit, form = match.groups()
            shift = timedelta(**{_SHIFTS[unit]: int(count)}) if count else timedelta()
            return (time + shift).strftime(form)

        return Files(tuple(_TIME.sub(fill, one) for one in self.patterns), self.folder)

    @property
    def named_by_time(self) -> bool:
        return any(map(_TIME.search, self.patterns))

    def paths(self, missing_ok: bool = False) -> list[Path]:
        found = []
        for pattern in self.patterns:
            matches = self._matches(pattern)
            if not matches and not missing_ok:
                raise InputError(f"{self.folder / pattern}: no such file")
            found += [path for path in matches if path.suffix != CARRIED or not path.is_dir()]
        return found

    def _matches(self, pattern: str) -> list[Path]:
        if (self.folder / pattern).exists():  # a name may hold [ or * of its own
            return [self.folder / pattern]
        names = glob.glob(pattern, root_dir=self.folder, recursive=True)  # noqa: PTH207
        return [self.folder / name for name in sorted(names, key=natural)]

    def __str__(self) -> str:
        return ", ".join(self.patterns)


def natural(name: str) -> list[str | int]:
    """mem2 sorts before mem10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]
