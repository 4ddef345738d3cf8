"""The analysis of observations' own background members, by a local solve where each lies.

It stands in for H of the analysis where H cannot be applied again: for `hx`, or at another time.
"""

from dataclasses import replace

import msgspec
import numpy as np

from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.slab import Slab
from letkf_mpi.analysis.update import Update
from letkf_mpi.ensemble import ALL, Field, Layout
from letkf_mpi.grid.base import Grid, Stencil
from letkf_mpi.grid.space import Space
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.in_memory import InMemory, ToMemory
from letkf_mpi.observations.table import Table


class Cloud(Grid):
    """Scattered points."""

    def __init__(self, x: np.ndarray, y: np.ndarray, space: Space) -> None:
        self.x, self.y, self.space, self.shape = x, y, space, x.shape

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        raise TypeError("scattered points are not interpolated between")

    def __str__(self) -> str:
        return f"{self.x.size} observations"


def analyze_at_sites(
    update: Update, table: Table, z: np.ndarray, prior: Observed, chosen: np.ndarray
) -> dict[int, np.ndarray]:
    """For each of this rank's members, its analysis at the chosen rows of the table."""
    team, settings, size = update.team, update.settings, len(prior.members)
    values, numbers = prior.by_member(team, chosen), np.flatnonzero(chosen)
    table, z = table.take(chosen), z[chosen]
    everywhere = msgspec.structs.replace(settings.analysis, weight_stride=1)
    plain = replace(
        update, settings=msgspec.structs.replace(settings, analysis=everywhere, variables={})
    )
    # Rows share their solves unless their variables are weighted differently.
    special = {name for weights in settings.localization.variables.values() for name in weights}
    names = table.variable.rename(name if name in special else "" for name in table.variable.names)
    for code, name in enumerate(team.broadcast(names.names)):
        rows = np.flatnonzero(names.codes == code)
        x, y, heights = team.broadcast(np.array([table.x[rows], table.y[rows], z[rows]]))
        if len(x):
            vertical = Vertical("z", "", lambda _, heights=heights: heights[None])  # type: ignore[misc]
            field = Field(name, Cloud(x, y, update.layout.space), vertical, 1, np.dtype(float))
            members = {member: {name: row[None, rows]} for member, row in values.items()}
            background = InMemory(Layout({name: field}, (name,)), size, members)
            analysis = ToMemory(background)
            there = replace(
                plain,
                rho=plain.rho and plain.rho.at_sites(team, name, table.take(rows), z[rows]),
                static=plain.static and plain.static.at_sites(background.layout, numbers[rows]),
            )
            there(Slab((field,), ALL, field.dtype), background, analysis, {})
            for member, row in values.items():
                row[rows] = analysis.read(member, name)[0]
    return values
