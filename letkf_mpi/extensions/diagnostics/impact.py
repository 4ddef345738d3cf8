"""Ensemble forecast sensitivity to observations, EFSO (Kalnay, Ota, Miyoshi and Liu 2012).

With e1 and e0 the errors of the mean forecasts from this analysis and from the one before, C the
norm, Xf the forecast's perturbations and Ya the analysis's at the observations:

    e1' C e1 - e0' C e0  =  d' R^-1 Ya Xf' C (e1 + e0) / (k - 1)

Each observation's term is its impact. Its product with Xf is localized as in the analysis.
Relaxation is no part of the gain, and `gain.py` takes it out of Xf and Ya.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.sites import Innovations, searchable
from letkf_mpi.analysis.state.solves import Solves
from letkf_mpi.analysis.state.workload import distribute
from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.stack import Stack, stacks_of
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.diagnostics import gain
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.extensions.stored import mark, outline, require, stored
from letkf_mpi.kernels import weighted_sums
from letkf_mpi.kernels.localize import SITE, scratch
from letkf_mpi.observations.output import write_observations
from letkf_mpi.observations.table import Labels, ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.route import Route
from letkf_mpi.stores.formats.dataset import writing

Fields = Mapping[str, np.ndarray]
"""By name, (column, level) at this rank's columns of the forecast."""
_SITE_COLUMNS = ("radius", "z", "half_depth", "vertical_radius", "precision", "variable", "cap")


@dataclass(frozen=True)
class Assimilated:
    """The observations that an analysis took."""

    table: ObservationTable
    innovations: Innovations
    """All of them; its values are the departures alone."""
    perturbations: Iterable[np.ndarray]
    """The rows of Ya, in member order."""
    widening: Fields
    """The factor that RTPS put on the perturbations; empty if it is off."""


def load_forecast(
    comm: Communicator,
    store: EnsembleStore,
    of: FilterSettings,
    names: Collection[str] | None = None,
) -> DistributedEnsemble:
    """Collective. Other ensembles are then loaded `beside` it, at the same columns."""
    return distribute(comm, store, of, np.zeros(0, SITE), names=names)


def impacts(
    given: Assimilated,
    forecast: DistributedEnsemble,
    mean: Fields,
    gradient: Fields,
    of: FilterSettings,
) -> np.ndarray:
    """Collective: each observation's term. `gradient` is C (e1 + e0)."""
    comm, k, layout = forecast.comm, forecast.size, forecast.layout
    sources = searchable(given.innovations, layout, of.localization)
    gradient = {name: values / given.widening.get(name, 1.0) for name, values in gradient.items()}

    def summing(stack: Stack) -> Callable[[int, np.ndarray], None]:
        solves = Solves.of(
            forecast, stack, of.for_nests(layout), forecast.subdomains[stack.grid].columns
        )
        points = solves.points()

        def add(member: int, totals: np.ndarray) -> None:
            field = np.zeros((len(points.z), len(solves.columns)))
            for one, span in stack.spans.items():
                product = (forecast.member(member)(one.name) - mean[one.name]) * gradient[one.name]
                np.add.at(field, solves.of_rows[span], np.nan_to_num(product.T))
            weighted_sums.at_sites(points, sources, field, totals, scratch(sources))

        return add

    adders, order = (
        list(map(summing, stacks_of(layout, gradient))),
        np.argsort(sources.sites["row"]),
    )
    summed = _pipelined_sums(comm, adders, k, len(order))
    first, offset = np.zeros((2, len(order)))
    for member, (totals, ya) in enumerate(zip(summed, given.perturbations)):
        if not member:
            first = totals[order] * ya
        offset += totals[order] * ya - first
    found = comm.broadcast(first + offset / k, comm.size - 1)
    # The gain was made before the perturbations were widened.
    return found * given.innovations.values[:, 0] * k / (k - 1) / of.inflation.posterior**2


def _pipelined_sums(
    comm: Communicator, adders: list[Callable[[int, np.ndarray], None]], members: int, length: int
) -> Iterator[np.ndarray]:
    """Collective: yields each member's sums on the last rank, and nothing on the others.

    For each of `adders` in turn, a member's sums pass through the ranks, which each add their own
    columns. That is the order of a single rank, so the bits are the same on any number.
    """
    stages, arrived = len(adders) * comm.size, dict[int, np.ndarray]()
    for step in range(members + stages - 1):
        going = {}
        for add, stage in zip(adders, range(comm.rank, stages, comm.size)):
            if 0 <= (member := step - stage) < members:
                going[member] = arrived[member] if stage else np.zeros(length)
                add(member, going[member])
        done = going.pop(step - stages + 1, None)
        onward = [going if rank == (comm.rank + 1) % comm.size else {} for rank in range(comm.size)]
        arrived = comm.alltoall(onward)[comm.rank - 1]
        if done is not None:
            yield done


def _used(result: Result) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which rows of the table count; and for those in this rank's slice, d and Ya, whitened."""
    used = (result.table.status == Status.ASSIMILATED.value) & np.isfinite(result.posterior.mean)
    whitened = partial(result.update.whitening, rows=np.flatnonzero(used))
    departures = whitened((result.table.value - result.prior.mean)[used, None])
    return used, departures, np.ascontiguousarray(whitened(gain.perturbations(result, used).T).T)


def assimilated(result: Result, forecast: DistributedEnsemble) -> Assimilated:
    """Of an analysis that one process has just made."""
    used, departures, perturbations = _used(result := result.transformed())
    innovations = replace(result.update.innovations, sites=result.sites[used], values=departures)
    table = result.table.take(used)
    widening = {name: forecast.scatter(name, factor) for name, factor in gain.widening(result)}
    return Assimilated(table, innovations, perturbations, widening)


def write_inputs(comm: Communicator, path: Path, result: Result) -> None:
    """Collective. The first rank writes Ya as it comes."""
    (used, departures, block), k = _used(result := result.transformed()), result.analysis.size
    widening = gain.widening(result)
    columns = {f"site_{name}": result.sites[name][used] for name in _SITE_COLUMNS}
    columns["departure"] = departures[:, 0]
    table = replace(result.table.take(used), extra={})
    write_observations(path, table, columns, result.analysis.layout, comm)
    rows = map(Route.to(comm, np.zeros(block.shape[1], np.int64)).there, block)
    if comm.rank:
        list(chain(rows, widening))  # to send this rank's part of each
        return
    with writing(path), netCDF4.Dataset(path, "a") as file:
        mark(file, "impact inputs")
        file.caps = np.append(result.update.innovations.caps, 0)  # an attribute cannot be empty
        file.createDimension("member", k)
        variable = file.createVariable("analysis_perturbation", "f8", ("member", "obs"))
        for member, row in enumerate(rows):
            variable[member, :] = row
        group = file.createGroup("widening")
        for name, values in widening:
            axes = map(group.createDimension, (f"{name}_level", f"{name}_column"), values.shape)
            variable = group.createVariable(name, "f8", tuple(axes))
            variable[:] = values
            variable.letkf_outline = outline(result.analysis.layout.fields[name])


def read_inputs(path: Path, forecast: DistributedEnsemble, of: FilterSettings) -> Assimilated:
    """Collective: what `write_inputs` stored."""
    space = forecast.layout.space
    with stored(path, "impact inputs") as file:
        if (k := len(file.dimensions["member"])) != forecast.size:
            raise InputError(
                f"{path}: is of {k} members, and the forecast has {forecast.size}. Give one "
                "forecast from each analysis member, in the same order"
            )

        def numbers(name: str) -> np.ndarray:
            return np.ma.filled(file[name][:].astype(float), np.nan)

        x, y = map(numbers, ("lon", "lat") if space.spherical else "xy")
        labels = {n: Labels.of(file[n][:]) for n in ("variable", "type", "station")}
        columns = {name: numbers(name) for name in ("level", "value", "error")}
        sites = np.empty(len(x), SITE)
        sites["position"], sites["row"] = space.embed(x, y), np.arange(len(x))
        for name in _SITE_COLUMNS:
            sites[name] = numbers(f"site_{name}")
        return Assimilated(
            ObservationTable.of(x=x, y=y, **labels, **columns),  # type: ignore[arg-type]
            Innovations(sites, numbers("departure")[:, None], np.atleast_1d(file.caps)[:-1]),
            _read_perturbations(path),
            _read_widening(file, path, forecast, of),
        )


def _read_perturbations(path: Path) -> Iterator[np.ndarray]:
    """One row at a time, and only on the rank that asks."""
    with stored(path, "impact inputs") as file:
        yield from map(np.asarray, file["analysis_perturbation"])


def _read_widening(
    file: netCDF4.Dataset, path: Path, forecast: DistributedEnsemble, of: FilterSettings
) -> Fields:
    group = file.groups.get("widening")
    if group is None and (of.inflation.rtps or of.inflation.rtpp):
        notices.warn(
            "impact_inputs_relaxed",
            "An earlier version wrote {file}, with relaxed perturbations, so the impacts are too "
            "large. Make the analysis again",
            file=path.name,
        )
    if group is None or not group.variables:
        return {}
    found = {}
    for name in forecast.layout.analysed:
        variable = require(group, name, forecast.layout.fields[name], path)
        found[name] = forecast.scatter(
            name, None if forecast.comm.rank else np.asarray(variable[:])
        )
    return found
