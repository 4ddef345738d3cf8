"""One analysis of an xarray ensemble: whole, or spread over the ranks of a model."""

from __future__ import annotations  # so that help() shows the types by their short names

import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import Any

import msgspec
import pandas as pd
import xarray as xr

from letkf_mpi import notices
from letkf_mpi.analysis.checks.consistency import check_settings
from letkf_mpi.analysis.task import DeterministicRun, Result
from letkf_mpi.analysis.window import Window, check_window, times_matter, window_of
from letkf_mpi.api.arguments import (
    Observations,
    Region,
    Section,
    Tables,
    check_arguments,
    check_communicator,
    checked,
)
from letkf_mpi.api.arrays import Variables, variables_of
from letkf_mpi.api.control import analysed_control, as_one_member, control_run, split_control
from letkf_mpi.api.members import RegionStore, RegionWriter, find_members
from letkf_mpi.api.regions import Decomposition
from letkf_mpi.api.results import Analysis, observations_of
from letkf_mpi.api.settings import Call, is_path, parse
from letkf_mpi.errors import InputError
from letkf_mpi.extensions import chain
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.schema.times import TimeContext
from letkf_mpi.observations.slices import cut
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.variables import STALE_WHEN_WRITTEN


@checked
def analyze(
    background: xr.Dataset,
    table: Tables,
    *,
    after: Analysis | None = None,
    **settings: Section,
) -> Analysis:
    """Assimilate observations into an ensemble. MPI is not used, and no input is changed.

    >>> import numpy as np, xarray as xr, letkf_mpi
    >>> t = np.random.default_rng(0).normal(280, 2, (20, 19, 36))
    >>> grid = {"lat": np.linspace(-90, 90, 19), "lon": np.arange(0, 360, 10)}
    >>> background = xr.Dataset({"t": (("member", "lat", "lon"), t)}, grid)
    >>> table = {"variable": "t", "lon": [10], "lat": [50], "value": [283], "error": 1.0}
    >>> result = letkf_mpi.analyze(background, table, localization={"horizontal_km": 2000})
    >>> increment = (result.ensemble - background).mean("member")
    >>> list(result.observations.status)
    ['assimilated']

    Parameters
    ----------
    background : xarray.Dataset
        The ensemble, with a member dimension: `xarray.concat(members, "member")`. Its grid, levels
        and time are found from its coordinates. Every floating-point field is analysed.
    table : DataFrame, Dataset, dict of columns, path of a file, or a list of those
        The observations, one to a row. In a dict, one value may stand for a whole column.

        variable    the model variable that is observed
        lon, lat    in degrees; or x, y, on an x/y grid
        level       for a variable with levels, in their units; or pressure, height or depth
        value       in the variable's units, unless there is a column `units`
        error       a standard deviation, in the units of the value
        time        optional: without it, the time of the analysis
        use         optional: "assimilate", or "monitor" to compare and no more
        type, station    optional labels

        A Dataset may add hx(obs, member), each member's own value of each observation.
    after : Analysis, optional
        The last analysis of a cycle, whose adaptive inflation, errors and biases carry on.
    **settings : dict
        Each is a section of the config; docs/config.md has them all. Only a radius is required.

        localization
            horizontal_km     the distance at which an observation's weight is zero; inf for none
            horizontal        the same on an x/y grid, in its units
            vertical          likewise: in ln(p) on pressure levels, else in the levels' units
            taper             "gaspari-cohn" (the default), "gaussian" or "boxcar"
            types             radii by type: {"sonde": {"horizontal_km": 800}}
        inflation
            multiplicative    the factor on the background covariance; 1 by default
            rtps, rtpp        relaxation to the prior spread or perturbations, from 0 to 1
            adaptive          "omb2", "amb-omb" or "local", to estimate the factor
        ensemble
            variables         the names to analyse, if not all
            member_dimension  its name, if that is not recognised
        observations          (one dict for all tables, or a list with one for each)
            columns           your own names for the columns: {"value": "temp"}
            variable, error, units    for rows that give none
        quality
            background_check  reject a departure beyond this many times its expected size
        variables             by analysed variable, its bounds: {"q": {"min": 0}}
        control               {"background": dataset}: a run to update by the ensemble's gain
            recentre          whether to move the ensemble's mean to its analysis
        analysis
            method            "letkf" (the default), or another filter such as "ensrf"
            threads           for the local solves; 1 by default

    Returns
    -------
    Analysis
        `ensemble` is the background with its analysed values. `observations` is a DataFrame of
        the rows, with each one's `status`, `background_mean`, `analysis_mean` and spreads.

    Raises
    ------
    InputError
        For input that is refused. A row that cannot be used is not refused: see its `status`.
    """
    return analyze_part(background, table, None, {}, after=after, **settings)


@checked
def analyze_part(
    part: xr.Dataset,
    table: Tables,
    communicator: Any,
    region: Region,
    *,
    after: Analysis | None = None,
    **settings: Section,
) -> Analysis:
    """`analyze`, for an ensemble that is spread over the ranks of an MPI communicator.

    Every rank calls it with the same table and settings, and gets its own part of the analysis.
    Only the first gets the rows of `observations`. An exception on one rank is raised on all.

    Parameters
    ----------
    part : xarray.Dataset
        What `whole.isel(region)` would be, if the whole ensemble were on one rank.
    communicator : mpi4py.MPI.Comm
        The ranks that hold the parts.
    region : dict
        By dimension, the slice or the indices of this part: {"y": slice(j0, j1)}. A dimension
        that is left out is whole on every rank. Regions must cover the whole, and may overlap.
    table, after, **settings
        As for `analyze`.
    """
    check_communicator(communicator)
    comm = Communicator(communicator)
    with comm.guard():
        check_arguments(part, table, region, after)
        tables = list(table) if isinstance(table, list | tuple) else [table]
        variables = variables_of(part)
        control, settings = split_control(settings)
        call, along = _settle(part, variables, tables, settings)
        _agree(comm, "settings", call)
        _agree(comm, "variables", [(name, v.dims, v.dtype) for name, v in variables.items()])
        parts = Decomposition(comm, variables, region, along)
        run = None
        if control is not None:
            run = partial(control_run, comm, as_one_member(control, part, along), region)
        result, writer = _analyze(comm, parts, part.attrs, tables, call, after, run)
        analysed = {
            name: part.variables[name].copy(data=writer.variables[name].data)
            for name in call.ensemble.variables
        }
        for variable, stale in product(analysed.values(), STALE_WHEN_WRITTEN):
            variable.attrs.pop(stale, None)
        observations = observations_of(result)
        if isinstance(table, pd.DataFrame) and comm.rank == 0:
            observations.index = table.index
        clipped = dict(sum(comm.allgather(writer.clipped), Counter(result.clipped)))
        ensemble = part.assign(analysed)
        control = analysed_control(control, result, along)
        estimates = {  # a large one may be mapped, for a node's ranks to share
            name: one if one.flags.writeable else one.copy()
            for name, one in result.estimates.items()
        }
        return Analysis(ensemble, observations, clipped, estimates, _cycle(after), control)


def _cycle(after: Analysis | None) -> int:
    return after.cycle + 1 if after else 0


def _settle(
    part: xr.Dataset, variables: Variables, tables: list[Observations], sections: Mapping[str, Any]
) -> tuple[Call, str]:
    """The settings, with the defaults that depend on the ensemble; and its member dimension."""
    given = parse(sections, tables, ["*"]).ensemble
    along = find_members(variables, given.member_dimension)
    own = [name for name, variable in variables.items() if along in variable.dims]
    fields = [name for name in own if name in part.data_vars and _is_field(variables[name])]
    if not fields and given.variables == ("*",):
        raise InputError(
            f"the ensemble has no floating-point field along {along} to analyse; "
            "convert its fields with .astype(float)"
        )
    call = parse(sections, tables, fields)
    for name in call.ensemble.variables:
        if name in variables and name not in own:
            raise InputError(
                f"{name} has no dimension {along}, so cannot be analysed; leave it out"
            )
    ensemble = msgspec.structs.replace(call.ensemble, member_dimension=along)
    return msgspec.structs.replace(call, ensemble=ensemble), along


def _is_field(variable: xr.Variable) -> bool:
    real = variable.dtype.kind == "f" or "scale_factor" in variable.attrs
    return real and variable.ndim > 1 and "calendar" not in variable.attrs


def _analyze(
    comm: Communicator,
    parts: Decomposition,
    attributes: Mapping[Any, Any],
    tables: list[Observations],
    call: Call,
    after: Analysis | None,
    control: Callable[[RegionStore, Call, Window], DeterministicRun] | None,
) -> tuple[Result, RegionWriter]:
    with notices.strict(call.analysis.strict):
        background = RegionStore.of(parts, attributes, call.ensemble)
        size = background.size
        check_settings(call, background.layout, size)
        frames = {number: table for number, table in enumerate(tables) if not is_path(table)}
        calendar, time = background.layout.calendar, background.time
        times = background.times
        context = TimeContext(time, calendar, times_matter(times, call.window, call.localization))
        # Every rank was given the frames whole: each converts them alone, and they must agree.
        files = ObservationFiles(
            call.observations, context, range(size), size, frames, None if frames else comm
        )
        _agree(comm, "observations", files.fields.needs)
        while names := files.fields.missing(background.layout):
            background = RegionStore.of(parts, attributes, call.ensemble, names)
        table = files.to_table(background.layout)
        if frames:
            _agree(comm, "observations", _checksums(table))
            table = cut(comm, table)
        window = window_of(background, times, call.window)
        check_window(comm, window, table, calendar)
        window.check_periods(comm, background, table)
    writer, estimates = background.writer(), after.estimates if after else {}
    options: dict[str, Any] = {"window": window, "cycle": _cycle(after), "estimates": estimates}
    if control:
        options["deterministic"] = {"control": control(background, call, window)}
    return chain.analyze(comm, background, table, writer, call, **options), writer


def _checksums(table: ObservationTable) -> list[int]:
    columns = table.x, table.y, table.level, table.time, table.value, table.error, table.status
    return [zlib.crc32(column.tobytes()) for column in (*columns, table.variable.codes)]


def _agree(comm: Communicator, what: str, summary: object) -> None:
    summaries = comm.allgather(repr(summary))
    for rank, other in enumerate(summaries):
        if other != summaries[0]:
            raise InputError(f"ranks 0 and {rank} have different {what}; give every rank the same")
