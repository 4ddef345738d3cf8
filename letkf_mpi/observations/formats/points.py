"""NetCDF tables, and CF files of points, time series, profiles or trajectories."""

from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.observations.formats.netcdf import Rows, attribute, flat, numbers, opened
from letkf_mpi.observations.sheet import Request, Sheet, Supplied, find_roles
from letkf_mpi.observations.table import Column, Labels, as_labels

_STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "time": "time",
    "air_pressure": "pressure",
    "sea_water_pressure": "pressure",
    "altitude": "height",
    "depth": "depth",
}
_SLAB = 2**22


def read(path: Path, request: Request) -> Sheet:
    with opened(path) as dataset:
        variables = dict(dataset.variables)
        hx = variables.pop("hx", None)
        chosen = request.settings.columns
        value = find_roles(variables, chosen).get("value")
        if value is None:
            raise InputError(
                f"{path}: there is no `{chosen.get('value', 'value')}` among the variables "
                f'{", ".join(variables)}; name the observed one with `columns.value = "NAME"`'
            )
        rows = Rows(path, variables[value])
        columns = {name: rows.column(variable) for name, variable in variables.items()}
        found = {name: column for name, column in columns.items() if column is not None}
        found |= _ragged(path, variables, rows)
        roles = find_roles(found, chosen)
        for name in found:
            role = _STANDARD_NAMES.get(attribute(variables[name], "standard_name"))
            if role and role not in chosen and name not in roles.values():
                roles.setdefault(role, name)
        for name in filter(None, map(roles.get, ("variable", "type", "use"))):
            found[name] = _spelt_out(found[name], variables[name])
        units = {name: attribute(variables[name], "units") for name in found}
        calendar = attribute(variables[roles["time"]], "calendar") if "time" in roles else ""
        supplied = None if hx is None else _hx(path, hx, rows, request)
        return Sheet(str(path), found, roles, units, calendar.lower() or "standard", hx=supplied)


def _spelt_out(column: Column, variable: netCDF4.Variable) -> Column:
    """A CF flag variable as its meanings."""
    if isinstance(column, Labels) or "flag_values" not in variable.ncattrs():
        return column
    codes = as_labels(np.ravel(variable.flag_values)).strings()
    meanings = dict(zip(codes, attribute(variable, "flag_meanings").split()))
    labels = as_labels(column)
    return labels.rename(meanings.get(name, name) for name in labels.names)


def _ragged(path: Path, variables: dict[str, netCDF4.Variable], rows: Rows) -> dict[str, Column]:
    """The variables of the stations or profiles, in CF's two ragged layouts."""
    columns = {}
    for link in variables.values():
        if (attribute(link, "sample_dimension"),) == tuple(rows.sizes) and link.ndim == 1:
            counts = np.nan_to_num(numbers(link))
            sound = counts.sum() == rows.count and (counts >= 0).all()
            index = np.repeat(np.arange(len(counts)), counts.astype(int)) if sound else None
            dimension = link.dimensions[0]
        elif attribute(link, "instance_dimension") and link.dimensions == tuple(rows.sizes):
            index, dimension = numbers(link), attribute(link, "instance_dimension")
        else:
            continue
        for name, variable in variables.items():
            if rows.dimensions(variable) == (dimension,) and variable is not link:
                if index is None or not ((index >= 0) & (index < len(variable))).all():
                    raise InputError(f"{path}: {link.name} does not fit the dimensions it links")
                if (column := flat(variable, 1)) is not None:
                    columns[name] = column[index.astype(int)]
    return columns


def _hx(path: Path, hx: netCDF4.Variable, rows: Rows, request: Request) -> Supplied | None:
    """Read in slabs, so that no rank holds all of observations x members."""
    along = [name in rows.sizes for name in hx.dimensions]
    if sorted(along) != [False, True] or len(rows.sizes) != 1:
        raise InputError(f"{path}: hx has dimensions {hx.dimensions}; it needs (obs, member)")
    size = hx.shape[along.index(False)]
    if not request.wants_hx(path, size):
        return None
    values, given = np.empty((len(request.members), rows.count)), np.empty(rows.count, bool)
    for start in range(0, rows.count, _SLAB // size):
        part = slice(start, start + _SLAB // size)
        slab = np.ma.filled((hx[part].T if along[0] else hx[:, part]).astype(float), np.nan)
        values[:, part], given[part] = request.pick(slab)
    return Supplied(values, given)
