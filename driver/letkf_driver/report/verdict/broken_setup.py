"""Set-ups that are broken outright. Their symptoms would pass for a want of inflation."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from letkf_driver.report.drawing.scales import number
from letkf_driver.report.outcome import DepartureStatistics, Outcome
from letkf_driver.report.verdict.finding import Finding, sentence, some
from letkf_driver.report.verdict.stations import place, robust_scatter
from letkf_mpi.notices import Severity
from letkf_mpi.observations.quality.gross import FAR, mistaken_units
from letkf_mpi.observations.table import Status

DISTORTS = 0.2
"""Gross departures distort a type's statistics if they make this share of its sum of squares."""
ALIKE = 1e-3
"""Members are alike if their spread is below this share of both the error and the departures."""


class _Outliers(NamedTuple):
    """The rows of one observation type that lie far from the background."""

    group: str
    evidence: str
    distorts: bool
    """Whether they distort the type's statistics."""
    grave: bool
    """Whether the worst of them was assimilated, too."""


def far_off(outcome: Outcome) -> Iterator[Finding]:
    wrong_units: list[_Outliers] = []
    wild: list[_Outliers] = []
    for name, rows in outcome.used.groupby("group", observed=True, sort=False):
        far = rows.departure.abs() > FAR * rows.expected
        if not far.any():
            continue
        sample = rows[far].iloc[:: far.sum() // 200 + 1]
        columns = "value", "error", "background_mean", "background_spread"
        mistake = mistaken_units(
            outcome.units[str(name)], *(sample[column].to_numpy() for column in columns)
        )
        if not mistake:  # where the filter is lost, all departures are large
            far &= rows.departure.abs() > FAR * robust_scatter(rows.departure)
        if far.any():
            (wrong_units if mistake else wild).append(
                _far_rows(outcome, str(name), rows, far, mistake)
            )
    check = "`quality.background_check` = 5 rejects such rows. Inflation is no remedy."
    if wrong_units:
        severity, evidence, groups, distorted = _together(wrong_units)
        advice = "Give their units in `observations.units`, or row by row in a `units` column."
        rest = evidence, f"{advice} {check}", groups, distorted
        yield Finding("wrong_units", severity, "Observations are in the wrong units", *rest)
    if wild:
        severity, evidence, groups, distorted = _together(wild)
        advice = "Check their units, and list any fill value in `observations.missing`."
        rest = evidence, f"{advice} {check}", groups, distorted
        yield Finding("gross_departures", severity, "Observations have gross errors", *rest)


def alike(outcome: Outcome) -> Iterator[Finding]:
    groups = [group for group in outcome.groups if _no_spread(group)]
    if groups and outcome.summary.get("members", 0) > 1:
        spreads = [f"{number(one.background_spread)} at {one.label}" for one in groups]
        yield Finding(
            "members_identical",
            "fault" if len(groups) == len(outcome.groups) else "warning",
            "The members are alike",
            f"The background's spread is {some(spreads)}, so those observations change nothing.",
            "No inflation can widen identical members. Check that `ensemble.files` names "
            "different states, or make an ensemble with `letkf perturb`.",
            distorted=[group.label for group in groups],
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
        [notice for notice in outcome.notices if notice["code"] == code]
        for code in ("no_increment", "radius_below_grid_spacing")
    )
    # Rows with their own H of the members are analysed where they lie, and so cannot show it.
    if warned and len(rows) and not idle.any():
        rest = sentence(warned[0]["text"]), "Look at `[localization]`."
        yield Finding("variable_without_increment", "warning", "A variable has no increment", *rest)
    elif idle.sum() > len(rows) / 2:
        yield Finding(
            "observations_without_increment",
            "fault",
            "Observations make no increment",
            f"At {idle.sum():,} of {len(rows):,} assimilated observations the analysis is the "
            "background: they reach no grid point.",
            f"Raise the radius, `localization.{radius}`, to several steps of the grid"
            + ", and `localization.vertical` to span the levels"
            * bool(outcome.setting("localization", "vertical"))
            + ". It is the distance at which the weight is zero.",
            distorted=[str(name) for name in rows.group.unique()],
        )
    elif short:
        of_types = all(one["values"]["key"].startswith("localization.types.") for one in short)
        yield Finding(
            "radius_too_short",
            "warning" if of_types else "fault",
            "A radius is under the grid's step",
            f"{some([one['text'] for one in short])}.",
            "Raise it to several steps. It is the distance at which the weight is zero.",
        )


def _no_spread(group: DepartureStatistics) -> bool:
    """Members that agree with the observations, as on a radar's clear air, may well be alike."""
    return group.background_spread < ALIKE * min(group.error, group.background_rms)


def _far_rows(
    outcome: Outcome, name: str, rows: pd.DataFrame, far: pd.Series, mistake: str | None
) -> _Outliers:
    squares, worst = rows.departure**2, rows.loc[rows.departure[far].abs().idxmax()]
    distorts = bool(squares[far].sum() > DISTORTS * squares.sum())
    count = f"all {len(rows):,}" if far.all() else f"{far.sum():,} of {len(rows):,}"
    what = f"seem to be {mistake}" if mistake else "lie far from the background"
    value, before, after = (
        outcome.amount(name, worst[key], 4) for key in ("value", "background_mean", "analysis_mean")
    )
    evidence = (
        f"{count} of {name} {what}: at {place(worst)} the observation is {value}, "
        f"the background {before} and the analysis {after}"
    )
    return _Outliers(
        name, evidence, distorts, distorts and worst.status == Status.ASSIMILATED.value
    )


def _together(parts: list[_Outliers]) -> tuple[Severity, str, list[str], list[str]]:
    """The severity, evidence, groups and distorted groups of one finding, the gravest first."""
    parts = sorted(parts, key=lambda part: not part.grave)
    return (
        "fault" if parts[0].grave else "warning",
        sentence(some([part.evidence for part in parts])),
        [part.group for part in parts],
        [part.group for part in parts if part.distorts],
    )
