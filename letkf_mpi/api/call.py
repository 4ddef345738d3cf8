"""One analysis of an xarray ensemble: whole, or spread over the ranks of a model."""

import os
import zlib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import msgspec
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from letkf_mpi.analysis.consistency import check_settings
from letkf_mpi.analysis.span import check_window, window_of
from letkf_mpi.analysis.task import Result
from letkf_mpi.api.arrays import Variables, variables_of
from letkf_mpi.api.members import HeldEnsemble, HeldWriter, Members, find_members
from letkf_mpi.api.regions import Decomposition
from letkf_mpi.api.results import Analysis, observations_of
from letkf_mpi.api.settings import Call, is_path, parse
from letkf_mpi.ensemble import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.extensions import chain
from letkf_mpi.observations.reading.sets import read_observations
from letkf_mpi.observations.table import Table
from letkf_mpi.parallel.team import Team

Observations: TypeAlias = (
    pd.DataFrame | xr.Dataset | Mapping[str, ArrayLike] | str | os.PathLike[str]
)
Section = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


def analyze(
    background: xr.Dataset,
    table: Observations | Sequence[Observations],
    /,
    *,
    after: Analysis | None = None,
    **settings: Section,
) -> Analysis:
    """Assimilate observations into an ensemble. MPI is not used, and no input is changed.

        result = analyze(background, table, localization={"horizontal_km": 500})

    `background` has a member dimension. `table` has the columns of an observation table, or is the
    path of a file in any format, or is a list of those. Each of `settings` is a section of the
    config. `after` is the last analysis of a cycle, whose estimates carry on.

    Raises `InputError` for input that is refused.
    """
    return analyze_part(background, table, None, {}, after=after, **settings)


def analyze_part(
    part: xr.Dataset,
    table: Observations | Sequence[Observations],
    communicator: Any,
    region: Mapping[str, slice | ArrayLike],
    /,
    *,
    after: Analysis | None = None,
    **settings: Section,
) -> Analysis:
    """`analyze`, for an ensemble that is spread over the ranks of an mpi4py communicator.

    Every rank calls it with the same table and settings, and with `part = whole.isel(region)`.
    It gets that part of the analysis. An exception on one rank is raised on all.
    """
    team = Team(communicator)
    with team.guard():
        if not isinstance(part, xr.Dataset):
            raise InputError(
                f"the ensemble must be an xarray Dataset, not a {type(part).__name__}; "
                "make one with .to_dataset() or xarray.concat(members, 'member')"
            )
        tables = list(table) if isinstance(table, list | tuple) else [table]
        variables = variables_of(part)
        call, along = _settle(part, variables, tables, settings)
        _agree(team, "settings", call)
        _agree(team, "variables", [(name, v.dims, v.dtype) for name, v in variables.items()])
        pieces = Decomposition(team, variables, region, along)
        result, writer = _analyze(team, pieces, tables, call, after)
        analysed = {
            name: part.variables[name].copy(data=pieces.to_part(name, writer.held))
            for name in call.ensemble.variables
        }
        observations = observations_of(result, wanted=team.rank == 0)
        if isinstance(table, pd.DataFrame) and team.rank == 0:
            observations.index = table.index
        clipped = dict(sum(team.gather(writer.clipped), Counter(result.clipped)))
        ensemble = part.assign(analysed)
        return Analysis(ensemble, observations, clipped, result.estimates, _cycle(after))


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
    team: Team,
    pieces: Decomposition,
    tables: list[Observations],
    call: Call,
    after: Analysis | None,
) -> tuple[Result, HeldWriter]:
    size, members = pieces.share.count, Members(pieces.to_members())
    background = HeldEnsemble.of(team, members, size, call.ensemble)
    check_settings(call, background.layout, size)

    def layout_with(observed: Collection[str]) -> Layout:
        nonlocal background
        _agree(team, "observations", list(observed))
        if not set(observed) <= background.layout.fields.keys():
            background = HeldEnsemble.of(team, members, size, call.ensemble, observed)
        return background.layout

    frames = {number: table for number, table in enumerate(tables) if not is_path(table)}
    calendar, mine = background.layout.calendar, list(members.held)
    table = read_observations(
        call.observations, layout_with, background.time, mine, size, calendar, frames
    )
    _agree(team, "observations", _checksums(table))
    window = window_of(background, team.once(lambda: background.times), call.window)
    check_window(window, table, calendar)
    writer, estimates = HeldWriter(background, members), after.estimates if after else {}
    options: dict[str, Any] = {"window": window, "cycle": _cycle(after), "estimates": estimates}
    return chain.analyze(team, background, table, writer, call, **options), writer


def _checksums(table: Table) -> list[int]:
    columns = table.x, table.y, table.level, table.time, table.value, table.error, table.status
    return [zlib.crc32(column.tobytes()) for column in (*columns, table.variable.codes)]


def _agree(team: Team, what: str, summary: object) -> None:
    summaries = team.gather(repr(summary))
    for rank, other in enumerate(summaries):
        if other != summaries[0]:
            raise InputError(f"ranks 0 and {rank} have different {what}; give every rank the same")
