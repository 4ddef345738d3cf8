"""Warnings about an analysis that runs, but may not do what was meant."""

import logging
from collections.abc import Mapping

import numpy as np

from letkf_mpi.analysis.settings import Core
from letkf_mpi.analysis.task import Task
from letkf_mpi.observations.table import Status, Table

log = logging.getLogger("letkf")

MANY_ALIKE = 0.1
"""The share of a field's values that all members may have alike before it looks like land."""


def on_analysis(task: Task[Core], table: Table, tallies: Mapping[str, np.ndarray]) -> None:
    """Collective. `tallies` are those of the update."""
    team, local = task.team, task.settings.localization
    statuses = np.bincount(table.status, minlength=len(Status))
    totals = team.total(np.concatenate([statuses, *tallies.values()]))
    assimilated, counts = (
        totals[Status.ASSIMILATED],
        totals[len(statuses) :].reshape(-1, 3).tolist(),
    )
    cause = (
        None if assimilated else task.window.missed(team, table, task.background.layout.calendar)
    )
    if team.rank:
        return
    known = {*table.type.names, *table.variable.names}
    for section, names in ("types", local.types), ("variables", local.variables):
        for name in sorted(names.keys() - known) if totals[: len(statuses)].any() else ():
            log.warning("localization.%s.%s matches no observation", section, name)
    if not assimilated:
        log.warning(
            "%s, so the analysis is the background", cause or "no observation is assimilated"
        )
        return
    _on_fields(task, dict(zip(tallies, counts)))


def _on_fields(task: Task[Core], counts: dict[str, list[int]]) -> None:
    settings, fields = task.settings, task.background.layout.fields
    alike = [name for name, (values, same, _) in counts.items() if 0 < values == same]
    if alike:
        log.warning(
            "the members are alike in %s, which therefore %s no increment; check that the files "
            "are those of different members",
            *(", ".join(alike), "gets" if len(alike) == 1 else "get"),
        )
    shut_out = {name for on in settings.localization.variables.values() for name in on}
    still = [name for name, (*_, changed) in counts.items() if not changed]
    if still := [name for name in still if name not in (*alike, *shut_out)]:
        log.warning(
            "there is no increment in %s, though observations are assimilated: a localization "
            "radius may be under the grid's step or the spacing of its levels, or the members "
            "may be alike in what is observed",
            ", ".join(still),
        )
    for name, (values, same, _) in counts.items():
        rules = settings.variables.get(name)
        # Rain and ice lie at their bound in all members over much of any domain.
        bounded = fields[name].limits.min is not None or (rules and rules.min is not None)
        if MANY_ALIKE * values <= same < values and not bounded:
            log.warning(
                "many values of %s (about %d%%) are alike in every member, as unmasked land is; "
                "if it is land, name its mask in `ensemble.mask`, or its value in "
                "`ensemble.missing`, or H will interpolate into it",
                *(name, 10 * round(10 * same / values)),
            )
