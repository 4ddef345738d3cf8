"""JEDI's IODA files: version 1 is flat, and versions 2 and 3 have groups."""

import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi.cf.names import words_of
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers import cf_attributes
from letkf_mpi.observations.readers.columns import find_roles, is_fill
from letkf_mpi.observations.readers.interface import (
    ERROR_UNITS,
    RawColumns,
    ReadRequest,
    SuppliedH,
    filled,
)
from letkf_mpi.observations.readers.netcdf_columns import CellReader, attribute, is_netcdf, opened
from letkf_mpi.observations.readers.vocabularies import vocabulary
from letkf_mpi.observations.table import Column, Labels, Status, as_labels, join
from letkf_mpi.stores.formats.dataset import writing
from letkf_mpi.text import is_gzip, read_bytes

Groups = dict[str, dict[str, netCDF4.Variable]]

# For each role, its names in MetaData and the units that go without saying.
_METADATA = {
    "lon": (("longitude",), ""),
    "lat": (("latitude",), ""),
    "time": (("dateTime", "datetime"), ""),
    "pressure": (("pressure", "air_pressure"), "Pa"),
    "height": (
        (
            "height",
            "altitude",
            "geopotentialHeight",
            "geometric_height",
            "height_above_mean_sea_level",
        ),
        "m",
    ),
    "depth": (("depth", "depthBelowWaterSurface", "ocean_depth"), "m"),
    "elevation": (("stationElevation", "station_elevation", "station_altitude"), "m"),
    "station": (("stationIdentification", "station_id"), ""),
}


def recognises(path: Path, head: bytes) -> bool:
    if not is_netcdf(head):
        return False
    with opened(path) as dataset:
        return "ObsValue" in _groups(dataset)


def count_rows(path: Path, request: ReadRequest) -> int:
    """The number of rows, which can be read in slices."""
    with opened(path) as dataset:
        return sum(_sizes(_groups(dataset)).values())


def read(path: Path, request: ReadRequest) -> RawColumns:
    """A row for each variable at each location, and in each channel."""
    with opened(path) as dataset:
        groups = _groups(dataset)
        if not (sizes := _sizes(groups)):
            raise InputError(f"{path}: the group ObsValue holds no observed variable")
        share, start, by_name = request.share(path, sum(sizes.values())), 0, {}
        for name, size in sizes.items():
            rows = by_name[name] = CellReader(
                path, groups["ObsValue"][name], fills=request.settings.own_fills
            )
            rows.cells = rows.cells[max(share.start - start, 0) : max(share.stop - start, 0)]
            start += size
        metadata = _metadata(groups)
        parts = [
            _columns(dataset, groups, metadata | _asked_for(groups, name, request), name, rows)
            for name, rows in by_name.items()
        ]
        columns = {
            key: join([part.get(key, np.full(len(part["value"]), np.nan)) for part in parts])
            for key in dict.fromkeys(key for part in parts for key in part)
        }
        units = {
            key: attribute(variable, "units") or _METADATA.get(key, ((), ""))[1]
            for key, variable in (metadata | _asked_for(groups, "", request)).items()
        }
        if (
            "time" in units
            and not units["time"].count("since")
            and "date_time" in dataset.ncattrs()
        ):
            units["time"] = _first_version_units(dataset, columns["time"])
        notes = {key: _notes(variable) for key, variable in metadata.items()}
        notes["error"] = _notes_on_errors(path, groups, sizes)
        hx = _hx(path, groups, by_name, request)
    roles = find_roles(columns, request.settings.columns)
    quantities = {name: vocabulary("ioda").quantity(name)[0] or _snake_case(name) for name in sizes}
    return RawColumns(
        str(path),
        columns,
        roles,
        units,
        notes=notes,
        hx=hx,
        quantities=quantities,
        good_flags=(0, 1, 2, 3),
        written_back=True,
        first=share.start,
    )


def write(source: Path, target: Path, results: dict[str, np.ndarray]) -> None:
    """The file again, with the groups that JEDI's own analyses add."""
    with opened(source) as dataset:
        sizes = _sizes(_groups(dataset))
    _add_results(source, target, sizes, filled(results, sum(sizes.values())))


def _groups(dataset: netCDF4.Dataset) -> Groups:
    groups = {name: dict(group.variables) for name, group in dataset.groups.items()}
    for key, variable in dataset.variables.items():
        name, _, group = key.partition("@")
        if group:
            groups.setdefault(group, {})[name] = variable
    return groups


def _metadata(groups: Groups) -> dict[str, netCDF4.Variable]:
    """By role where it has one, and otherwise under its own name."""
    metadata = dict(groups.get("MetaData", {}))
    for role, (names, _) in _METADATA.items():
        if name := next((name for name in names if name in metadata), None):
            metadata[role] = metadata.pop(name)
    if "pressure" in groups["ObsValue"]:  # where some converters put a sonde's levels
        metadata.setdefault("pressure", groups["ObsValue"]["pressure"])
    return metadata


def _notes(variable: netCDF4.Variable) -> str:
    """IODA's names have meanings of their own: its height is above sea level, unlike CF's."""
    return cf_attributes.notes_on(variable.__dict__ | {"standard_name": ""})


def _notes_on_errors(path: Path, groups: Groups, names: Iterable[str]) -> str:
    """The errors of all variables share a column, so they must all be variances, or none."""
    errors = groups.get("ObsError", {})
    said = {name: "variance" in words_of(_notes(errors[name])) for name in names if name in errors}
    if len(set(said.values())) > 1:
        raise InputError(
            f"{path}: only some of ObsError are described as variances, such as "
            f"{max(said, key=said.__getitem__)}; make them alike"
        )
    return _notes(errors[next(iter(said))]) if any(said.values()) else ""


def _sizes(groups: Groups) -> dict[str, int]:
    """The number of rows of each observed variable."""
    levels = _metadata(groups).get("pressure")
    return {
        name: int(variable.size)
        for name, variable in groups["ObsValue"].items()
        if variable is not levels and np.dtype(variable.dtype).kind in "fiu"
    }


def _asked_for(groups: Groups, name: str, request: ReadRequest) -> dict[str, netCDF4.Variable]:
    """What the settings name: this variable in another group, or any as Group/variable."""
    found = {}
    for key in *request.settings.select, *request.settings.columns.values():
        group, _, other = key.partition("/")
        places = (group, other or name), ("MetaData", key)
        for variable in (groups[g][n] for g, n in places if n in groups.get(g, {})):
            found[key] = variable
    return found


def _columns(
    dataset: netCDF4.Dataset,
    groups: Groups,
    metadata: dict[str, netCDF4.Variable],
    name: str,
    rows: CellReader,
) -> dict[str, Column]:
    observed = groups["ObsValue"][name]
    flags = groups.get("QualityMarker", {}) | groups.get("PreQC", {})
    own = {
        "value": observed,
        "error": groups.get("ObsError", {}).get(name),
        "flag": flags.get(name),
    }
    found = {key: rows.column(v) for key, v in (metadata | own).items() if v is not None}
    columns = {key: column for key, column in found.items() if column is not None}
    columns["units"] = Labels.full(rows.count, attribute(observed, "units"))
    said = "" if own["error"] is None else attribute(own["error"], "units")
    if said not in ("", "unitless", attribute(observed, "units")):
        columns[ERROR_UNITS] = Labels.full(rows.count, said)
    columns["variable"] = Labels.full(rows.count, name)
    for dimension in {"Channel", "nchans"} & rows.sizes.keys() & dataset.variables.keys():
        if (numbers := rows.column(dataset[dimension])) is not None:
            channels = as_labels(numbers)
            columns["variable"] = channels.rename(f"{name}_{n}" for n in channels.names)
    return columns


def _first_version_units(dataset: netCDF4.Dataset, times: Column) -> str:
    """The earliest files count hours from the attribute date_time, which is YYYYMMDDHH."""
    match = re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\d\d)", str(dataset.date_time))
    if isinstance(times, Labels) or not match:
        return ""
    return "hours since {}-{}-{} {}:00:00".format(*match.groups())


def _hx(
    path: Path, groups: Groups, by_name: dict[str, CellReader], request: ReadRequest
) -> SuppliedH | None:
    """JEDI's ensemble observer stores member n in the group hofx0_n."""
    numbered = {int(key[6:]): groups[key] for key in groups if re.fullmatch(r"hofx0_\d+", key)}
    if not request.wants_hx(path, len(numbered)):
        return None
    count = sum(rows.count for rows in by_name.values())
    hx, given = np.empty((len(request.members), count)), np.zeros(count, bool)
    for member, number in enumerate(sorted(numbered)):
        parts = []
        for name, rows in by_name.items():
            variable = numbered[number].get(name)
            column = None if variable is None else rows.column(variable)
            parts.append(column if isinstance(column, np.ndarray) else np.full(rows.count, np.nan))
        values = np.concatenate(parts)
        values[is_fill(values, request.settings.missing)] = np.nan
        hx[np.equal(request.members, member)] = values
        given |= ~np.isnan(values)
    return SuppliedH(hx, given)


def _snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


# The codes of UFO's QCflags.h; any other status is its "H(x) failed".
_QC = {
    Status.ASSIMILATED: 0,
    Status.MONITORED: 1,
    Status.MISSING_VALUE: 10,
    Status.INVALID_ERROR: 10,
    Status.INPUT_FLAG: 11,
    Status.OUT_OF_RANGE: 12,
    Status.OUTSIDE_GRID: 13,
    Status.OUTSIDE_WINDOW: 13,
    Status.DUPLICATE: 16,
    Status.THINNED: 16,
    Status.SUPEROBBED: 16,
    Status.BACKGROUND_CHECK: 19,
}
_H_FAILED = 15


Addition = tuple[str, str, np.ndarray]
"""A group, a variable's name in it, and its values, flattened and as they are stored."""


def _add_results(
    source: Path, target: Path, sizes: dict[str, int], results: dict[str, np.ndarray]
) -> None:
    """`sizes` has the rows of each observed variable, in the order of `results`."""
    with writing(target):
        if is_gzip(source):
            target.write_bytes(read_bytes(source))
        else:
            shutil.copyfile(source, target)
        with target.open("rb") as file:
            add = _add_to_classic if file.read(3) == b"CDF" else _add_to_hdf5
        add(target, _additions(sizes, results))


def _additions(sizes: dict[str, int], results: dict[str, np.ndarray]) -> Iterator[Addition]:
    reals = {
        "hofx": results["background_mean"],
        "ombg": results["value"] - results["background_mean"],
        "oman": results["value"] - results["analysis_mean"],
        "BackgroundSpread": results["background_spread"],
        "AnalysisSpread": results["analysis_spread"],
        "EffectiveError": results["error"],
    }
    fill = netCDF4.default_fillvals["f4"]
    groups = {group: np.where(np.isnan(v), fill, v).astype("f4") for group, v in reals.items()}
    codes = np.array([_QC.get(status, _H_FAILED) for status in Status], "i4")
    groups["EffectiveQC"] = codes[results["status"]]
    for group, values in groups.items():
        for name, part in zip(sizes, np.split(values, np.cumsum(list(sizes.values()))[:-1])):
            yield group, name, part


def _fill(values: np.ndarray) -> np.ndarray:
    return np.array([netCDF4.default_fillvals[values.dtype.str[1:]]], values.dtype)


def _add_to_hdf5(path: Path, additions: Iterator[Addition]) -> None:
    """JEDI writes plain HDF5, which the NetCDF library reads but cannot append to."""
    import h5py

    with h5py.File(path, "r+") as file:
        grouped = "ObsValue" in file
        for group, name, values in additions:
            key, like = (f"{g}/{name}" if grouped else f"{name}@{g}" for g in (group, "ObsValue"))
            if grouped and group not in file:
                file.create_group(group, track_order=True)
            if key in file:  # from an earlier analysis
                for axis in file[key].dims:
                    for scale in axis.values():
                        axis.detach_scale(scale)
                del file[key]
            observed, fill = file[like], _fill(values)
            added = file.create_dataset(
                key, data=values.reshape(observed.shape), fillvalue=fill[0], track_order=True
            )
            added.attrs["_FillValue"] = fill
            if values.dtype.kind == "f" and "units" in observed.attrs:
                stored = observed.attrs.get_id("units").dtype
                added.attrs.create("units", observed.attrs["units"], dtype=stored)
            for axis, own in zip(added.dims, observed.dims):
                for scale in own.values():
                    axis.attach_scale(scale)


def _add_to_classic(path: Path, additions: Iterator[Addition]) -> None:
    with netCDF4.Dataset(path, "a") as file:
        for group, name, values in additions:
            key, observed, fill = f"{name}@{group}", file[f"{name}@ObsValue"], _fill(values)[0]
            if key not in file.variables:
                file.createVariable(key, values.dtype, observed.dimensions, fill_value=fill)
            if values.dtype.kind == "f" and "units" in observed.ncattrs():
                file[key].units = observed.units
            file[key][...] = np.ma.masked_equal(values, fill).reshape(observed.shape)
