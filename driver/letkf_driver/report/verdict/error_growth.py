"""An error that has grown in a run's last cycles, which a mean over the run would hide."""

from collections.abc import Iterator

import numpy as np

from letkf_driver.report.drawing.scales import number
from letkf_driver.report.outcome import Outcome, mean
from letkf_driver.report.verdict.finding import Finding, some

SHORTEST = 5
"""Cycles: the shortest spell that is looked at."""
GROWN, BEYOND_ALL = 1.6, 1.2
"""The latest spell's error, over that of the usual earlier spell; and over that of the worst."""
SCATTERS = 2.2
"""And the rise must be this many times the scatter of earlier cycles, in the logarithm."""
FEWEST = 100
"""Observations in a spell, for their departures to count."""


def growing(outcome: Outcome) -> Iterator[Finding]:
    if not (history := outcome.history):
        return
    rises = []
    for name in history.labels.get("variable", []):
        if rise := growth(history.series("analysis_rmse", name)):
            rises.append(_in_words(outcome, f"the error of {name} against the truth", name, *rise))
    for name in history.labels.get("group", []):
        count = mean(np.nan_to_num(history.series("observation_count", name)))
        shortest = max(SHORTEST, int(FEWEST / (count or 1)))
        if rise := growth(history.series("background_departure", name), shortest):
            rises.append(_in_words(outcome, f"the RMS departure of {name}", name, *rise))
    if rises:
        yield Finding(
            "error_growing",
            "warning",
            "The error is growing",
            f"Over the last {some(rises)}.",
            "See whether the observations changed then, in number or in quality. If not, the "
            "filter is beginning to diverge: raise `inflation.multiplicative` or `inflation.rtps`, "
            "or shorten the radius in `[localization]`.",
        )


def growth(errors: np.ndarray, shortest: int = SHORTEST) -> tuple[int, float, float] | None:
    """The length of a last spell that is worse than any before, its error, and the usual error.

    A healthy filter has bad days too, so the measure is its own past, less the spin-up.
    """
    settled, found, length = errors[len(errors) // 5 :], [], shortest
    while 3 * length <= len(settled):
        spells = _running_means(earlier := settled[:-length], length)
        if len(spells := spells[np.isfinite(spells)]):
            latest, usual = float(_running_means(settled[-length:], length)[0]), np.median(spells)
            scatter = np.log(earlier[earlier > 0]).std() if usual > 0 else np.nan
            bars = GROWN * usual, np.exp(SCATTERS * scatter) * usual, BEYOND_ALL * spells.max()
            if all(latest > bar for bar in bars):
                found.append((length, latest, float(usual)))
        length *= 2
    return max(found, key=lambda spell: spell[1] / spell[2], default=None)


def _running_means(values: np.ndarray, length: int) -> np.ndarray:
    """NaN where a spell has hardly any values."""
    sums, counts = (
        np.append(0, np.cumsum(v)) for v in (np.nan_to_num(values), np.isfinite(values))
    )
    known = counts[length:] - counts[:-length]
    return (sums[length:] - sums[:-length]) / np.where(known > length / 5, known, np.nan)


def _in_words(outcome: Outcome, what: str, name: str, cycles: int, now: float, usual: float) -> str:
    return f"{cycles} cycles {what} is {outcome.amount(name, now)}, where {number(usual)} was usual"
