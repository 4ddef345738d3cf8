"""Reads a result's observations.nc into a pandas table, for the report."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from letkf_driver.cycling.schedule import Schedule
from letkf_driver.cycling.settings import Cycle
from letkf_driver.results.summary import label
from letkf_mpi.cf.time import Date, Duration
from letkf_mpi.errors import InputError
from letkf_mpi.observations import output
from letkf_mpi.observations.readers.netcdf_columns import attribute, flat, numbers, opened
from letkf_mpi.observations.table import Labels, Status

NUMBERS = (
    "x", "y", "level", "value", "error", "status", "background_mean", "background_spread",
    "analysis_mean",
)  # fmt: skip
_ALSO = (
    "lon", "lat", "time", "analysis_spread", "background_rank", "analysis_rank", "background_crps",
    "analysis_crps", "offset_spread", "sensitivity", "impact",
)  # fmt: skip


def read_table(path: Path) -> pd.DataFrame:
    """With `x`, `y`, and each row's `group`. Rejected rows are grouped with the assimilated."""
    with opened(path) as file:
        check_version(path, file, output.FORMAT_VERSION)
        file.set_auto_chartostring(False)
        columns = {
            name: numbers(file[name])
            for name in (*NUMBERS, *_ALSO)
            if name in file.variables and file[name].ndim == 1 and file[name].dtype is not str
        }
        rows = (slice(0, len(file["type"])),)
        kind, variable, station = (
            flat(file[name], rows) for name in ("type", "variable", "station")
        )
        calendar = attribute(file["time"], "calendar") if "time" in columns else ""
    assert isinstance(kind, Labels) and isinstance(variable, Labels) and isinstance(station, Labels)
    if "lon" in columns and "lat" in columns:
        columns["x"], columns["y"] = columns.pop("lon"), columns.pop("lat")
    monitored = columns.get("status", np.zeros(len(kind))) == Status.MONITORED.value
    labels = {
        "group": _groups(kind, variable, monitored),
        "variable": variable,
        "type": kind,
        "station": station,
    }
    text = {name: pd.Categorical.from_codes(one.codes, one.names) for name, one in labels.items()}
    table = pd.DataFrame(columns | text, copy=False)
    table.attrs["calendar"] = calendar
    return table


def no_rows() -> pd.DataFrame:
    return pd.DataFrame(
        {name: np.empty(0) for name in (*NUMBERS, "folder", "group", "variable", "station")}
    )


def of_other_cycles(table: pd.DataFrame, summary: dict[str, Any]) -> np.ndarray:
    """The rows of a file that serves a whole run which are not for this analysis to take."""
    settings = summary["settings"]
    cycle, sets = settings.get("cycle"), settings.get("observations") or ()
    if not cycle or "time" not in table or all("{time" in str(one["file"]) for one in sets):
        return np.zeros(len(table), bool)
    now = Date.parse(summary["time"]).seconds(table.attrs["calendar"])
    one = Cycle(Duration.parse(cycle["interval"]), 1, window=cycle["window"])
    start, end = Schedule(now, one).window(0)
    rejected = table.status > Status.MONITORED.value
    return (rejected & ((table.time <= start) | (table.time > end))).to_numpy()


def check_version(path: Path, file: object, known: int) -> None:
    if getattr(file, "letkf_format_version", known) > known:
        raise InputError(f"{path} was written by a later version of letkf-mpi; upgrade to read it")


def _groups(kind: Labels, variable: Labels, monitored: np.ndarray) -> Labels:
    key = (kind.codes.astype(np.int64) * len(variable.names) + variable.codes) * 2 + monitored
    _, firsts, codes = np.unique(key, return_index=True, return_inverse=True)
    names = (
        label(
            {
                "type": kind.names[kind.codes[row]],
                "variable": variable.names[variable.codes[row]],
                "use": "monitored" if monitored[row] else "assimilated",
            }
        )
        for row in firsts
    )
    return Labels(codes, ()).rename(names)
