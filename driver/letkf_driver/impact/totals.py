"""Impacts by observation, station and type."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from letkf_driver import console
from letkf_driver.impact.cases import ImpactCase
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.observations.output import write_observations
from letkf_mpi.observations.table import Labels, ObservationTable, concatenate
from letkf_mpi.stores.formats.dataset import writing
from letkf_mpi.text import write_csv

FORMAT_VERSION = 1
SURE = 2.0
"""A station is harmful if its mean impact is above 0 by this many standard errors."""
_COLUMNS = ("name", "count", "impact", "helpful", "score")


@dataclass
class ImpactTotals:
    cycles: list[int] = field(default_factory=list)
    actual: list[float] = field(default_factory=list)
    tables: list[ObservationTable] = field(default_factory=list)
    impacts: list[np.ndarray] = field(default_factory=list)
    departures: list[np.ndarray] = field(default_factory=list)

    def add(self, case: ImpactCase, impacts: np.ndarray, actual: float) -> None:
        self.cycles.append(case.cycle)
        self.actual.append(actual)
        self.tables.append(case.observations.table)
        self.impacts.append(impacts)
        self.departures.append(case.observations.innovations.values[:, 0])

    def write(self, folder: Path, layout: Layout, lead: float | None) -> dict[str, Any]:
        """Returns the summary."""
        table, impact = concatenate(self.tables), np.concatenate(self.impacts)
        case = np.repeat(np.arange(len(self.cycles)), list(map(len, self.tables)))
        columns = {"departure": np.concatenate(self.departures), "impact": impact}
        columns["cycle"] = np.array(self.cycles, np.int32)[case]
        write_observations(folder / "observations.nc", table, columns, layout)
        stations = _totals(_stations(table), case, impact)
        summary = {
            "format_version": FORMAT_VERSION,
            "lead_seconds": lead,
            "cycles": self.cycles,
            "actual": self.actual,
            "estimated": [float(some.sum()) for some in self.impacts],
            "types": _totals(table.type, case, impact),
            "stations": stations,
            "harmful": [one["name"] for one in stations if self._harmful(one)],
        }
        with writing(folder):
            write_csv(folder / "stations.csv", [_COLUMNS, *(one.values() for one in stations)])
            (folder / "summary.json").write_text(json.dumps(summary, indent=1) + "\n")
        return summary

    def _harmful(self, station: dict[str, Any]) -> bool:
        """One cycle says nothing of chance, so there the sign must do."""
        return station["impact"] > 0 if len(self.cycles) == 1 else (station["score"] or 0) > SURE


def _stations(table: ObservationTable) -> Labels:
    """An observation with no station is known by its type and its position."""
    stations = table.station.strings()
    for row in np.flatnonzero(stations == ""):
        kind = table.type.names[table.type.codes[row]]
        stations[row] = f"{kind} at {table.x[row]:.6g}, {table.y[row]:.6g}"
    return Labels.of(stations)


def _totals(labels: Labels, case: np.ndarray, impact: np.ndarray) -> list[dict[str, Any]]:
    """Worst first. The score is Student's t, over the cycles in which each was assimilated."""
    size, cases = len(labels.names), case.max(initial=0) + 1
    keys, which = np.unique(labels.codes * np.int64(cases) + case, return_inverse=True)
    by_cycle, owner = np.bincount(which, impact), keys // cases
    n, total, squares = (np.bincount(owner, by_cycle**power, size) for power in range(3))
    with np.errstate(all="ignore"):
        score = total / np.sqrt((n * squares - total**2) / (n - 1))
    count, helpful = (np.bincount(labels.codes, weights, size) for weights in (None, impact < 0))
    return [
        {
            "name": labels.names[i],
            "count": int(count[i]),
            "impact": float(total[i]),
            "helpful": float(helpful[i] / count[i]),
            "score": float(score[i]) if n[i] > 1 and np.isfinite(score[i]) else None,
        }
        for i in np.argsort(-total, kind="stable")
        if count[i]
    ]


def closing_table(summary: dict[str, Any]) -> str:
    named, cycles = set(summary["harmful"]), len(summary["cycles"])
    harmful = [one for one in summary["stations"] if one["name"] in named]
    parts = [
        f"Over {cycles} cycle{'s' * (cycles > 1)} the forecast error changed by "
        f"{sum(summary['actual']):.4g}, and the impacts add up to {sum(summary['estimated']):.4g}. "
        "A negative impact helped."
    ]
    for title, rows in ("type", summary["types"]), ("harmful station", harmful):
        lines = [(title, *_COLUMNS[1:]), *(tuple(one.values()) for one in rows[:20])]
        more = f"\nand {len(rows) - 20} more in summary.json" * (len(rows) > 20)
        parts.append(console.table(lines) + more if rows else f"There is no {title}.")
    return "\n\n".join(parts)
