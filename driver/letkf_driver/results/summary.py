"""summary.json, and the closing table that is made from it."""

import json
import math
import platform
import sys
from pathlib import Path
from typing import Any

import numpy as np

from letkf_driver import console
from letkf_driver.config.document import as_data
from letkf_mpi import __version__
from letkf_mpi.analysis.task import Result
from letkf_mpi.observations.operators.operator import split
from letkf_mpi.observations.table import Status, Table
from letkf_mpi.parallel import launch
from letkf_mpi.parallel.clock import peak_memory_mb
from letkf_mpi.parallel.team import Team
from letkf_mpi.settings import Settings
from letkf_mpi.times import to_text

FORMAT_VERSION = 1
STAGES = ("read", "observe", "exchange", "solve", "write")


def summarize(
    team: Team, result: Result, settings: Settings, seconds: dict[str, float]
) -> dict[str, Any]:
    """Collective; complete on the first rank. `seconds` is this rank's lap of the clock."""
    laps, peaks = zip(*team.gather((seconds, round(peak_memory_mb(), 1))))
    stages = dict.fromkeys(("total", *STAGES, *(stage for lap in laps for stage in lap)))
    by_rank = {stage: [round(lap.get(stage, 0.0), 4) for lap in laps] for stage in stages}
    analysis = result.analysis
    return {
        "format_version": FORMAT_VERSION,
        "time": None if analysis.time is None else to_text(analysis.time, analysis.layout.calendar),
        "members": analysis.size,
        "ranks": team.size,
        "observations": counts(result.table),
        "departures": departures(result),
        "estimates": estimates_in_brief(result),
        "clipped": result.clipped,
        "warnings": console.share_warnings(team),
        "seconds": {stage: max(values) for stage, values in by_rank.items()},
        "seconds_by_rank": by_rank,
        "peak_memory_mb": list(peaks),
        "settings": as_data(settings),
        "versions": versions(),
    }


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    (folder / "summary.json").write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")


def counts(table: Table) -> dict[str, Any]:
    found = {status: int(n) for status, n in zip(Status, np.bincount(table.status)) if n}
    return {
        "read": len(table),
        "assimilated": found.pop(Status.ASSIMILATED, 0),
        "monitored": found.pop(Status.MONITORED, 0),
        "rejected": {status.name.lower(): n for status, n in found.items()},
    }


def departures(result: Result) -> list[dict[str, Any]]:
    """Observation minus ensemble mean, before and after, by type, variable and use."""
    table, groups = result.table, []
    used, variables = np.flatnonzero(table.in_use), len(table.variable.names)
    key = (table.type.codes.astype(np.int64) * variables + table.variable.codes) * 2 + table.status
    for _, part in split(np.unique(key[used], return_inverse=True)[1]):
        rows = used[part]
        group = {
            "type": table.type.names[table.type.codes[rows[0]]],
            "variable": table.variable.names[table.variable.codes[rows[0]]],
            "use": Status(table.status[rows[0]]).name.lower(),
            "count": len(rows),
            "error": _rms(table.error[rows]),
        }
        for name, observed in ("background", result.prior), ("analysis", result.posterior):
            departure = table.value[rows] - observed.mean[rows]
            group[f"{name}_bias"] = _finite(departure.sum() / len(rows))
            group[f"{name}_rms"] = _rms(departure)
            group[f"{name}_spread"] = _rms(observed.spread[rows])
        if "sensitivity" in result.extra:
            group["sensitivity"] = _finite(result.extra["sensitivity"][rows].sum())
        groups.append(group)
    return groups


def estimates_in_brief(result: Result) -> dict[str, Any]:
    if not result.estimates:
        return {}
    from letkf_mpi.extensions.adaptive.estimates import in_brief

    return in_brief(result.estimates)


def versions() -> dict[str, str | None]:
    libraries = {name: sys.modules[name].__version__ for name in ("numpy", "numba", "netCDF4")}
    mpi = launch.library() if "mpi4py.MPI" in sys.modules else None
    return {"letkf-mpi": __version__, "python": platform.python_version(), **libraries, "mpi": mpi}


def closing_table(summary: dict[str, Any]) -> str:
    found = summary["observations"]
    lines = [
        f"Observations: {found['read']} read, {found['assimilated']} assimilated, "
        f"{found['monitored']} monitored, {sum(found['rejected'].values())} rejected",
        *(f"  {n} {reason.replace('_', ' ')}" for reason, n in found["rejected"].items()),
        *(
            f"{n} values of {name} were clipped to its bounds"
            for name, n in summary["clipped"].items()
        ),
    ]
    header = ["departures", "count", "rms before", "rms after", "spread before", "spread after"]
    keys = ["count", "background_rms", "analysis_rms", "background_spread", "analysis_spread"]
    if any("sensitivity" in group for group in summary["departures"]):
        header, keys = [*header, "sensitivity"], [*keys, "sensitivity"]
    rows = [(label(group), *(group[key] for key in keys)) for group in summary["departures"]]
    if rows:
        lines += ["", console.table([header, *rows[:40]])]
        lines += [f"and {len(rows) - 40} more in summary.json"] * (len(rows) > 40)
    learnt = [
        (f"{name.replace('_', ' ')} {text}".strip(), value)
        for name, entry in summary["estimates"].items()
        for text, value in (entry if isinstance(entry, dict) else {"": entry}).items()
    ]
    lines += ["", console.table([("learnt", "value"), *learnt[:40]])] if learnt else []
    stages = (*STAGES, "total")
    seconds = [f"{summary['seconds'][stage]:.2f}" for stage in stages]
    return "\n".join([*lines, "", console.table([("", *stages), ("seconds", *seconds)])])


def label(group: dict[str, Any]) -> str:
    name = " ".join(dict.fromkeys([group["type"], group["variable"]]))
    return f"{name} (monitored)" if group["use"] == "monitored" else name


def _rms(values: np.ndarray) -> float | None:
    return _finite(math.sqrt(np.einsum("i,i", values, values) / len(values)))


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
