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
from letkf_mpi import __version__, notices
from letkf_mpi.analysis.task import Result
from letkf_mpi.cf.time import to_text
from letkf_mpi.observations.slices import grouped
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel import launch
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.sums import sums
from letkf_mpi.parallel.timer import peak_memory_mb
from letkf_mpi.settings import Settings

FORMAT_VERSION = 1
STAGES = ("read", "observe", "exchange", "solve", "write")


def summarize(
    comm: Communicator, result: Result, settings: Settings, seconds: dict[str, float]
) -> dict[str, Any]:
    """Collective; complete on the first rank. `seconds` is this rank's lap of the clock."""
    laps, peaks = zip(*comm.allgather((seconds, round(peak_memory_mb(), 1))))
    stages = dict.fromkeys(("total", *STAGES, *(stage for lap in laps for stage in lap)))
    by_rank = {stage: [round(lap.get(stage, 0.0), 4) for lap in laps] for stage in stages}
    analysis, raised = result.analysis, notices.so_far(comm.allgather)
    return {
        "format_version": FORMAT_VERSION,
        "time": None if analysis.time is None else to_text(analysis.time, analysis.layout.calendar),
        "members": analysis.size,
        "ranks": comm.size,
        "observations": counts(comm, result.table),
        "departures": departures(result),
        "estimates": estimates_in_brief(result),
        "parameters": parameters_in_brief(result),
        "clipped": result.clipped,
        "warnings": [notice.text for notice in raised if notice.severity == "warning"],
        "notices": [notice.as_json() for notice in raised],
        "seconds": {stage: max(values) for stage, values in by_rank.items()},
        "seconds_by_rank": by_rank,
        "peak_memory_mb": list(peaks),
        "settings": as_data(settings),
        "versions": versions(),
    }


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    (folder / "summary.json").write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")


def counts(comm: Communicator, table: ObservationTable) -> dict[str, Any]:
    """Collective."""
    totals = comm.allreduce(np.bincount(table.status, minlength=len(Status))).tolist()
    found = {status: n for status, n in zip(Status, totals) if n}
    return {
        "read": sum(totals),
        "assimilated": found.pop(Status.ASSIMILATED, 0),
        "monitored": found.pop(Status.MONITORED, 0),
        "rejected": {status.name.lower(): n for status, n in found.items()},
    }


def departures(result: Result) -> list[dict[str, Any]]:
    """Collective: observation minus ensemble mean, before and after, by type, variable and use."""
    table, found = result.table, []
    groups, group = grouped(result.comm, table, table.in_use, by_use=True)
    with np.errstate(over="ignore"):  # in rejected rows
        terms = {"count": np.ones(len(table)), "error": table.error**2}
        for name, observed in ("background", result.prior), ("analysis", result.posterior):
            departure = terms[f"{name}_bias"] = table.value - observed.mean
            terms[f"{name}_rms"], terms[f"{name}_spread"] = departure**2, observed.spread**2
    if "offset_spread" in result.extra:
        terms["offset_spread"] = result.extra["offset_spread"] ** 2
    if "sensitivity" in result.extra:
        terms["sensitivity"] = result.extra["sensitivity"]
    totals = sums(result.comm, np.array(list(terms.values())), group, len(groups)).tolist()
    for (kind, variable, use), (count, *others) in zip(groups, totals):
        one = {
            "type": kind,
            "variable": variable,
            "use": Status(use).name.lower(),
            "count": int(count),
        }
        for name, value in zip(list(terms)[1:], others):
            mean = value if name == "sensitivity" else value / count
            one[name] = _finite(mean if name.endswith(("bias", "sensitivity")) else math.sqrt(mean))
        found.append(one)
    return found


def estimates_in_brief(result: Result) -> dict[str, Any]:
    if not result.estimates:
        return {}
    from letkf_mpi.extensions.adaptive.estimates import in_brief

    return in_brief(result.estimates)


def parameters_in_brief(result: Result) -> dict[str, dict[str, float]]:
    """By a parameter's name, with its index if it has several values."""
    found: dict[str, dict[str, float]] = {}
    for name, one in result.parameters.items():
        for kind, values in ("background", one.background), ("analysis", one.analysis):
            for n, members in enumerate(values.T.astype(float)):
                entry = found.setdefault(f"{name}[{n}]" if values.shape[1] > 1 else name, {})
                entry[f"{kind}_mean"] = float(members.mean())
                entry[f"{kind}_spread"] = float(members.std(ddof=1))
    return found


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
    if rows := [(name, *one.values()) for name, one in summary["parameters"].items()]:
        header = ["parameter", "mean before", "spread before", "mean after", "spread after"]
        lines += ["", console.table([header, *rows[:40]])]
    stages = (*STAGES, "total")
    seconds = [f"{summary['seconds'][stage]:.2f}" for stage in stages]
    return "\n".join([*lines, "", console.table([("", *stages), ("seconds", *seconds)])])


def label(group: dict[str, Any]) -> str:
    name = " ".join(dict.fromkeys([group["type"], group["variable"]]))
    return f"{name} (monitored)" if group["use"] == "monitored" else name


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
