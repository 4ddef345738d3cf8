"""Warnings about an analysis that runs, but may not do what was meant."""

from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.analysis.task import FirstGuess, Task
from letkf_mpi.observations.operators.rows import groups
from letkf_mpi.observations.table import ObservationTable, Status

MANY_ALIKE = 0.1
"""The share of a field's values that all members may have alike before it looks like land."""
OVERSHOOT = 3.0
"""In errors: how much further than the background an analysis may lie, on the other side."""


def on_analysis(
    task: Task[CoreSettings], table: ObservationTable, tallies: Mapping[str, np.ndarray]
) -> None:
    """Collective. `tallies` are those of the update."""
    comm, local = task.comm, task.settings.localization
    statuses = np.bincount(table.status, minlength=len(Status))
    totals = comm.allreduce(np.concatenate([statuses, *tallies.values()]))
    assimilated, counts = (
        totals[Status.ASSIMILATED],
        totals[len(statuses) :].reshape(-1, 3).tolist(),
    )
    cause = (
        None if assimilated else task.window.missed(comm, table, task.background.layout.calendar)
    )
    if comm.rank:
        return
    known = {*table.type.names, *table.variable.names}
    for section, names in ("types", local.types), ("variables", local.variables):
        for name in sorted(names.keys() - known) if totals[: len(statuses)].any() else ():
            key = f"localization.{section}.{name}"
            notices.warn("localization_unmatched", "{key} matches no observation", key=key)
    if not assimilated:
        cause = cause or "no observation is assimilated"
        notices.warn("no_observations", "{cause}, so the analysis is the background", cause=cause)
        return
    _on_fields(task, dict(zip(tallies, counts)))
    _on_radii(task, known)


def on_overshoot(task: Task[CoreSettings], guess: FirstGuess, posterior: Observed) -> None:
    """Collective: a quantity that is made from a transformed variable is not itself transformed."""
    transformed = {name for name, rules in task.settings.variables.items() if rules.kind}
    if not transformed:
        return
    table, counts = guess.table, Counter[str]()
    before, after = table.value - guess.prior.mean, posterior.mean - table.value
    beyond = np.sign(before) * after > np.abs(before) + OVERSHOOT * table.error
    beyond &= table.status == Status.ASSIMILATED.value
    for rows, _ in guess.transform.parts:
        beyond[rows] = False
    for rows, name, spec in groups(table):
        if transformed.intersection(spec.of if spec else [name]):
            counts[name] += int(beyond[rows].sum())
    counts = sum(task.comm.allgather(counts), Counter())
    for name in sorted(counts) if task.comm.rank == 0 else ():
        notices.warn(
            "analysis_overshoots",
            "the analysis overshoots {count} observations of {variable}, and lies further from "
            "them than the background did. They are made from a transformed variable but cannot be "
            "transformed themselves: observe the variable itself, or bound it with `min` and `max` "
            "alone",
            count=counts[name],
            variable=name,
        )


def _on_radii(task: Task[CoreSettings], observed: Collection[str]) -> None:
    local, layout = task.settings.localization, task.background.layout
    step = layout.grid.spacing
    types = {f"types.{name}.": own for name, own in local.types.items() if name in observed}
    key = "horizontal_km" if layout.space.spherical else "horizontal"
    for section, reach in {"": local, **types}.items():
        if (radius := getattr(reach, key)) and radius < step:
            notices.warn(
                "radius_below_grid_spacing",
                "{key} = {radius:g} is under the grid's step, about {spacing:g}, so an observation "
                "reaches few points or none",
                key=f"localization.{section}{key}",
                radius=radius,
                spacing=float(f"{step:.3g}"),
            )


def _on_fields(task: Task[CoreSettings], counts: dict[str, list[int]]) -> None:
    settings, fields = task.settings, task.background.layout.fields
    alike = [name for name, (values, same, _) in counts.items() if 0 < values == same]
    if alike:
        notices.warn(
            "no_spread",
            "the members are alike in {variables}, which therefore can get no increment; check "
            "that the files are those of different members",
            variables=", ".join(alike),
        )
    shut_out = {name for on in settings.localization.variables.values() for name in on}
    still = [name for name, (*_, changed) in counts.items() if not changed]
    if still := [name for name in still if name not in (*alike, *shut_out)]:
        notices.warn(
            "no_increment",
            "there is no increment in {variables}, though observations are assimilated: a "
            "localization radius may be under the grid's step or the spacing of its levels, or the "
            "members may be alike in what is observed",
            variables=", ".join(still),
        )
    for name, (values, same, _) in counts.items():
        rules = settings.variables.get(name)
        # Rain and ice lie at their bound in all members over much of any domain.
        bounded = fields[name].limits.min is not None or (rules and rules.min is not None)
        if MANY_ALIKE * values <= same < values and not bounded:
            notices.warn(
                "land_unmasked",
                "many values of {variable} (about {percent}%) are alike in every member, as "
                "unmasked land is; if it is land, name its mask in `ensemble.mask`, or its value "
                "in `ensemble.missing`, or H will interpolate into it",
                variable=name,
                percent=10 * round(10 * same / values),
            )
