"""The config's sections, as keyword arguments."""

import os
import re
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import xarray as xr
from msgspec.structs import force_setattr

from letkf_mpi.analysis.features import SINGLE_ANALYSIS, Option
from letkf_mpi.analysis.window import WindowSettings
from letkf_mpi.cf.time import Duration
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.parsing import Key, Parser
from letkf_mpi.settings import Files

_ABOUT_FILES = {
    "ensemble": ("files", "files_per_member"),
    "observations": ("file",),
    "diagnostics": ("weights", "impact", "next_sites"),
}


class Call(FilterSettings, kw_only=True, frozen=True):
    """One analysis in memory."""

    ensemble: EnsembleFiles
    observations: tuple[ObservationSet, ...] = ()
    window: WindowSettings | None = None

    @classmethod
    def options(cls) -> list[Option]:
        return [*super().options(), SINGLE_ANALYSIS]

    def __post_init__(self) -> None:
        super().__post_init__()
        force_setattr(self, "ensemble", self.ensemble.for_radius(self.localization.horizontal_km))


_IN_PYTHON = {
    r"belongs in the \[(\w+)\] section": r'belongs in a section: write \1={{"{name}": ...}}',
    r"is a list: write .*": "must be a list",
    r"\ba table\b": "a dict",
}
"""The parser speaks of TOML."""


class _Keywords(Parser):
    def refuse(self, key: Key, cause: str, separator: str = "") -> NoReturn:
        for toml, python in _IN_PYTHON.items():
            cause = re.sub(toml, python.format(name=key[-1] if key else ""), cause)
        if key == ("variables",):
            cause += '. To choose what is analysed, write ensemble={"variables": [...]}'
        super().refuse(key, cause, separator)


def parse(sections: Mapping[str, Any], tables: Sequence[Any], variables: Sequence[str]) -> Call:
    """`variables` are analysed unless the sections name others."""
    parser = _Keywords(_plain(sections))
    sets = parser.data.get("observations", {})
    if not isinstance(sets, dict | list):
        parser.refuse(("observations",), "is for settings; give the observations as `table`")
    sets = sets if isinstance(sets, list) else [sets] * len(tables)
    if len(sets) != len(tables):
        parser.refuse(("observations",), f"has {len(sets)} entries for {len(tables)} tables")
    for name, section in parser.data.items():
        for one in sets if name == "observations" else [section]:
            _check(parser, name, one)
    given = parser.data.get("ensemble", {})
    parser.data["ensemble"] = {"files": Files(()), "variables": list(variables)} | given
    parser.data["observations"] = [{"file": _files(t)} | one for t, one in zip(tables, sets)]
    return parser.parse(Call)


def is_path(table: Any) -> bool:
    return isinstance(table, str | os.PathLike)


def _files(table: Any) -> Files | str:
    return os.fspath(table) if is_path(table) else Files(())


def _check(parser: Parser, name: str, section: Any) -> None:
    about_files: list[Key] = [(name,)] if name in ("output", "slurm") else []
    if name in _ABOUT_FILES:
        if not isinstance(section, dict):
            parser.refuse((name,), "must be a dict of settings")
        about_files += [(name, key) for key in _ABOUT_FILES[name] if section.get(key)]
    for key in about_files:
        parser.refuse(key, "is about files, and does not apply in Python; leave it out")


def _plain(value: Any) -> Any:
    """A copy in the types that TOML has. None stands for a setting that is left out."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[s]")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, timedelta):
        return str(Duration(value.total_seconds()))
    return str(value) if isinstance(value, Path) else value
