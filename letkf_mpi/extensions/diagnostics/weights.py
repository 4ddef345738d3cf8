"""`weights.nc`: the analysis as a matrix for each solve, and its use on other ensembles.

Analysis member m is the sum over j of weights[m, column, solve, j] times background member j.
Relaxation and rotation come after that, and the file records them.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec
import netCDF4
import numpy as np

from letkf_mpi.analysis import part
from letkf_mpi.analysis.settings import Inflation
from letkf_mpi.analysis.sites import Innovations
from letkf_mpi.analysis.slab import Slab
from letkf_mpi.analysis.solvers.local import Progress, silent, spread_of
from letkf_mpi.analysis.update import Update
from letkf_mpi.ensemble import ALL, Field, Source
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.settings import Filter
from letkf_mpi.extensions.stored import fits, mark, outline, stored
from letkf_mpi.kernels import weights as kernel
from letkf_mpi.kernels.localize import SITE
from letkf_mpi.kernels.pointers import allocate
from letkf_mpi.kernels.work import workspace
from letkf_mpi.netcdf.files import writing
from letkf_mpi.parallel.team import Team
from letkf_mpi.parallel.transpose import Share, to_members

HELD_BYTES = 64e6
"""Roughly the most weights that a rank holds at a time."""
RELAXATION = ("rtpp", "rtps", "posterior")


def write_weights(path: Path, update: Update, background: Source) -> None:
    """Collective. The first rank writes them as they come."""
    inflation, first = update.settings.inflation, update.team.rank == 0
    unrelaxed = msgspec.structs.replace(inflation, rtps=0, rtpp=0, posterior=1)
    plain = replace(update, settings=msgspec.structs.replace(update.settings, inflation=unrelaxed))
    with writing(path):
        file = netCDF4.Dataset(path, "w") if first else None
        try:
            if file:
                _describe(file, update, background.size)
            for n, fields in enumerate(dict.fromkeys(s.fields for s in update.slabs(background))):
                whole = Slab(fields, ALL, np.dtype(float))
                group = file.createGroup(f"grid{n + 1}") if file else None
                _write_grid(group, plain, whole, background)
        finally:
            if file:
                file.close()


def _describe(file: netCDF4.Dataset, update: Update, k: int) -> None:
    mark(file, "weights")
    file.setncatts({name: float(getattr(update.settings.inflation, name)) for name in RELAXATION})
    both = [file.createDimension(name, k) for name in ("member", "background_member")]
    if update.rotation is not None:
        file.createVariable("rotation", "f8", both)[:] = update.rotation


def _write_grid(group: netCDF4.Group | None, update: Update, whole: Slab, source: Source) -> None:
    team, k, grid = update.team, source.size, whole.grid
    solves = part.levels(whole, source, update.settings)
    if group:
        _define(group, whole, solves)
    identity = {level: list(range(n * k, (n + 1) * k)) for n, level in enumerate(solves)}
    row_bytes = 8 * k * len(solves) * grid.x.size / grid.shape[0] * (k / team.size + 2)
    step = max(1, int(HELD_BYTES / row_bytes))
    for top in range(0, grid.shape[0], step):
        slab = replace(whole, rows=slice(top, min(top + step, grid.shape[0])))
        bounds = part.share_out(team, slab, source, solves, update.innovations.sites)
        counts = np.diff(slab.tiles.columns(bounds))
        values = np.tile(np.eye(k)[:, None], (1, counts[team.rank], len(solves)))
        update.solve(slab, source, identity, bounds, silent, values)
        for member, packed in to_members(team, Share(k, team.size, 1), counts, values):
            assert group
            in_order = packed[np.argsort(slab.tiles.order)]
            group["weights"][member, slab.columns] = in_order.reshape(len(packed), -1, k)


def _define(group: netCDF4.Group, slab: Slab, solves: dict[part.Level, list[int]]) -> None:
    group.createDimension("column", slab.grid.x.size)
    group.createDimension("solve", len(solves))
    dtype = np.result_type(*(field.dtype for field in slab.fields))
    group.createVariable("weights", dtype, ("member", "column", "solve", "background_member"))
    for axis in "xy":
        group.createVariable(axis, "f8", "column")[:] = getattr(slab.grid, axis)
    for one, span in slab.spans.items():
        levels = group.createDimension(f"{one.name}_level", one.levels)
        variable = group.createVariable(f"solve_of_{one.name}", "i4", (levels,))
        variable[:], variable.letkf_outline = part.solve_of_rows(solves)[span], outline(one)


@dataclass(frozen=True)
class Stored(Update):
    """An update whose weights are read, not solved for."""

    path: Path = Path()
    sources: dict[str, tuple[str, tuple[int, ...]]] = field(default_factory=dict)
    """By variable: its group in the file, and the solve for each of its levels."""

    def solve(
        self,
        slab: Slab,
        background: Source,
        solves: dict[part.Level, list[int]],
        bounds: np.ndarray,
        progress: Progress,
        values: np.ndarray,
    ) -> None:
        k, columns = len(values), slab.split(bounds)[self.team.rank]
        solve_of = np.concatenate([self.sources[one.name][1] for one in slab.fields])
        spread, memory = spread_of(self.settings.inflation), (workspace(k), allocate(k * k))
        with stored(self.path, "weights") as file:
            file.set_auto_mask(False)
            variable = file[self.sources[slab.fields[0].name][0]]["weights"]
            count = variable.shape[2]
            rows = part.rows_of({n: np.flatnonzero(solve_of == n).tolist() for n in range(count)})
            run = columns // max(1, int(HELD_BYTES / (16 * k * k * count)))
            for some in (np.flatnonzero(run == n) for n in np.unique(run)):
                first, last = columns[some].min(), columns[some].max()
                weights = variable[:, first : last + 1].astype(float).reshape(k, -1, count * k)
                corners = np.repeat(columns[some, None] - first, 4, axis=1)
                shares, state = np.tile([1.0, 0, 0, 0], (len(some), 1)), values[:, some].copy()
                kernel.apply(state, rows, weights, corners, shares, spread, 0, *memory)
                values[:, some] = state


def read_weights(
    team: Team, path: Path, ensemble: Source, settings: Filter, like: str | None = None
) -> Stored:
    """For this ensemble. Of the settings, only those of memory and of variables count."""
    layout = ensemble.layout
    with stored(path, "weights") as file:
        if (k := len(file.dimensions["member"])) != ensemble.size:
            raise InputError(
                f"{path}: holds weights for {k} members, and ensemble.files has {ensemble.size}. "
                "Give the same members, in the same order"
            )
        inflation = msgspec.convert(
            {name: float(file.getncattr(name)) for name in RELAXATION}, Inflation
        )
        rotation = np.array(file["rotation"][:]) if "rotation" in file.variables else None
        sources = {name: _source(file, layout.fields[name], like, path) for name in layout.analysed}
    analysis = msgspec.structs.replace(settings.analysis, method="letkf")
    settings = Filter(analysis, inflation=inflation, variables=settings.variables)
    nothing = Innovations(np.empty(0, SITE), np.empty((0, 1)), np.empty(0))
    return Stored(team, layout, nothing, settings, 0, rotation, path=path, sources=sources)


def _source(
    file: netCDF4.Dataset, ours: Field, like: str | None, path: Path
) -> tuple[str, tuple[int, ...]]:
    """A variable takes its own weights; or else those of the analysed variables on its grid."""
    options = {}
    for group in file.groups.values():
        for name, variable in group.variables.items():
            if name.startswith("solve_of_") and fits(variable, ours):
                options[name.removeprefix("solve_of_")] = group.name, tuple(variable[:].tolist())
        if len(group.dimensions["solve"]) == 1 and _same_columns(group, ours):
            options[""] = group.name, (0,) * ours.levels
    if (wanted := ours.name if ours.name in options else like) in options:
        return options[str(wanted)]
    if len(set(options.values())) == 1 and like is None:
        return next(iter(options.values()))
    if not options:
        raise InputError(
            f"{path}: no analysed variable had the grid and the levels of {ours.name} "
            f"({ours.grid}). Leave it out of ensemble.variables"
        )
    names = ", ".join(filter(None, options)) or "any"
    raise InputError(f"{path}: {ours.name} can take the weights of {names}. Name one with --like")


def _same_columns(group: netCDF4.Group, ours: Field) -> bool:
    return len(group.dimensions["column"]) == ours.grid.x.size and all(
        np.allclose(np.asarray(group[axis][:]), getattr(ours.grid, axis), 1e-6, 1e-9, True)
        for axis in "xy"
    )
