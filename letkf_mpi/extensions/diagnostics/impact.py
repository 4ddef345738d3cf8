"""Ensemble forecast sensitivity to observations, EFSO (Kalnay, Ota, Miyoshi and Liu 2012).

With e1 and e0 the errors of the mean forecasts from this analysis and from the one before, C the
norm, Xf the forecast's perturbations and Ya the analysis's at the observations:

    e1' C e1 - e0' C e0  =  d' R^-1 Ya Xf' C (e1 + e0) / (k - 1)

Each observation's term is its impact. Its product with Xf is localized as in the analysis.
Relaxation is no part of the gain, and `gain.py` takes it out of Xf and Ya.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.sites import Innovations, searchable
from letkf_mpi.analysis.state.solves import Solves, moving_terms
from letkf_mpi.analysis.state.workload import distribute
from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.stack import stacks_of
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.ensemble.subdomain import tiles_of
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.diagnostics import gain
from letkf_mpi.extensions.fields import across_members
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.extensions.stored import mark, outline, require, stored
from letkf_mpi.kernels import weighted_sums
from letkf_mpi.kernels.localize import SITE, Points, scratch
from letkf_mpi.observations.output import write_observations
from letkf_mpi.observations.table import Labels, ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.transpose import Share, to_members
from letkf_mpi.stores.netcdf.files import writing

Fields = Mapping[str, np.ndarray]
_SITE_COLUMNS = ("radius", "z", "half_depth", "vertical_radius", "precision", "variable", "cap")


@dataclass(frozen=True)
class Assimilated:
    """The observations that an analysis took."""

    table: ObservationTable
    innovations: Innovations
    """All of them; its values are the departures alone."""
    perturbations: Callable[[int], np.ndarray]
    """One of this rank's members' row of Ya."""
    widening: Fields
    """The factor that RTPS put on the perturbations, (level, column); empty if it is off."""


def impacts(
    comm: Communicator,
    given: Assimilated,
    forecast: EnsembleStore,
    mean: Fields,
    gradient: Fields,
    of: FilterSettings,
) -> np.ndarray:
    """Collective: each observation's term, on the ranks with members. `gradient` is C (e1 + e0)."""
    k, layout, share = forecast.size, forecast.layout, Share(forecast.size, comm.size)
    sources = searchable(given.innovations, layout, of.localization)
    grids = _whole_grids(comm, forecast, gradient, of)
    gradient = {name: values / given.widening.get(name, 1.0) for name, values in gradient.items()}

    def term(member: int) -> np.ndarray:
        totals = np.zeros(len(sources.sites))
        for solves, points in grids:
            field = np.zeros((len(points.z), len(solves.columns)))
            for one, span in solves.stack.spans.items():
                product = (forecast.read(member, one.name) - mean[one.name]) * gradient[one.name]
                np.add.at(field, solves.of_rows[span], np.nan_to_num(product[:, solves.columns]))
            weighted_sums.at_sites(points, sources, field, totals, scratch(sources))
        return totals[np.argsort(sources.sites["row"])] * given.perturbations(member)

    departures = given.innovations.values[:, 0]
    found = across_members(comm, share, len(departures), term)[0]
    # The gain was made before the perturbations were widened.
    return found * departures[: len(found)] * k / (k - 1) / of.inflation.posterior**2


def _whole_grids(
    comm: Communicator, forecast: EnsembleStore, names: Fields, of: FilterSettings
) -> list[tuple[Solves, Points]]:
    """Collective. A rank sums over all the points of its own members, so in one order."""
    layout, holds = forecast.layout, bool(Share(forecast.size, comm.size).of(comm.rank))
    state, found = distribute(comm, forecast, of, np.zeros(0, SITE), names=moving_terms(layout)), []
    for stack in stacks_of(layout, names):
        solves = Solves.of(state, stack, of, tiles_of(stack.grid).order[: None if holds else 0])
        found.append((solves, solves.points()))
    return found


def _used(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Which rows of the table count, and Ya for those in this rank's slice."""
    used = (result.table.status == Status.ASSIMILATED.value) & np.isfinite(result.posterior.mean)
    return used, np.ascontiguousarray(gain.perturbations(result, used))


def assimilated(result: Result) -> Assimilated:
    """Of an analysis that one process has just made."""
    used, perturbations = _used(result := result.transformed())
    departures = (result.table.value - result.prior.mean)[used, None]
    innovations = replace(result.update.innovations, sites=result.sites[used], values=departures)
    table = result.table.take(used)
    return Assimilated(table, innovations, perturbations.__getitem__, gain.widening(result))


def write_inputs(comm: Communicator, path: Path, result: Result) -> None:
    """Collective. The first rank writes Ya as it comes."""
    (used, block), k = _used(result := result.transformed()), result.analysis.size
    counts, widening = np.array(comm.allgather(block.shape[1])), gain.widening(result)
    columns = {f"site_{name}": result.sites[name][used] for name in _SITE_COLUMNS}
    columns["departure"] = (result.table.value - result.prior.mean)[used]
    table = replace(result.table.take(used), extra={})
    write_observations(path, table, columns, result.analysis.layout, comm)
    rows = to_members(comm, Share(k, comm.size, 1), counts, block)
    if comm.rank:
        list(rows)
        return
    with writing(path), netCDF4.Dataset(path, "a") as file:
        mark(file, "impact inputs")
        file.caps = np.append(result.update.innovations.caps, 0)  # an attribute cannot be empty
        file.createDimension("member", k)
        variable = file.createVariable("analysis_perturbation", "f8", ("member", "obs"))
        for member, row in rows:
            variable[member, :] = row
        group = file.createGroup("widening")
        for name, values in widening.items():
            axes = map(group.createDimension, (f"{name}_level", f"{name}_column"), values.shape)
            variable = group.createVariable(name, "f8", tuple(axes))
            variable[:] = values
            variable.letkf_outline = outline(result.analysis.layout.fields[name])


def read_inputs(
    comm: Communicator, path: Path, forecast: EnsembleStore, of: FilterSettings
) -> Assimilated:
    space, mine = forecast.layout.space, Share(forecast.size, comm.size).of(comm.rank)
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
            {m: np.asarray(file["analysis_perturbation"][m]) for m in mine}.__getitem__,
            _read_widening(file, path, forecast.layout, of) if mine else {},
        )


def _read_widening(file: netCDF4.Dataset, path: Path, layout: Layout, of: FilterSettings) -> Fields:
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
    fields = (layout.fields[name] for name in layout.analysed)
    return {one.name: np.asarray(require(group, one.name, one, path)[:]) for one in fields}
