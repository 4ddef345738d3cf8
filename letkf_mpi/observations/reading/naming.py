"""The names of a file's variables, and the settings that are given by them."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import TypeVar

from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.sheet import RawColumns
from letkf_mpi.observations.table import Labels

T = TypeVar("T")


def variables_of(sheet: RawColumns, settings: ObservationSet) -> Labels:
    """As the file names them."""
    labels = sheet.labels("variable")
    return labels.rename(name or settings.variable or "" for name in labels.names)


def by_name(setting: T | Mapping[str, T] | None, *names: str) -> T | None:
    """A setting that is one for all, or one by name or by pattern."""
    if not isinstance(setting, Mapping):
        return setting
    exact = (setting[name] for name in names if name in setting)
    like = (v for name in names for pattern, v in setting.items() if fnmatchcase(name, pattern))
    return next(exact, next(like, None))


def renamed(name: str, settings: ObservationSet) -> str:
    return by_name(settings.variables, name) or name
