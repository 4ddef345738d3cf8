"""Every check in turn; and those of the counts, the course and the ranks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from letkf_driver.report.drawing.scales import number
from letkf_driver.report.outcome import Outcome
from letkf_driver.report.verdict.finding import Finding, some
from letkf_driver.report.verdict.fit import all_clear, biased, diverging, harmed, wrong_spread
from letkf_driver.report.verdict.gross import alike, far_off, no_increment
from letkf_driver.report.verdict.growth import growing
from letkf_driver.report.verdict.stations import biased_stations

REJECTED = 0.2

ON_PURPOSE = ("assimilated", "monitored", "thinned", "superobbed", "duplicate")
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
    "far_from_ground": "`observations.elevation_limit`, and the table's `elevation`",
}


def findings(outcome: Outcome) -> list[Finding]:
    """The gravest first. Where a cause is known, its symptoms are not given as further faults."""
    found = [finding for check in (far_off, alike, no_increment) for finding in check(outcome)]
    broken = any(finding.severity == "fault" for finding in found)
    found += _rejected(outcome)
    if not broken:
        spoilt = frozenset(name for finding in found for name in finding.spoilt)
        found += _misfits(replace(outcome, ignored=spoilt) if spoilt else outcome)
    for check in _unfinished, _remarks, _imbalance:
        found += check(outcome)
    if all(finding.severity == "note" for finding in found):
        return [all_clear(outcome), *found]
    return sorted(found, key=lambda finding: ("fault", "warning", "note").index(finding.severity))


def _misfits(outcome: Outcome) -> Iterator[Finding]:
    yield from list(diverging(outcome)) or growing(outcome)
    yield from biased(outcome)
    yield from (stations := list(biased_stations(outcome)))
    if not any(finding.spoilt for finding in stations):
        yield from wrong_spread(outcome)
    yield from harmed(outcome)


def _rejected(outcome: Outcome) -> Iterator[Finding]:
    fates = outcome.fates
    unwanted = [(why, n) for why, n in fates.most_common() if why not in ON_PURPOSE]
    lost = sum(n for _, n in unwanted)
    reasons = some([f"{n:,} {why.replace('_', ' ')}" for why, n in unwanted])
    evidence = f"{lost:,} of {fates.total():,} were rejected{outcome.pool}: {reasons}."
    advice = f"Look at {REMEDIES.get(unwanted[0][0], '`letkf check`')}." if unwanted else ""
    ever = outcome.history and np.nansum(outcome.settled("assimilated"))
    if outcome.summaries and not (fates["assimilated"] or ever):
        evidence = evidence if lost else f"{fates.total():,} were read{outcome.pool}."
        advice = advice or "Look at `observations.file` and `observations.use`."
        yield Finding("fault", "No observation was assimilated", evidence, advice)
    elif lost > REJECTED * fates.total():
        yield Finding("warning", "Many observations are rejected", evidence, advice)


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
        yield Finding("note", "Values were clipped to their bounds", f"{some(clipped)}.", advice)
    if warnings := outcome.summary.get("warnings"):
        yield Finding("note", "Warnings were given", f"{some(warnings, 5)}.")


def _imbalance(outcome: Outcome) -> Iterator[Finding]:
    solve = outcome.summary.get("seconds_by_rank", {}).get("solve", [0])
    if max(solve) > 1.5 * np.mean(solve) + 1:
        evidence = (
            f"Rank {np.argmax(solve)} solved for {number(max(solve))} s, "
            f"and the average rank for {number(np.mean(solve))} s."
        )
        advice = "Use fewer ranks, or even out dense observations with `quality.thin`."
        yield Finding("note", "Ranks wait for one another", evidence, advice)
