"""The analysis of observations' own background members, by a local solve where each lies.

It stands in for H of the analysis where H cannot be applied again: for `hx`, or at another time.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import msgspec
import numpy as np

from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.slab import Slab
from letkf_mpi.analysis.update import Product, Update
from letkf_mpi.ensemble import ALL, Field, Layout, Sink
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


Solve = Callable[[Sink, Mapping[str, Product]], None]


def clouds(
    update: Update, table: Table, z: np.ndarray, prior: Observed, chosen: np.ndarray
) -> Iterator[tuple[np.ndarray, Solve, InMemory]]:
    """Collective. The chosen rows, group by group: which they are, their solve, their members."""
    team, settings = update.team, update.settings
    everywhere = msgspec.structs.replace(settings.analysis, weight_stride=1)
    settings = msgspec.structs.replace(settings, analysis=everywhere, variables={})
    # Rows share their solves unless their variables are weighted differently.
    special = {name for weights in settings.localization.variables.values() for name in weights}
    names = table.variable.rename(name if name in special else "" for name in table.variable.names)
    for code, name in enumerate(team.broadcast(names.names)):
        rows = chosen & (names.codes == code)
        x, y, heights = team.broadcast(np.array([table.x[rows], table.y[rows], z[rows]]))
        if len(x):
            vertical = Vertical("z", "", lambda _, heights=heights: heights[None])  # type: ignore[misc]
            field = Field(name, Cloud(x, y, update.layout.space), vertical, 1, np.dtype(float))
            members = {m: {name: row[None]} for m, row in prior.by_member(team, rows).items()}
            background = InMemory(Layout({name: field}, (name,)), len(prior.members), members)
            there = replace(
                update,
                settings=settings,
                rho=update.rho and update.rho.at_sites(team, name, table.take(rows), z[rows]),
                static=update.static and update.static.at_sites(team, background.layout, rows),
            )
            yield rows, partial(there, Slab((field,), ALL, field.dtype), background), background


def analyze_at_sites(
    update: Update, table: Table, z: np.ndarray, prior: Observed, chosen: np.ndarray
) -> dict[int, np.ndarray]:
    """For each of this rank's members, its analysis at the chosen rows of the table."""
    values: dict[int, np.ndarray] = {}
    for rows, solve, background in clouds(update, table, z, prior, chosen):
        solve(analysis := ToMemory(background), {})
        for member in background.members:
            row = values.setdefault(member, np.empty(np.count_nonzero(chosen)))
            row[rows[chosen]] = analysis.read(member, background.layout.analysed[0])[0]
    return values
