"""Results in an IODA file, as JEDI's own analyses add them."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi.observations.table import Status
from letkf_mpi.stores.netcdf.files import writing
from letkf_mpi.text import is_gzip, read_bytes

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


def write(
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
