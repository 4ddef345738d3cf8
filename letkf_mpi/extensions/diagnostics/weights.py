"""`weights.nc`: the analysis as a matrix for each solve, and its use on other ensembles.

Analysis member m is the sum over j of weights[m, column, solve, j] times background member j.
Relaxation and rotation come after that, and the file records them.
"""

import contextlib
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec
import netCDF4
import numpy as np

from letkf_mpi.analysis.settings import AnalysisSettings, Inflation
from letkf_mpi.analysis.sites import Innovations, inflation_parameters
from letkf_mpi.analysis.solvers.interpolated import NodeWeights, on_own_levels
from letkf_mpi.analysis.solvers.letkf import Letkf
from letkf_mpi.analysis.state.solves import Solves, moving_terms
from letkf_mpi.analysis.state.workload import Solve
from letkf_mpi.analysis.task import Result
from letkf_mpi.analysis.update import Update
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.stack import stacks_of
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.ensemble.subdomain import Subdomain
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.extensions.stored import fits, mark, outline, stored
from letkf_mpi.kernels.apply_weights import Matrices
from letkf_mpi.kernels.localize import SITE
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route
from letkf_mpi.stores.formats.dataset import writing

HELD_BYTES = 64e6
"""Roughly the most weights that a rank holds at a time."""
RELAXATION = ("rtpp", "rtps", "posterior")


def write_weights(path: Path, result: Result) -> None:
    """Collective. The first rank writes them as they come."""
    update, background = result.update, result.background
    layout, plain = background.layout, update.unrelaxed()
    state = result.load_background(moving_terms(layout))
    with writing(path), contextlib.ExitStack() as stack:
        file = None if update.comm.rank else stack.enter_context(netCDF4.Dataset(path, "w"))
        if file:
            _describe(file, update, background.size)
        for n, fields in enumerate(stacks_of(layout, layout.analysed), 1):
            group = file.createGroup(f"grid{n}") if file else None
            _write_grid(
                group,
                plain,
                state.subdomains[fields.grid],
                plain.plans(state, [fields])[0],
                background.size,
            )


def _describe(file: netCDF4.Dataset, update: Update, k: int) -> None:
    mark(file, "weights")
    file.setncatts({name: float(getattr(update.settings.inflation, name)) for name in RELAXATION})
    both = [file.createDimension(name, k) for name in ("member", "background_member")]
    if update.rotation is not None:
        file.createVariable("rotation", "f8", both)[:] = update.rotation


def _write_grid(
    group: netCDF4.Group | None, update: Update, subdomain: Subdomain, solves: Solves, k: int
) -> None:
    """They are the analysis of the identity."""
    comm, columns, count = update.comm, subdomain.columns, len(solves.levels)
    if group:
        _define(group, solves)
    identity = {level: list(range(n * k, (n + 1) * k)) for n, level in enumerate(solves.levels)}
    solve = update.solving(subdomain, replace(solves, levels=identity))
    step = max(1, int(HELD_BYTES / (24 * k * k * count)))
    for start in range(0, subdomain.grid.x.size, step):
        some = np.flatnonzero((start <= columns) & (columns < start + step))
        values = np.tile(np.eye(k)[:, None], (1, len(some), count))
        if len(some):
            solve(values, subdomain.first + some, None)
        to_first = Route.to(comm, np.zeros(len(some), np.int64))
        order, came = (
            np.argsort(to_first.there(columns[some])),
            to_first.there(values.swapaxes(0, 1)),
        )
        if group:
            in_order = came[order].swapaxes(0, 1).reshape(k, -1, count, k)
            group["weights"][:, start : start + len(order)] = in_order


def _define(group: netCDF4.Group, solves: Solves) -> None:
    stack = solves.stack
    group.createDimension("column", stack.grid.x.size)
    group.createDimension("solve", len(solves.levels))
    group.createVariable("weights", stack.dtype, ("member", "column", "solve", "background_member"))
    for axis in "xy":
        group.createVariable(axis, "f8", "column")[:] = getattr(stack.grid, axis)
    for one, span in stack.spans.items():
        name = one.name.replace("/", ".")  # of a variable in a group
        levels = group.createDimension(f"{name}_level", one.levels)
        variable = group.createVariable(f"solve_of_{name}", "i4", (levels,))
        variable[:], variable.letkf_outline = solves.of_rows[span], outline(one)


@dataclass(frozen=True)
class StoredWeights(Update):
    """An update whose weights are read, not solved for."""

    path: Path = Path()
    sources: dict[str, tuple[str, tuple[int, ...]]] = field(default_factory=dict)
    """By variable: its group in the file, and the solve for each of its levels."""

    def solving(self, subdomain: Subdomain, solves: Solves) -> Solve:
        fields, spread = solves.stack.fields, inflation_parameters(self.settings.inflation)
        solve_of = np.concatenate([self.sources[one.name][1] for one in fields])

        weights = _WeightsInFile(self.path, self.sources[fields[0].name][0])

        def solve(values: np.ndarray, places: np.ndarray, wanted: np.ndarray | None) -> None:
            nodes = np.repeat(subdomain.tiles.order[places, None], 4, axis=1)
            shares = np.tile([1.0, 0, 0, 0], (len(places), 1))
            weights.apply(values, on_own_levels(nodes, shares, solve_of), spread)

        return solve


class _WeightsInFile(NodeWeights):
    """Those of one grid. Each column is a node."""

    def __init__(self, path: Path, group: str) -> None:
        self.path, self.group = path, group
        with stored(self.path, "weights") as file:
            super().__init__(file[group]["weights"].shape[2], AnalysisSettings())

    def fill(self, nodes: np.ndarray, matrices: Matrices, slots: np.ndarray) -> None:
        with stored(self.path, "weights") as file:
            file.set_auto_mask(False)
            variable = file[self.group]["weights"]
            runs = np.split(nodes, 1 + np.flatnonzero(np.diff(nodes) > 1))
            found = [variable[:, run[0] : run[-1] + 1] for run in runs]
        matrices.store(slots, np.concatenate(found, axis=1))


def read_weights(
    comm: Communicator,
    path: Path,
    ensemble: EnsembleStore,
    settings: FilterSettings,
    like: str | None = None,
) -> StoredWeights:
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
    analysis = msgspec.structs.replace(
        settings.analysis, method="letkf", weight_stride=1, weight_spacing=0
    )
    settings = FilterSettings(
        analysis, inflation=inflation, variables=layout.with_nests(settings.variables)
    )
    nothing = Innovations(np.empty(0, SITE), np.empty((0, 1)), np.empty(0))
    return StoredWeights(
        comm,
        layout,
        nothing,
        settings,
        Letkf(settings),
        rotation=rotation,
        path=path,
        sources=sources,
    )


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
    if (wanted := own if (own := ours.name.replace("/", ".")) in options else like) in options:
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
