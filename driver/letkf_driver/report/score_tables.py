"""The folder that `letkf verify` writes: CSV tables of scores, and what they are of."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from letkf_driver.report.outcome import read_json
from letkf_mpi.text import write_csv

FORMAT_VERSION = 1
MARK = "verification.json"
FOLDER = "verification"
"""In a result's folder, where `letkf report` looks."""
BASELINES = "persistence", "free"
LABELS = ["run", "state", "lead_hours", "variable", "use", "type", "level", "region"]
_MAPS = "maps.npz"
_MOMENTS = ["count", "bias", "rmse", "spread", "crps"]
COLUMNS = {
    "scores": _MOMENTS,
    "in_time": ["seconds", *_MOMENTS],
    "ranks": ["rank", "count"],
    "thresholds": ["threshold", "count", "base_rate", "brier"],
    "fractions": ["threshold", "scale", "fss"],
    "comparisons": [
        "reference_run", "reference_state", "count", "rmse", "reference_rmse", "change",
        "change_low", "change_high", "verdict",
    ],
}  # fmt: skip
"""Of each CSV file, after the LABELS."""
_TEXT = {*LABELS, "reference_run", "reference_state", "verdict"} - {"lead_hours", "level"}


@dataclass(frozen=True)
class Verification:
    tables: dict[str, pd.DataFrame]
    about: dict[str, Any]
    """`runs`, `against`, `times`, `calendar`, `confidence`, `units` and `level_units`."""
    maps: dict[tuple, np.ndarray]
    """By (label, time, part): the "field" by column, and the withheld "rows" (x, y, departure)."""

    def write(self, folder: Path) -> None:
        for name, table in self.tables.items():
            if len(table):
                cells = ([_cell(one) for one in row] for row in table.itertuples(index=False))
                write_csv(folder / f"{name}.csv", [table.columns, *cells])
        if self.maps:
            np.savez(folder / _MAPS, **{json.dumps(key): one for key, one in self.maps.items()})  # type: ignore[arg-type]
        text = json.dumps({"format_version": FORMAT_VERSION, **self.about}, indent=1)
        (folder / MARK).write_text(text + "\n")

    @classmethod
    def read(cls, folder: Path) -> Self:
        about, tables = read_json(folder / MARK, FORMAT_VERSION, "runs"), {}
        for name, own in COLUMNS.items():
            table, path = pd.DataFrame(columns=LABELS + own), folder / f"{name}.csv"
            if path.exists():
                table = pd.read_csv(path, dtype=str, keep_default_na=False)
            numbers = [column for column in table if column not in _TEXT]
            tables[name] = table.assign(**{one: pd.to_numeric(table[one]) for one in numbers})
        maps = {}
        if (folder / _MAPS).exists():
            with np.load(folder / _MAPS) as file:
                maps = {tuple(json.loads(key)): one for key, one in file.items()}
        return cls(tables, about, maps)


def _cell(value: object) -> object:
    if not isinstance(value, float):
        return value
    return "" if value != value else int(value) if value.is_integer() else value
