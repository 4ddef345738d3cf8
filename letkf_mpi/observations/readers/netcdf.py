"""NetCDF tables; CF files of points, time series, profiles or trajectories; grids and swaths."""

from collections import defaultdict
from itertools import takewhile
from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi import notices
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers import cf_attributes
from letkf_mpi.observations.readers.columns import find_roles, is_fill, listed
from letkf_mpi.observations.readers.interface import NoValue, RawColumns, ReadRequest, SuppliedH
from letkf_mpi.observations.readers.netcdf_columns import (
    CellReader,
    attribute,
    attributes_of,
    is_netcdf,
    is_stored_as,
    opened,
    step_of,
    variables_in,
)
from letkf_mpi.observations.settings import USUAL_FILLS, Role

_SLAB = 2**22
_POSITION = ("lon", "lat", "x", "y")
_DESCRIBING = (
    *_POSITION,
    *cf_attributes.VERTICAL,
    "top",
    "time",
    "time_offset",
    "variable",
    "type",
)


def recognises(path: Path, head: bytes) -> bool:
    return is_netcdf(head)


def count_rows(path: Path, request: ReadRequest) -> int:
    """The number of rows, if they can be read in slices."""
    with opened(path) as dataset:
        rows, variables, roles = _survey(path, dataset, request)
        return 0 if _is_image(variables, rows, roles) else rows.count


def read(path: Path, request: ReadRequest) -> RawColumns:
    with opened(path) as dataset:
        rows, variables, roles = _survey(path, dataset, request)
        value = variables[roles["value"]]
        _check_described(path, variables, rows, roles, request)
        first = 0
        if _is_image(variables, rows, roles):
            rows.keep_filled(
                lambda values: is_fill(values, request.settings.missing, step_of(value))
            )
            if empty := value.size - rows.count:
                notices.note(
                    "empty_cells_left_out",
                    "{source}: {count} cells of {column} are empty, and are left out",
                    source=path,
                    count=empty,
                    column=value.name,
                )
        else:
            rows.cells = request.share(path, rows.count)
            first = rows.cells.start
        read = {name: rows.column(variable) for name, variable in variables.items()}
        columns = {name: column for name, column in read.items() if column is not None}
        roles = {role: name for role, name in roles.items() if name in columns}
        for role, name in roles.items():
            if role in ("variable", "type", "use"):
                columns[name] = cf_attributes.spelt_out(columns[name], variables[name])
        if isinstance(values := columns.get(roles.get("value", "")), np.ndarray):
            _warn_of_stored_fill(path, value, values, request)
        flag = variables.get(roles.get("flag", ""))
        periods = {}
        if "time" in roles and "period" not in {*roles, *request.settings.columns}:
            periods = cf_attributes.periods_of(variables[roles["time"]], value, rows)
        return RawColumns(
            str(path),
            columns | periods,
            roles | {"period": "period"} if periods else roles,
            units={name: attribute(variables[name], "units") for name in columns}
            | dict.fromkeys(periods, "s"),
            cell_methods=attribute(value, "cell_methods"),
            calendars={name: attribute(variables[name], "calendar").lower() for name in columns},
            notes={
                name: cf_attributes.notes_on(attributes_of(variables[name])) for name in columns
            },
            steps={name: step_of(variables[name]) for name in columns},
            meanings={name: cf_attributes.meanings_of(variables[name]) for name in columns},
            moments=cf_attributes.moments_of(dataset),
            zone=cf_attributes.zone_of(dataset.__dict__),
            hx=_hx(path, dataset.variables.get("hx"), rows, request),
            quantities={"": quantity} if (quantity := cf_attributes.quantity_of(value)) else {},
            good_flags=None if flag is None else cf_attributes.good_flags(flag, value.name),
            blank_time_is_now="letkf_format_version" in dataset.ncattrs(),
            first=first,
        )


def _warn_of_stored_fill(
    path: Path, value: netCDF4.Variable, values: np.ndarray, request: ReadRequest
) -> None:
    """Collective. Among packed integers -999 is an ordinary one, unless it is the least."""
    if step_of(value) in (0, 1):
        return
    least = min(request.comm.allgather(np.fmin.reduce(values, initial=np.inf)))
    for fill in USUAL_FILLS:
        if is_stored_as(value, np.array([least]), [fill])[0]:
            notices.warn(
                "packed_fill_value",
                "{source}: the least of {column} is stored as {fill:g}, and is unpacked to "
                "{least:g}; if that is a fill value, list it in `missing`",
                source=path,
                column=value.name,
                fill=fill,
                least=least,
            )


def _survey(
    path: Path, dataset: netCDF4.Dataset, request: ReadRequest
) -> tuple[CellReader, cf_attributes.Variables, dict[str, str]]:
    """The rows, the variables that are their columns, and what those mean."""
    chosen = request.settings.columns
    every = _variables_by_name(path, dataset, request)
    value = find_roles(every, chosen)["value"]
    rows = CellReader(path, every[value], every.values(), request.settings.own_fills)
    # A single time or place may have a dimension of its own; a single level may be another's.
    single = {name: v for name, v in every.items() if rows.is_single(v) or name == value}
    wanted = {
        name
        for role, name in cf_attributes.roles_of(single, chosen).items()
        if role not in cf_attributes.VERTICAL
    }
    wanted |= {*chosen.values(), *attribute(every[value], "coordinates").split()}
    wanted |= {name for name, v in single.items() if " since " in attribute(v, "units")}
    variables = {n: v for n, v in every.items() if rows.covers(v) or (n in single and n in wanted)}
    roles = cf_attributes.roles_of(variables, chosen)
    if (bare := _undescribed(variables, rows, roles)) and not roles.keys() & set(
        cf_attributes.VERTICAL
    ):
        spare = {name: v for name, v in variables.items() if name not in roles.values()}
        levels = [
            n
            for n, v in spare.items()
            if cf_attributes.is_pressure(v) and bare[0] in rows.dimensions(v)
        ]
        if len(levels) == 1 and "pressure" not in chosen:
            roles["pressure"] = levels[0]
    return rows, variables, roles


def _variables_by_name(
    path: Path, dataset: netCDF4.Dataset, request: ReadRequest
) -> dict[str, netCDF4.Variable]:
    """The value and all that may describe it. Of namesakes in several groups, the one nearest to
    the value has the plain name; any that the settings give by its path goes by that."""
    chosen = request.settings.columns
    asked = {name.lstrip("/"): name for name in (*chosen.values(), *request.settings.select)}
    every = {asked.get(key, key): v for key, v in variables_in(dataset).items() if key != "hx"}
    root = {key: v for key, v in every.items() if "/" not in key or key in asked.values()}
    roles = find_roles(root, chosen)
    if "value" in roles and (roles.keys() & set(_POSITION) or len(root) == len(every)):
        return root
    only: dict[Role, str] = {role: name for role, name in chosen.items() if role == "value"}
    values = [key for key, v in every.items() if "value" in find_roles([v.name], only)]
    if len(values := [roles["value"]] if "value" in roles else values) != 1:
        wanted = chosen.get("value", "value")
        raise NoValue(
            f"{path}: there {'are several of' if values else 'is no'} `{wanted}` among the "
            f"variables {listed(values or every, 100)}; name the observed one with "
            '`columns.value = "NAME"`'
        )
    home = every[values[0]].group().path.split("/")

    def distance(key: str) -> tuple[int, int]:
        """The steps up from the value's group, and then down."""
        groups = every[key].group().path.rstrip("/").split("/")
        shared = len(list(takewhile(bool, map(str.__eq__, home, groups))))
        return len(home) - shared, len(groups) - shared

    namesakes = defaultdict(list)
    for key in sorted(every, key=distance):
        namesakes[every[key].name].append(key)
    plain = {
        first: name
        for name, (first, *others) in namesakes.items()
        if first not in asked.values() and (not others or distance(first) < distance(others[0]))
    }
    return {
        plain.get(key, key): v for key, v in every.items() if key in plain or key in asked.values()
    }


def _undescribed(
    variables: cf_attributes.Variables, rows: CellReader, roles: dict[str, str]
) -> list[str]:
    """The value's dimensions along which neither place, level nor time is known to change."""
    describing = [variables[roles[role]] for role in _DESCRIBING if role in roles]
    describing += [v for v in variables.values() if " since " in attribute(v, "units")]
    described = {name for variable in describing for name in rows.varies_along(variable)}
    described |= {name for name in rows.sizes if "time" in name.lower()}
    return [name for name, size in rows.sizes.items() if size > 1 and name not in described]


def _check_described(
    path: Path,
    variables: cf_attributes.Variables,
    rows: CellReader,
    roles: dict[str, str],
    request: ReadRequest,
) -> None:
    value, placed = variables[roles["value"]], roles.keys() & set(_POSITION)
    bare = _undescribed(variables, rows, roles)
    if not (bare and placed):
        return
    if {"range", "azimuth"} <= value.group().variables.keys():
        raise InputError(
            f"{path}: {value.name} is a radar or lidar sweep, and its position is the antenna's; "
            "give each gate its own lon, lat and height, as Py-ART or xradar can"
        )
    ignored = {role for role, name in request.settings.columns.items() if not name}
    if len(rows.sizes) > 1 and ignored.isdisjoint(_DESCRIBING):
        along = [
            n for n, v in variables.items() if bare[0] in rows.dimensions(v) and v is not value
        ]
        raise InputError(
            f"{path}: {value.name} varies along {bare[0]}, but no position, level or time does, so "
            "they do not describe its values; name what does with `columns.level`, `columns.time` "
            f"or `columns.type`, among {', '.join(along[:20]) or 'new variables'}"
        )


def _is_image(variables: cf_attributes.Variables, rows: CellReader, roles: dict[str, str]) -> bool:
    """Whether positions run along two dimensions, as in a grid or a swath."""
    positions = [variables[roles[role]] for role in _POSITION if role in roles]
    along = {name for variable in positions for name in rows.varies_along(variable)}
    return len(along) > 1 and np.dtype(variables[roles["value"]].dtype).kind in "fiu"


def _hx(
    path: Path, hx: netCDF4.Variable | None, rows: CellReader, request: ReadRequest
) -> SuppliedH | None:
    """Read in slabs, so that no rank holds all of observations x members."""
    if hx is None:
        return None
    along = [name in rows.sizes for name in hx.dimensions]
    if sorted(along) != [False, True] or len(rows.sizes) != 1:
        raise InputError(f"{path}: hx has dimensions {hx.dimensions}; it needs (obs, member)")
    size = hx.shape[along.index(False)]
    if not request.wants_hx(path, size):
        return None
    values, given = np.empty((len(request.members), rows.count)), np.empty(rows.count, bool)
    for start in range(0, rows.count, _SLAB // size):
        part = slice(start, start + _SLAB // size)
        cells = slice(rows.cells[part][0], rows.cells[part][-1] + 1)
        slab = np.ma.filled((hx[cells].T if along[0] else hx[:, cells]).astype(float), np.nan)
        values[:, part], given[part] = request.pick(slab)
    return SuppliedH(values, given)
