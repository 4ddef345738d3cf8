"""Reads the folder of one analysis or of a run, finished or not, for the report."""

import json
import math
import shlex
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from letkf_driver.cycling.history import History
from letkf_driver.cycling.storage import directory as run_directory
from letkf_driver.report.drawing.scales import number
from letkf_driver.report.observation_table import no_rows, of_other_cycles, read_table
from letkf_driver.results import summary
from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import EARTH_RADIUS_KM
from letkf_mpi.observations.readers.netcdf_columns import attribute, opened
from letkf_mpi.observations.table import Status
from letkf_mpi.stores.formats.dataset import reading

MOST_FOLDERS, ENOUGH_OBSERVATIONS = 40, 300_000
"""A run's latest folders are pooled until there are this many of either."""


@dataclass(frozen=True)
class DepartureStatistics:
    """Observation minus ensemble mean, for one type, variable and use."""

    label: str
    count: int
    error: float
    background_bias: float
    background_rms: float
    background_spread: float
    analysis_bias: float
    analysis_rms: float
    analysis_spread: float
    sensitivity: float = np.nan
    """Summed over the observations: their degrees of freedom for signal."""
    offset_spread: float = 0.0
    """The part of the background's error that `hybrid.offset` stands for."""

    @property
    def monitored(self) -> bool:
        return self.label.endswith("(monitored)")

    def expected(self, inflation: float) -> float:
        """The RMS departure, were the inflated spread and the stated errors right."""
        spread = inflation**0.5 * self.background_spread
        return expected_departure(self.background_rms, spread, self.offset_spread, self.error)


def expected_departure(rms: float, spread: float, offset: float, error: float) -> float:
    """The RMS departure that the spread and the errors explain, with as much of the offset as is
    needed to reach the observed `rms`. A larger offset only frees the local mean, and adds no
    spread."""
    least = math.hypot(spread, error)
    return float(np.clip(np.nan_to_num(rms), least, math.hypot(least, offset)))


IN_HISTORY = {
    "error": "observation_error",
    "background_bias": "background_bias",
    "background_rms": "background_departure",
    "background_spread": "background_spread_observed",
    "analysis_bias": "analysis_bias",
    "analysis_rms": "analysis_departure",
    "analysis_spread": "analysis_spread_observed",
}


@dataclass(frozen=True)
class Outcome:
    directory: Path
    settings: dict[str, Any]
    summaries: dict[Path, dict[str, Any]]
    """By folder, the latest last."""
    history: History | None = None
    ignored: frozenset[str] = frozenset()
    """Groups that are left out of `groups` and `used`."""

    @classmethod
    def read(cls, directory: Path) -> Self:
        if (directory / "summary.json").is_file():
            only = _summary(directory)
            return cls(directory, only["settings"], {directory: only})
        if not (directory / run_directory.MARK).is_file():
            raise InputError(_no_result(directory))
        run = read_json(directory / run_directory.MARK, run_directory.FORMAT_VERSION, "settings")
        history = None
        if (path := directory / "history.nc").exists():
            with reading(path):
                history = History.read(path)
        return cls(directory, run["settings"], _latest_summaries(directory), history)

    @property
    def folder(self) -> Path | None:
        """The folder of the latest analysis."""
        return next(reversed(self.summaries), None)

    @property
    def summary(self) -> dict[str, Any]:
        return self.summaries[self.folder] if self.folder else {}

    @property
    def notices(self) -> list[dict[str, Any]]:
        """Those of the latest summary. Early releases stored only the texts of warnings."""
        texts = self.summary.get("warnings", ())
        uncoded = [{"code": "", "severity": "warning", "text": text} for text in texts]
        return self.summary.get("notices", uncoded)

    @property
    def cycled(self) -> bool:
        return self.folder != self.directory

    @property
    def reached(self) -> int:
        written = int(self.folder.name) if self.folder and self.cycled else 0
        return max(len(self.history or ()), written)

    def setting(self, section: str, key: str) -> Any:
        return (self.settings.get(section) or {}).get(key)

    def settled(self, name: str, label: str = "") -> np.ndarray:
        """A series in the second half of the run, when the filter should have spun up."""
        assert self.history
        return self.history.series(name, label)[len(self.history) // 2 :]

    @cached_property
    def inflation(self) -> float:
        """The factor on the background covariance, which the files' spreads are without."""
        if self.history and np.isfinite(rho := mean(self.settled("inflation"))):
            return rho
        learnt = self.summary.get("estimates", {}).get("inflation")
        return learnt or self.setting("inflation", "multiplicative") or 1.0

    @cached_property
    def groups(self) -> list[DepartureStatistics]:
        """The largest first: over the second half of a run, or else of the latest analysis."""
        if self.history:
            groups = [self._pooled(label) for label in self.history.labels.get("group", [])]
        else:
            groups = [_group(entry) for entry in self.summary.get("departures", [])]
        groups = [group for group in groups if group.count and group.label not in self.ignored]
        return sorted(groups, key=lambda group: -group.count)

    @cached_property
    def units(self) -> defaultdict[str, str]:
        """The units of each analysed variable and group of observations; "" if not known."""
        variables, common = _units(self.folder, "mean.nc"), _units(self.folder, "observations.nc")
        groups = {
            summary.label(group): variables.get(group["variable"]) or common.get("value", "")
            for one in self.summaries.values()
            for group in one["departures"]
        }
        return defaultdict(str, groups | variables)

    @cached_property
    def status_counts(self) -> Counter[str]:
        """How many observations were assimilated, monitored, or rejected for each reason."""
        status_counts: Counter[str] = Counter()
        for one in self.summaries.values():
            counts = one["observations"]
            status_counts.update({use: counts[use] for use in ("assimilated", "monitored")})
            status_counts.update(counts["rejected"])
        for table in self._tables:
            others = table.status[table.elsewhere].value_counts()
            status_counts.subtract(
                {Status(int(code)).name.lower(): n for code, n in others.items()}
            )
        return +status_counts

    @cached_property
    def _tables(self) -> list[pd.DataFrame]:
        """If no analysis took anything, the times are wrong, and every row is held against it."""
        took = any(one["observations"]["assimilated"] for one in self.summaries.values())
        took = took or bool(self.history and np.nansum(self.history.series("assimilated")))
        tables = []
        for folder, one in self.summaries.items():
            if (path := folder / "observations.nc").exists():
                table = read_table(path)
                tables.append(table.assign(elsewhere=of_other_cycles(table, one) & took))
        return tables

    @property
    def latest(self) -> pd.DataFrame:
        """The observations of the latest analysis."""
        return self._tables[-1] if self._tables else no_rows()

    @cached_property
    def table(self) -> pd.DataFrame:
        """The observations of the pooled folders, each in its own cycle alone."""
        tables = [table[~table.elsewhere].assign(folder=n) for n, table in enumerate(self._tables)]
        return pd.concat(tables, ignore_index=True) if tables else no_rows()

    @cached_property
    def used(self) -> pd.DataFrame:
        """The assimilated and monitored rows, with their `departure` and its `expected` size."""
        rows = self.table
        rows = rows[(rows.status <= Status.MONITORED.value) & ~rows.group.isin(self.ignored)]
        unexplained = np.hypot(rows.error, rows.get("offset_spread", 0.0))
        return rows.assign(
            departure=rows.value - rows.background_mean,
            expected=np.hypot(self.inflation**0.5 * rows.background_spread, unexplained),
        )

    @cached_property
    def crowding(self) -> dict[str, float]:
        """By group, how many observations of one analysis share a box that is one radius wide."""
        rows, km = self.used, self.setting("localization", "horizontal_km")
        radius = float(km or self.setting("localization", "horizontal") or np.inf)
        if radius == np.inf:  # then nothing says how far the background's errors reach
            return {}
        x, y = rows.x, rows.y
        if km:
            radius = np.degrees(radius / EARTH_RADIUS_KM)
            x = x % 360 * np.cos(np.radians(((y // radius + 0.5) * radius).clip(-90, 90)))
        boxes = rows.groupby([rows.group, rows.folder, x // radius, y // radius], observed=True)
        sizes = boxes.size().groupby(level=0, observed=True).mean()
        return {str(name): size for name, size in sizes.items()}

    def amount(self, name: str, value: float, digits: int = 3) -> str:
        """A value of a variable or of a group, with its units."""
        text, units = number(float(value), digits), self.units[name]
        return text if units in ("", "1") else f"{text} {units}"

    @property
    def pool(self) -> str:
        """Which analyses `summaries` are of, as the end of a sentence."""
        cycles = [int(folder.name) for folder in self.summaries] if self.cycled else []
        if len(cycles) > 1:
            return f" in the {len(cycles)} cycles written from {cycles[0]} to {cycles[-1]}"
        return f" in cycle {cycles[0]}" if cycles else ""

    def _pooled(self, label: str) -> DepartureStatistics:
        counts, pooled = np.nan_to_num(self.settled("observation_count", label)), {}
        for key, name in IN_HISTORY.items():
            values = self.settled(name, label)
            pooled[key] = mean(values, counts) if "bias" in key else mean(values**2, counts) ** 0.5
        if np.isfinite(sums := self.settled("sensitivity", label)).any():
            pooled["sensitivity"] = float(np.nansum(sums))
        latest = (one for one in self.summary.get("departures", []) if summary.label(one) == label)
        pooled["offset_spread"] = next((one.get("offset_spread") for one in latest), 0.0) or 0.0
        return DepartureStatistics(label, int(counts.sum()), **pooled)


def mean(values: np.ndarray, weights: np.ndarray | float = 1.0) -> float:
    """The weighted mean of the finite values; NaN if there are none."""
    weights = weights * np.isfinite(values)
    total = np.sum(weights)
    return float(np.sum(weights * np.nan_to_num(values)) / total) if total else np.nan


def _group(entry: dict[str, Any]) -> DepartureStatistics:
    keys = *IN_HISTORY, "sensitivity"
    known = {key: np.nan if entry.get(key) is None else entry[key] for key in keys}
    known["offset_spread"] = entry.get("offset_spread") or 0.0
    return DepartureStatistics(summary.label(entry), entry["count"], **known)


def _units(folder: Path | None, name: str) -> dict[str, str]:
    if not (folder and (folder / name).exists()):
        return {}
    with opened(folder / name) as file:
        return {name: attribute(variable, "units") for name, variable in file.variables.items()}


def _latest_summaries(directory: Path) -> dict[Path, dict[str, Any]]:
    cycles = {int(path.name): path for path in directory.glob("cycles/*") if path.name.isdigit()}
    last, found, observations = max(cycles, default=0), {}, 0
    for cycle in sorted(cycles, reverse=True)[:MOST_FOLDERS]:
        if cycle <= last // 2 or observations > ENOUGH_OBSERVATIONS:
            break
        if (cycles[cycle] / "summary.json").exists():
            found[cycles[cycle]] = one = _summary(cycles[cycle])
            observations += one["observations"]["read"]
    return dict(reversed(found.items()))


def _summary(folder: Path) -> dict[str, Any]:
    needed = "settings", "observations", "departures", "seconds_by_rank"
    held = read_json(folder / "summary.json", summary.FORMAT_VERSION)
    if len(held) > 1 and held.keys().isdisjoint(needed):
        runs = [one for one in folder.resolve().parents if (one / run_directory.MARK).is_file()]
        raise InputError(
            f"{folder} holds the results of another command, such as `letkf forecast` or `letkf "
            "impact`, whose scores are in its summary.json. A report is of an analysis or of a run"
            + "".join(f": letkf report {shlex.quote(str(run))}" for run in runs[:1])
        )
    return read_json(folder / "summary.json", summary.FORMAT_VERSION, *needed)


def read_json(path: Path, version: int, *needed: str) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
        later, whole = data["format_version"] > version, data.keys() >= set(needed)
    except (ValueError, KeyError, TypeError):
        later, whole = False, False
    if later:
        raise InputError(f"{path} was written by a later version of letkf-mpi; upgrade to read it")
    if not whole:
        raise InputError(f"{path} is damaged, or is not letkf's; restore it, or run again")
    return data


def _no_result(directory: Path) -> str:
    if not directory.exists():
        return f"{directory}: no such folder. Give the output.directory of an analysis or a run"
    beside = directory if directory.is_dir() else directory.parent
    marks = ("summary.json", run_directory.MARK)
    near = [p.parent for m in marks for p in (*beside.glob(m), *beside.glob(f"[!.]*/{m}"))]
    if near:
        return (
            f"{directory} is not a result's folder. Try: letkf report {shlex.quote(str(min(near)))}"
        )
    return f"{directory} holds no result. Make one with `letkf analyze` or `letkf cycle`"
