"""What is wrong with a result, in plain words, and the setting to look at.

A finding must be both large enough to matter and too large to be chance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from letkf_driver.cycling.departures import divergence
from letkf_driver.report.outcome import Group, Outcome, mean
from letkf_driver.report.scales import number

FEWEST = 30
"""Observations in a group, for anything to be said of it."""
STANDARD_ERRORS = 4
MISFIT = 1.3
"""Departures may be this many times larger or smaller than expected."""
TRUE_MISFIT, LOST = 1.5, 3.0
"""Likewise for the error against the truth and the spread; and when the truth is lost."""
BIAS = 1 / 3
"""Of the expected departure."""
REJECTED = 0.2

ON_PURPOSE = ("assimilated", "monitored", "thinned", "superobbed", "duplicate")
REMEDIES = {
    "missing_value": "`observations.columns` and `observations.missing`",
    "invalid_error": "`observations.error`",
    "invalid_position": "`observations.columns`: longitude and latitude may be swapped",
    "invalid_level": "`observations.columns`, for the level",
    "unknown_variable": "`observations.variables`, which maps a file's names to the model's",
    "outside_grid": "the map from `letkf check`, and `observations.columns`",
    "outside_levels": "`observations.level_units`",
    "outside_window": "`ensemble.time` and `window.length`; in a run, `cycle.start`",
    "masked": "`ensemble.mask`",
    "input_flag": "`observations.good_flags`",
    "out_of_range": "`quality.range` and `observations.units`",
    "background_check": "`quality.background_check`, `observations.units` and the inflation",
    "invalid_time": "the model's calendar, which lacks those days",
}
_MORE_SPREAD = "`inflation.multiplicative` or `inflation.rtps`"


@dataclass(frozen=True)
class Finding:
    severity: Literal["fault", "warning", "clear", "note"]
    title: str
    evidence: str
    advice: str = ""
    """Settings are between backticks. It holds no name from the user's files."""
    groups: Sequence[str] = ()


def findings(outcome: Outcome) -> list[Finding]:
    """The gravest first."""
    checks = _diverging, _rejected, _biased, _spread, _harmed, _unfinished, _remarks, _imbalance
    found = [finding for check in checks for finding in check(outcome)]
    if all(finding.severity == "note" for finding in found):
        return [_all_clear(outcome), *found]
    return sorted(found, key=lambda finding: ("fault", "warning", "note").index(finding.severity))


def _all_clear(outcome: Outcome) -> Finding:
    judged = _judged(outcome)
    if not judged:
        evidence = f"No type has the {FEWEST} observations that a verdict needs."
        return Finding("note", "Too few observations to judge", evidence)
    ratios = [group.background_rms / group.expected(outcome.inflation) for group in judged]
    if not (ratios := [ratio for ratio in ratios if np.isfinite(ratio)]):
        return Finding("note", "The spread cannot be judged", "This method has no ensemble.")
    span = " to ".join(dict.fromkeys(f"{ratio:.2f}" for ratio in (min(ratios), max(ratios))))
    return Finding(
        "clear",
        "Nothing looks wrong",
        f"Departures are {span} times what the spread and the observation errors explain, "
        "no type is clearly biased, and few observations are rejected.",
    )


def _diverging(outcome: Outcome) -> Iterator[Finding]:
    if not outcome.history:
        return
    lost = {name: r for name, r in _error_over_spread(outcome, last=10).items() if r > LOST}
    if lost:
        ratios = _some([f"{name} {number(ratio)} times" for name, ratio in lost.items()])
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
    yield Finding("fault", "The filter is diverging", evidence, advice)


def _rejected(outcome: Outcome) -> Iterator[Finding]:
    fates = outcome.fates
    unwanted = [(why, n) for why, n in fates.most_common() if why not in ON_PURPOSE]
    lost = sum(n for _, n in unwanted)
    reasons = _some([f"{n:,} {why.replace('_', ' ')}" for why, n in unwanted])
    evidence = f"{lost:,} of {fates.total():,} were rejected{outcome.pool}: {reasons}."
    advice = f"Look at {REMEDIES.get(unwanted[0][0], '`letkf check`')}." if unwanted else ""
    ever = outcome.history and np.nansum(outcome.settled("assimilated"))
    if outcome.summaries and not (fates["assimilated"] or ever):
        evidence = evidence if lost else f"{fates.total():,} were read{outcome.pool}."
        advice = advice or "Look at `observations.file` and `observations.use`."
        yield Finding("fault", "No observation was assimilated", evidence, advice)
    elif lost > REJECTED * fates.total():
        yield Finding("warning", "Many observations are rejected", evidence, advice)


def _biased(outcome: Outcome) -> Iterator[Finding]:
    def size(group: Group) -> float:
        expected = np.nan_to_num(group.expected(outcome.inflation), nan=group.background_rms)
        return abs(group.background_bias) / (expected or np.inf)

    biased = [
        group
        for group in sorted(_judged(outcome), key=size, reverse=True)
        if size(group) > BIAS
        and abs(group.background_bias) > STANDARD_ERRORS * _scatter(group) / group.count**0.5
    ]
    if biased:
        offsets = [
            f"{group.label} lies {_amount(outcome, group, abs(group.background_bias))} "
            f"{'above' if group.background_bias > 0 else 'below'} the background, "
            f"which is {size(group):.0%} of the expected departure"
            for group in biased
        ]
        yield Finding(
            "warning",
            "A type is biased" if len(biased) == 1 else f"{len(biased)} types are biased",
            f"On average {_some(offsets)}.",
            "Check `observations.units`. If the instrument is at fault, set `adaptive.bias`; "
            "if the model is, `model_error.correction`.",
            [group.label for group in biased],
        )


def _spread(outcome: Outcome) -> Iterator[Finding]:
    """By the truth, if there is one, and by the departures less their bias."""
    true = _error_over_spread(outcome)
    for sign, title, advice in (
        (1, "too small", f"Raise {_MORE_SPREAD}, or set `inflation.adaptive`"),
        (-1, "too large", f"Lower {_MORE_SPREAD}"),
    ):
        groups = [group for group in _judged(outcome) if _misfit(group, outcome.inflation) == sign]
        beyond = {name: ratio for name, ratio in true.items() if ratio**sign > TRUE_MISFIT}
        evidence = [
            f"the error of {name} against the truth is {number(ratio)} times its spread"
            for name, ratio in beyond.items()
        ] + [
            f"departures of {group.label} scatter by {_amount(outcome, group, _scatter(group))} "
            f"where {number(group.expected(outcome.inflation))} is expected"
            for group in groups
        ]
        labels, text = [group.label for group in groups], _some(evidence)
        text = f"{text[:1].upper()}{text[1:]}."
        # Where the errors alone exceed the departures, no lowering of the spread could mend it.
        overstated = all(_scatter(group) * MISFIT < group.error for group in groups)
        if groups and not beyond and (true or overstated):
            advice = "Look at `observations.error`, or estimate it with `adaptive.errors`."
            yield Finding("warning", f"Observation errors are {title}", text, advice, labels)
        elif evidence:
            doubt = "" if beyond else "; unless `observations.error` is what is wrong"
            yield Finding("warning", f"The spread is {title}", text, f"{advice}{doubt}.", labels)


def _harmed(outcome: Outcome) -> Iterator[Finding]:
    worse = [
        group
        for group in _judged(outcome)
        if group.analysis_rms > group.background_rms * (1 + max(0.05, 2 / group.count**0.5))
    ]
    if worse:
        changes = [
            f"{group.label} from {number(group.background_rms)} "
            f"to {_amount(outcome, group, group.analysis_rms)}"
            for group in worse
        ]
        yield Finding(
            "warning",
            "The analysis moves away from some observations",
            f"The RMS departure rises: {_some(changes)}.",
            "Shorten the radius in `[localization]`, or look at `localization.variables`.",
            [group.label for group in worse],
        )


def _unfinished(outcome: Outcome) -> Iterator[Finding]:
    if outcome.cycled and outcome.reached < (count := outcome.setting("cycle", "count")):
        evidence = f"{outcome.reached:,} of its {count:,} cycles are recorded."
        advice = "If it is no longer running, `letkf cycle` resumes it."
        yield Finding("note", "The run is not finished", evidence, advice)


def _remarks(outcome: Outcome) -> Iterator[Finding]:
    if clipped := [
        f"{n:,} of {name}" for name, n in outcome.summary.get("clipped", {}).items() if n
    ]:
        advice = "Look at `min`, `max` and `log` in `[variables]`."
        yield Finding("note", "Values were clipped to their bounds", f"{_some(clipped)}.", advice)
    if warnings := outcome.summary.get("warnings"):
        yield Finding("note", "Warnings were given", f"{_some(warnings, 5)}.")


def _imbalance(outcome: Outcome) -> Iterator[Finding]:
    solve = outcome.summary.get("seconds_by_rank", {}).get("solve", [0])
    if max(solve) > 1.5 * np.mean(solve) + 1:
        evidence = (
            f"Rank {np.argmax(solve)} solved for {number(max(solve))} s, "
            f"and the average rank for {number(np.mean(solve))} s."
        )
        advice = "Use fewer ranks, or even out dense observations with `quality.thin`."
        yield Finding("note", "Ranks wait for one another", evidence, advice)


def _judged(outcome: Outcome) -> list[Group]:
    return [group for group in outcome.groups if group.count >= FEWEST and group.error > 0]


def _scatter(group: Group) -> float:
    return max(group.background_rms**2 - group.background_bias**2, 0) ** 0.5


def _misfit(group: Group, inflation: float) -> int:
    """1 if the departures scatter more than expected, -1 if less, and otherwise 0."""
    allowed = max(MISFIT, 1 + STANDARD_ERRORS / (2 * group.count) ** 0.5)
    ratio = _scatter(group) / group.expected(inflation)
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


def _amount(outcome: Outcome, group: Group, value: float) -> str:
    units = outcome.units[group.label]
    return number(value) if units in ("", "1") else f"{number(value)} {units}"


def _some(items: list[str], most: int = 3) -> str:
    return "; ".join(items[:most]) + f"; and {len(items) - most} more" * (len(items) > most)
