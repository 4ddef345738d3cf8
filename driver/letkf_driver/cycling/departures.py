"""Departure statistics of a cycle, and the test for filter divergence."""

import math

import numpy as np

from letkf_driver.cycling.history import By, History, Record
from letkf_driver.results.summary import departures, label
from letkf_mpi.analysis.task import Result
from letkf_mpi.observations.table import Status
from letkf_mpi.parallel.sums import total

RECENT, TOO_LARGE = 10, 4.0
"""A filter has diverged if, over this many cycles, its median departure ratio is beyond this."""
RUNAWAY = 1000
"""An adaptive inflation beyond this, which widens the spread 30 times a cycle, has run away."""
LARGE = 2
"""One that has grown to beyond this is named as a likely cause when a cycle fails."""

_NAMES = {
    "count": "observation_count",
    "error": "observation_error",
    "background_bias": "background_bias",
    "analysis_bias": "analysis_bias",
    "background_rms": "background_departure",
    "analysis_rms": "analysis_departure",
    "background_spread": "background_spread_observed",
    "analysis_spread": "analysis_spread_observed",
}


def departure_record(result: Result) -> Record:
    table, prior = result.table, result.prior
    used = table.status == Status.ASSIMILATED.value
    variance = prior.spread**2 + table.error**2 + result.extra.get("offset_spread", 0.0) ** 2
    ratios = ((table.value - prior.mean)[used]) ** 2 / variance[used]
    count, ratio = total(result.comm, ratios)
    record: Record = {
        "assimilated": int(count),
        "rejected": sum(result.comm.allgather(len(table) - int(np.count_nonzero(table.in_use)))),
        "departure_ratio": ratio / count if count else math.nan,
    }
    groups = {label(group): group for group in departures(result)}
    for key, name in _NAMES.items():
        values = {text: math.nan if g[key] is None else g[key] for text, g in groups.items()}
        record[name] = By("group", values)
    return record


def divergence(history: History) -> float | None:
    """The latest departures over what spread and errors explain, if the filter has diverged."""
    ratios = history.series("departure_ratio", last=RECENT)
    diverged = np.count_nonzero(ratios > TOO_LARGE) > RECENT / 2
    return float(np.nanmedian(ratios) ** 0.5) if diverged else None


def runaway(history: History) -> bool:
    """Whether the inflation is beyond all reason, and still rising, in the last few cycles."""
    rho = history.series("inflation", last=3)
    return len(rho) == 3 and rho.min() > RUNAWAY and bool((np.diff(rho) > 0).all())
