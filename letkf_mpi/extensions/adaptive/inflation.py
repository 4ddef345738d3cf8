"""One inflation for the whole domain, from the departures (Li, Kalnay and Miyoshi 2009).

With every term divided by its observation's error variance, and p observations:

    OMB^2:    rho = (sum of (o - b)^2 - p) / trace(H Pb H')
    AMB*OMB:  rho = sum of (a - b) (o - b) / trace(H Pb H')

Each cycle's value is an observation of rho, for a scalar Kalman filter. Its error variance is that
of the sampling; or 1, with `forgetting`, as in the source.
"""

from dataclasses import replace

import msgspec
import numpy as np

from letkf_mpi.analysis.task import Result
from letkf_mpi.extensions.adaptive.estimates import key
from letkf_mpi.extensions.chain import Analyze, Task
from letkf_mpi.extensions.settings import Adaptive, FilterSettings
from letkf_mpi.observations.quality.radar import at_floor
from letkf_mpi.observations.table import Status
from letkf_mpi.parallel.sums import total

FIRST_VARIANCE = 0.1
DRIFT = 0.004

Numbers = float | np.ndarray
"""One for the domain, or one for each point."""


def around(analyze: Analyze, task: Task) -> Result:
    settings = task.settings
    first = np.array([settings.inflation.multiplicative, FIRST_VARIANCE])
    rho, variance = task.estimates.get(key("inflation"), first).tolist()
    inflation = msgspec.structs.replace(settings.inflation, multiplicative=rho)
    result = analyze(replace(task, settings=msgspec.structs.replace(settings, inflation=inflation)))
    learnt = _learn(result.transformed(), settings, rho, variance)
    return replace(result, estimates={**result.estimates, key("inflation"): np.array(learnt)})


def background_variance(result: Result, settings: FilterSettings) -> np.ndarray:
    """H Pb H' at each observation, before inflation."""
    if (own := result.update.solver.background_variance()) is not None:
        return own
    variance = result.prior.spread**2
    if not (settings.hybrid and (a := settings.hybrid.share)):
        return variance
    return (1 - a) * variance + a * result.extra["static_spread"] ** 2


def omb2(rho: Numbers, squares: Numbers, trace: Numbers, count: Numbers) -> tuple[Numbers, Numbers]:
    """The observed rho, and the variance of its sampling error (Miyoshi 2011)."""
    return (squares - count) / trace, 2 / count * (rho + count / trace) ** 2


def filtered(
    rho: Numbers, variance: Numbers, seen: Numbers, noise: Numbers, settings: Adaptive
) -> tuple[Numbers, Numbers]:
    """The scalar Kalman filter's rho and variance, given an observation with variance `noise`."""
    least = 1.0
    if settings.inflation_limits:
        least, greatest = settings.inflation_limits
        seen, noise = np.clip(seen, least, greatest), np.minimum(noise, (greatest - least) ** 2 / 4)
    gain = variance / (variance + noise)
    # One wild departure may at most double it.
    return np.maximum(np.minimum(rho + gain * (seen - rho), 2 * rho), least), (1 - gain) * variance


def forgotten(variance: float, forgetting: float) -> float:
    """The next prior variance, in units of one cycle's. It settles at `forgetting`."""
    return min(max((1 + forgetting) * variance, forgetting), 1 + forgetting)


def _learn(
    result: Result, settings: FilterSettings, rho: float, variance: float
) -> tuple[Numbers, Numbers]:
    table, prior = result.table, result.prior
    used = (table.status == Status.ASSIMILATED.value) & np.isfinite(result.posterior.mean)
    used &= ~at_floor(table, prior.members)
    error = table.error[used]
    omb = (table.value - prior.mean)[used] / error
    amb = (result.posterior.mean - prior.mean)[used] / error
    spread = background_variance(result, settings)[used] / error**2
    offset = (result.extra.get("offset_spread", 0 * prior.mean)[used] / error) ** 2  # not inflated
    count, squares, products, trace = total(
        result.comm, omb**2 - offset, amb * omb - offset, spread
    )
    if forgetting := settings.adaptive.forgetting:
        variance = forgotten(variance, forgetting)
    else:
        variance += (rho * (settings.adaptive.inflation_drift or DRIFT)) ** 2
    if not trace > 0:
        return rho, variance
    seen, noise = omb2(rho, squares, trace, count)
    if settings.inflation.adaptive == "amb-omb":
        seen, noise = products / trace, 2 * rho**2 / count
    return filtered(rho, variance, seen, 1.0 if forgetting else noise, settings.adaptive)
