"""Set-ups that are broken outright. Their symptoms would pass for a want of inflation."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from letkf_driver.report.drawing.scales import number
from letkf_driver.report.outcome import Group, Outcome
from letkf_driver.report.verdict.finding import Finding, some
from letkf_driver.report.verdict.stations import place, robust_scatter
from letkf_mpi.observations.quality.gross import FAR, mistaken_units
from letkf_mpi.observations.table import Status

SPOILS = 0.2
"""Gross departures spoil a type's statistics if they make this share of its sum of squares."""
ALIKE = 1e-3
"""Members are alike if their spread is below this share of both the error and the departures."""


def far_off(outcome: Outcome) -> Iterator[Finding]:
    wrong_units: list[Finding] = []
    wild: list[Finding] = []
    for name, rows in outcome.used.groupby("group", observed=True, sort=False):
        far = rows.departure.abs() > FAR * rows.expected
        if not far.any():
            continue
        sample = rows[far].iloc[:: far.sum() // 200 + 1]
        columns = "value", "error", "background_mean", "background_spread"
        mistake = mistaken_units(*(sample[column].to_numpy() for column in columns))
        if not mistake:  # where the filter is lost, all departures are large
            far &= rows.departure.abs() > FAR * robust_scatter(rows.departure)
        if far.any():
            (wrong_units if mistake else wild).append(
                _far_rows(outcome, str(name), rows, far, mistake)
            )
    advice = (
        "Give their units in `observations.units`, or row by row in a `units` column. "
        "`quality.background_check` = 5 rejects such rows. Inflation is no remedy."
    )
    yield from _merged(wrong_units, "Observations are in the wrong units", advice)
    advice = (
        "Check their units, and list any fill value in `observations.missing`. "
        "`quality.background_check` = 5 rejects such rows. Inflation is no remedy."
    )
    yield from _merged(wild, "Observations have gross errors", advice)


def alike(outcome: Outcome) -> Iterator[Finding]:
    groups = [group for group in outcome.groups if _no_spread(group)]
    if groups and outcome.summary.get("members", 0) > 1:
        spreads = [f"{number(one.background_spread)} at {one.label}" for one in groups]
        yield Finding(
            "fault" if len(groups) == len(outcome.groups) else "warning",
            "The members are alike",
            f"The background's spread is {some(spreads)}, so those observations change nothing.",
            "No inflation can widen identical members. Check that `ensemble.files` names "
            "different states, or make an ensemble with `letkf perturb`.",
            spoilt=[group.label for group in groups],
        )


def no_increment(outcome: Outcome) -> Iterator[Finding]:
    """Observations that have both weight and spread, and yet leave their own place as it was."""
    rows = outcome.used
    rows = rows[
        (rows.status == Status.ASSIMILATED.value) & (rows.background_spread > ALIKE * rows.error)
    ]
    idle = (rows.analysis_mean - rows.background_mean).abs() <= 1e-9 * rows.departure.abs()
    radius = "horizontal_km" if outcome.setting("localization", "horizontal_km") else "horizontal"
    warned, short = (
        [text for text in outcome.summary.get("warnings", ()) if words in text]
        for words in ("no increment in", "is under the grid's step")
    )
    # Rows with their own H of the members are analysed where they lie, and so cannot show it.
    if warned and len(rows) and not idle.any():
        evidence = f"{warned[0][0].upper()}{warned[0][1:]}."
        yield Finding(
            "warning", "A variable has no increment", evidence, "Look at `[localization]`."
        )
    elif idle.sum() > len(rows) / 2:
        yield Finding(
            "fault",
            "Observations make no increment",
            f"At {idle.sum():,} of {len(rows):,} assimilated observations the analysis is the "
            "background: they reach no grid point.",
            f"Raise the radius, `localization.{radius}`, to several steps of the grid"
            + ", and `localization.vertical` to span the levels"
            * bool(outcome.setting("localization", "vertical"))
            + ". It is the distance at which the weight is zero.",
            spoilt=[str(name) for name in rows.group.unique()],
        )
    elif short:
        advice = "Raise it to several steps. It is the distance at which the weight is zero."
        of_types = all(".types." in text for text in short)
        title, evidence = "A radius is under the grid's step", f"{some(short)}."
        yield Finding("warning" if of_types else "fault", title, evidence, advice)


def _no_spread(group: Group) -> bool:
    return group.background_spread <= ALIKE * min(group.error, group.background_rms)


def _far_rows(
    outcome: Outcome, name: str, rows: pd.DataFrame, far: pd.Series, mistake: str | None
) -> Finding:
    squares, worst = rows.departure**2, rows.loc[rows.departure[far].abs().idxmax()]
    spoils = squares[far].sum() > SPOILS * squares.sum()
    count = f"all {len(rows):,}" if far.all() else f"{far.sum():,} of {len(rows):,}"
    what = f"seem to be {mistake}" if mistake else "lie far from the background"
    value, before, after = (
        outcome.amount(name, worst[key], 4) for key in ("value", "background_mean", "analysis_mean")
    )
    evidence = (
        f"{count} of {name} {what}: at {place(worst)} the observation is {value}, "
        f"the background {before} and the analysis {after}"
    )
    grave = spoils and worst.status == Status.ASSIMILATED.value
    return Finding("fault" if grave else "warning", "", evidence, "", [name], [name] * bool(spoils))


def _merged(parts: list[Finding], title: str, advice: str) -> Iterator[Finding]:
    """One finding from those of each type, the gravest first."""
    if parts := sorted(parts, key=lambda part: part.severity != "fault"):
        text = some([part.evidence for part in parts])
        yield replace(
            parts[0],
            title=title,
            evidence=f"{text[0].upper()}{text[1:]}.",
            advice=advice,
            groups=[name for part in parts for name in part.groups],
            spoilt=[name for part in parts for name in part.spoilt],
        )
