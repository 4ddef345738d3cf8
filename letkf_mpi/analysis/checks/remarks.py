"""Warnings about an analysis that runs, but may not do what was meant."""

from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.audit import FieldSummary, check_increments
from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.analysis.task import FirstGuess, Task
from letkf_mpi.observations.operators.rows import groups
from letkf_mpi.observations.table import ObservationTable, Status

OVERSHOOT = 3.0
"""In errors: how much further than the background an analysis may lie, on the other side."""


def on_analysis(
    task: Task[CoreSettings], table: ObservationTable, summaries: Mapping[str, FieldSummary]
) -> None:
    """Collective: warn of settings that match nothing, and of observations with no effect."""
    comm, local = task.comm, task.settings.localization
    totals = comm.allreduce(np.bincount(table.status, minlength=len(Status)))
    assimilated = totals[Status.ASSIMILATED]
    cause = (
        None if assimilated else task.window.missed(comm, table, task.background.layout.calendar)
    )
    if comm.rank:
        return
    known = {*table.type.names, *table.variable.names}
    for section, names in ("types", local.types), ("variables", local.variables):
        for name in sorted(names.keys() - known) if totals.any() else ():
            key = f"localization.{section}.{name}"
            notices.warn("localization_unmatched", "{key} matches no observation", key=key)
    if not assimilated:
        cause = cause or "no observation is assimilated"
        notices.warn("no_observations", "{cause}, so the analysis is the background", cause=cause)
        return
    check_increments(summaries, task.background.layout, task.settings)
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
