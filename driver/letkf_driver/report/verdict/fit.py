"""Whether the ensemble fits the observations and the truth as well as it claims to.

A finding must be both large enough to matter and too large to be chance.
"""

from collections.abc import Iterator

import numpy as np

from letkf_driver.cycling.departures import divergence
from letkf_driver.report.drawing.scales import number
from letkf_driver.report.outcome import DepartureStatistics, Outcome, mean
from letkf_driver.report.verdict.finding import Finding, sentence, some
from letkf_driver.report.verdict.stations import FEWEST_REPORTS

FEWEST = 30
"""Observations in a group, for anything to be said of it."""
STANDARD_ERRORS = 4
MISFIT = 1.3
"""Departures may be this many times larger or smaller than expected."""
TRUE_MISFIT, LOST = 1.5, 3.0
"""Likewise for the error against the truth and the spread; and when the truth is lost."""
LARGE_INFLATION = 10
BIAS = 1 / 3
"""Of the expected departure."""

_MORE_SPREAD = "`inflation.multiplicative` or `inflation.rtps`"
_TUNE = "`letkf tune` tries the radius and the inflation on withheld observations."


def all_clear(outcome: Outcome) -> Finding:
    judged = _judged(outcome)
    if not judged:
        evidence = f"No type has the {FEWEST} observations that a verdict needs."
        return Finding("too_few_observations", "info", "Too few observations to judge", evidence)
    ratios = [group.background_rms / group.expected(outcome.inflation) for group in judged]
    if not (ratios := [ratio for ratio in ratios if np.isfinite(ratio)]):
        return Finding(
            "spread_unknown", "info", "The spread cannot be judged", "This method has no ensemble."
        )
    evidence = (
        f"Departures are {_span(ratios)} times what the spread and the observation errors explain, "
        "no type or station is clearly biased, and few observations are rejected."
    )
    if true := list(_error_over_spread(outcome).values()):
        evidence += f" The error against the truth is {_span(true)} times the spread."
    if outcome.cycled and len(outcome.summaries) < FEWEST_REPORTS:
        evidence += " Too few cycles were written to judge each station: see `output.every`."
    return Finding("all_clear", "clear", "Nothing looks wrong", evidence)


def diverging(outcome: Outcome) -> Iterator[Finding]:
    if not outcome.history:
        return
    lost = {name: r for name, r in _error_over_spread(outcome, last=10).items() if r > LOST}
    if lost:
        ratios = some([f"{name} {number(ratio)} times" for name, ratio in lost.items()])
        evidence = f"In the latest cycles the error is far beyond the spread: {ratios}."
    elif divergence(outcome.history):
        ratio = np.nanmedian(outcome.history.series("departure_ratio", last=10)) ** 0.5
        evidence = (
            f"In the latest cycles departures are {number(ratio)} times what the spread and the "
            "observation errors explain."
        )
    else:
        return
    advice = f"Raise {_MORE_SPREAD}, shorten the radius in `[localization]`, or add members."
    yield Finding("filter_diverging", "fault", "The filter is diverging", evidence, advice)


def large_inflation(outcome: Outcome) -> Iterator[Finding]:
    """An adaptive inflation makes the departures fit by construction, whatever is wrong."""
    adapts = outcome.history and outcome.setting("inflation", "adaptive")
    if adapts and outcome.inflation > LARGE_INFLATION:
        yield Finding(
            "inflation_large",
            "warning",
            "The adaptive inflation is very large",
            f"It averages {number(outcome.inflation)} over the second half of the run.",
            "It also takes up a bias, and errors that are stated too small. Check "
            "`observations.error`, or set `adaptive.errors` or `adaptive.inflation_limits`.",
        )


def biased(outcome: Outcome) -> Iterator[Finding]:
    def size(group: DepartureStatistics) -> float:
        expected = np.nan_to_num(group.expected(outcome.inflation), nan=group.background_rms)
        return abs(group.background_bias) / (expected or np.inf)

    groups = [
        group
        for group in sorted(_judged(outcome), key=size, reverse=True)
        if size(group) > BIAS
        and abs(group.background_bias)
        > STANDARD_ERRORS * _scatter(group) / _effective_count(group, outcome, 1) ** 0.5
    ]
    if groups:
        offsets = [
            f"{group.label} lies {outcome.amount(group.label, abs(group.background_bias))} "
            f"{'above' if group.background_bias > 0 else 'below'} the background, "
            f"which is {size(group):.0%} of the expected departure"
            for group in groups
        ]
        yield Finding(
            "type_biased",
            "warning",
            "A type is biased" if len(groups) == 1 else f"{len(groups)} types are biased",
            f"On average {some(offsets)}.",
            "Check `observations.units`. If the instrument is at fault, set `adaptive.bias`; "
            "if the model is, `model_error.correction`.",
            [group.label for group in groups],
        )


def wrong_spread(outcome: Outcome) -> Iterator[Finding]:
    """By the truth, if there is one, and by the departures less their bias."""
    true = _error_over_spread(outcome)
    for sign in 1, -1:
        groups = [group for group in _judged(outcome) if _misfit(group, outcome) == sign]
        beyond = {name: ratio for name, ratio in true.items() if ratio**sign > TRUE_MISFIT}
        evidence = [
            f"the error of {name} against the truth is {number(ratio)} times its spread"
            for name, ratio in beyond.items()
        ] + [
            f"departures of {group.label} scatter by "
            f"{outcome.amount(group.label, _scatter(group))} "
            f"where {number(group.expected(outcome.inflation))} is expected"
            for group in groups
        ]
        labels, text = [group.label for group in groups], sentence(some(evidence))
        # Where the errors alone exceed the departures, no lowering of the spread could mend it.
        overstated = all(_scatter(group) * MISFIT < group.error for group in groups)
        if sign < 0 and groups and not beyond and (closer := _closer_than_stated(outcome)):
            yield _errors_exceed_monitored_departures(closer, outcome)
        elif groups and not beyond and (true or overstated):
            yield _wrong_errors(sign > 0, text, labels)
        elif evidence:
            caveat = "" if beyond else "; unless `observations.error` is what is wrong"
            caveat += f". {_TUNE}"
            yield _wrong_inflation(sign > 0, text, caveat, labels)


def _closer_than_stated(outcome: Outcome) -> list[DepartureStatistics]:
    """Monitored groups that the analysis fits better than even the truth would, were their errors
    as stated. None unless they are most of the monitored rows."""
    monitored = [group for group in _judged(outcome) if group.monitored]
    closer = [group for group in monitored if group.analysis_rms < group.error]
    most = 2 * sum(group.count for group in closer) > sum(group.count for group in monitored)
    return closer if most else []


def _errors_exceed_monitored_departures(
    closer: list[DepartureStatistics], outcome: Outcome
) -> Finding:
    """The mean depends only on the ratio of spread to error, so less spread alone would harm it."""
    fits = [
        f"{group.label} by {number(group.analysis_rms)}, "
        f"where the stated error is {outcome.amount(group.label, group.error)}"
        for group in closer
    ]
    return Finding(
        "errors_too_large",
        "warning",
        "Observation errors are too large",
        f"The analysis departs from {some(fits)}.",
        "A spread that exceeds the departures makes up for that. Lower `observations.error` "
        "before the inflation, and tune again.",
        [group.label for group in closer],
    )


def _wrong_errors(small: bool, text: str, labels: list[str]) -> Finding:
    rest = text, "Look at `observations.error`, or estimate it with `adaptive.errors`.", labels
    if small:
        return Finding("errors_too_small", "warning", "Observation errors are too small", *rest)
    return Finding("errors_too_large", "warning", "Observation errors are too large", *rest)


def _wrong_inflation(small: bool, text: str, caveat: str, labels: list[str]) -> Finding:
    if small:
        rest = text, f"Raise {_MORE_SPREAD}, or set `inflation.adaptive`{caveat}", labels
        return Finding("spread_too_small", "warning", "The spread is too small", *rest)
    rest = text, f"Lower {_MORE_SPREAD}{caveat}", labels
    return Finding("spread_too_large", "warning", "The spread is too large", *rest)


def departures_increased(outcome: Outcome) -> Iterator[Finding]:
    worse = [
        group
        for group in _judged(outcome)
        if group.analysis_rms > group.background_rms * (1 + max(0.05, 2 / group.count**0.5))
    ]
    if worse:
        changes = [
            f"{group.label} from {number(group.background_rms)} "
            f"to {outcome.amount(group.label, group.analysis_rms)}"
            for group in worse
        ]
        yield Finding(
            "departures_increased",
            "warning",
            "The analysis moves away from some observations",
            f"The RMS departure rises: {some(changes)}.",
            "Shorten the radius in `[localization]`, or look at `localization.variables`.",
            [group.label for group in worse],
        )


def _judged(outcome: Outcome) -> list[DepartureStatistics]:
    return [group for group in outcome.groups if group.count >= FEWEST and group.error > 0]


def _scatter(group: DepartureStatistics) -> float:
    return max(group.background_rms**2 - group.background_bias**2, 0) ** 0.5


def _effective_count(group: DepartureStatistics, outcome: Outcome, power: int) -> float:
    """How many independent departures would tell as much of the mean of their `power`.

    Each has its own noise, but neighbours share the error of the background.
    """
    shared = np.nan_to_num(1 - (group.error / group.expected(outcome.inflation)) ** 2) ** power
    return float(group.count / (1 + shared * (outcome.crowding.get(group.label, 1.0) - 1)))


def _misfit(group: DepartureStatistics, outcome: Outcome) -> int:
    """1 if the departures scatter more than expected, -1 if less, and otherwise 0."""
    allowed = max(MISFIT, 1 + STANDARD_ERRORS / (2 * _effective_count(group, outcome, 2)) ** 0.5)
    ratio = _scatter(group) / group.expected(outcome.inflation)
    return (ratio > allowed) - (ratio < 1 / allowed)


def _error_over_spread(outcome: Outcome, last: int | None = None) -> dict[str, float]:
    """By variable, in a twin experiment: over the last cycles, or else the second half."""
    history, ratios = outcome.history, {}
    if not (history and "analysis_rmse" in history):
        return {}
    for name in history.labels["variable"]:
        error, spread = (
            mean(outcome.settled(series, name)[-(last or 0) :])
            for series in ("analysis_rmse", "analysis_spread")
        )
        if error > 0 and spread > 0:  # a method without an ensemble has no spread
            ratios[name] = error / spread
    return ratios


def _span(ratios: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (min(ratios), max(ratios))))
