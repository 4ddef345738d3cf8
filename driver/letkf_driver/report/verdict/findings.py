"""The verdict: runs every check, and holds those of rejections, progress and load balance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from letkf_driver.report.drawing.scales import number
from letkf_driver.report.outcome import Outcome
from letkf_driver.report.verdict.broken_setup import alike, far_off, no_increment
from letkf_driver.report.verdict.error_growth import growing
from letkf_driver.report.verdict.finding import Finding, sentence, some
from letkf_driver.report.verdict.fit import (
    all_clear,
    biased,
    departures_increased,
    diverging,
    large_inflation,
    wrong_spread,
)
from letkf_driver.report.verdict.stations import biased_stations

REJECTED = 0.2

AUDIT = "outside_physical_range", "sign_changed", "outside_background_range", "inflation_edge"
ON_PURPOSE = ("assimilated", "monitored", "thinned", "superobbed", "duplicate", "excluded")
WANT_MORE_INFLATION = "spread_too_small", "filter_diverging", "error_growing"
WANT_LESS_INFLATION = "spread_too_large", "inflation_large"
REMEDIES = {
    "missing_value": "`observations.columns` and `observations.missing`",
    "invalid_error": "`observations.error`",
    "invalid_position": "`observations.columns`: longitude and latitude may be swapped",
    "invalid_level": "`observations.columns`, for the level",
    "unknown_variable": "`observations.variables`, which maps a file's names to the model's",
    "outside_grid": "the map from `letkf check`, and `observations.columns`",
    "outside_levels": "`observations.level_units`, and the levels that `letkf check` shows: a row "
    "above any member's top level or below its last is rejected, and rows on land may count here",
    "outside_window": "`ensemble.time` and `window.length`; in a run, `cycle.start`",
    "masked": "`ensemble.mask`",
    "input_flag": "`observations.good_flags`",
    "out_of_range": "`quality.range` and `observations.units`",
    "background_check": "`quality.background_check`, `observations.units` and the inflation",
    "invalid_time": "times that are fills, or that the model's calendar lacks",
    "folded": "the background's winds, which are too far off or too unsure to unfold velocities",
    "far_from_ground": "`observations.elevation_limit`, and the table's `elevation`",
}


def findings(outcome: Outcome) -> list[Finding]:
    """The gravest first. Where a cause is known, its symptoms are not given as further faults."""
    found = [finding for check in (far_off, alike, no_increment) for finding in check(outcome)]
    broken = any(finding.severity == "fault" for finding in found)
    found += _rejected(outcome)
    if not broken:
        distorted = frozenset(name for finding in found for name in finding.values["distorted"])
        found += _misfits(replace(outcome, ignored=distorted) if distorted else outcome)
        found += _implausible_members(outcome)
    found = _reconciled(found)
    for check in _unfinished, _notices, _imbalance:
        found += check(outcome)
    if all(finding.severity == "info" for finding in found):
        return [all_clear(outcome), *found]
    return sorted(found, key=lambda finding: ("fault", "warning", "info").index(finding.severity))


def _reconciled(found: list[Finding]) -> list[Finding]:
    """If some findings ask for more inflation and others for less, none may ask for either."""
    codes = {finding.code for finding in found}
    if codes.isdisjoint(WANT_MORE_INFLATION) or codes.isdisjoint(WANT_LESS_INFLATION):
        return found
    advice = (
        "No one factor of inflation can mend this. Check `observations.error` and "
        "`observations.units` of each type, and look for a bias. `inflation.rtps` keeps up the "
        "spread only where observations have reduced it."
    )
    return [
        Finding(one.code, one.severity, **{**one.values, "advice": advice})
        if one.code in (*WANT_MORE_INFLATION, *WANT_LESS_INFLATION)
        else one
        for one in found
    ]


def _misfits(outcome: Outcome) -> Iterator[Finding]:
    yield from list(diverging(outcome)) or growing(outcome)
    yield from large_inflation(outcome)
    yield from biased(outcome)
    yield from (stations := list(biased_stations(outcome)))
    if not any(finding.values["distorted"] for finding in stations):
        yield from wrong_spread(outcome)
    yield from departures_increased(outcome)


def _rejected(outcome: Outcome) -> Iterator[Finding]:
    counts = outcome.status_counts
    unwanted = [(why, n) for why, n in counts.most_common() if why not in ON_PURPOSE]
    lost = sum(n for _, n in unwanted)
    reasons = some([f"{n:,} {why.replace('_', ' ')}" for why, n in unwanted])
    evidence = f"{lost:,} of {counts.total():,} were rejected{outcome.pool}: {reasons}."
    advice = f"Look at {REMEDIES.get(unwanted[0][0], '`letkf check`')}." if unwanted else ""
    ever = outcome.history and np.nansum(outcome.settled("assimilated"))
    if outcome.summaries and not (counts["assimilated"] or ever):
        evidence = evidence if lost else f"{counts.total():,} were read{outcome.pool}."
        advice = advice or "Look at `observations.file` and `observations.use`."
        yield Finding(
            "nothing_assimilated", "fault", "No observation was assimilated", evidence, advice
        )
    elif lost > REJECTED * counts.total():
        yield Finding(
            "many_rejected", "warning", "Many observations are rejected", evidence, advice
        )


def _implausible_members(outcome: Outcome) -> Iterator[Finding]:
    if audited := [one["text"] for one in reversed(outcome.notices) if one["code"] in AUDIT]:
        yield Finding(
            "audit_failed",
            "warning",
            "The model may not be able to start from the members",
            " ".join(map(sentence, audited[:3])),
            "Look at `min` and `max` in `[variables]`, and at `[inflation]`.",
        )


def _unfinished(outcome: Outcome) -> Iterator[Finding]:
    if outcome.cycled and outcome.reached < (count := outcome.setting("cycle", "count")):
        evidence = f"{outcome.reached:,} of its {count:,} cycles are recorded."
        advice = "If it is no longer running, `letkf cycle` resumes it."
        yield Finding("run_unfinished", "info", "The run is not finished", evidence, advice)


def _notices(outcome: Outcome) -> Iterator[Finding]:
    if clipped := [
        f"{n:,} of {name}" for name, n in outcome.summary.get("clipped", {}).items() if n
    ]:
        advice = "Look at `min`, `max` and `log` in `[variables]`."
        yield Finding(
            "values_clipped",
            "info",
            "Values were clipped to their bounds",
            f"{some(clipped)}.",
            advice,
        )
    if warnings := [one["text"] for one in outcome.notices if one["severity"] == "warning"]:
        yield Finding("warnings_given", "info", "Warnings were given", f"{some(warnings, 5)}.")


def _imbalance(outcome: Outcome) -> Iterator[Finding]:
    solve = outcome.summary.get("seconds_by_rank", {}).get("solve", [0])
    if max(solve) > 1.5 * np.mean(solve) + 1:
        evidence = (
            f"Rank {np.argmax(solve)} solved for {number(max(solve))} s, "
            f"and the average rank for {number(np.mean(solve))} s."
        )
        advice = "Use fewer ranks, or even out dense observations with `quality.thin`."
        yield Finding("ranks_imbalanced", "info", "Ranks wait for one another", evidence, advice)
