"""What a user does with restart files, and the analysis that should come of it."""

import shutil

import netCDF4
import numpy as np

from literal import gaspari_cohn, letkf
from netcdf.samples import write
from real_grids import analyze_here

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
LON, LAT = np.arange(6.0), np.arange(5.0)
AXES = {"lon": ("lon", LON, EAST), "lat": ("lat", LAT, NORTH)}
FLAT = np.zeros((5, 6))
SHIFTS = -1.0, 0.0, 1.0
"""Members that differ by these have a variance of 1, so an observation with an error of 1 moves
the mean half way to it."""


def copy(shared, pattern, folder):
    found = sorted((shared / "data/restarts").glob(pattern))
    return [shutil.copyfile(path, folder / path.name) for path in found]


def values(paths, name):
    """As stored, with the files first."""

    def one(path):
        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            return file[name][...]

    return np.array([one(path) for path in paths])


def written(paths):
    return [path.parent / "analysis/members" / path.name for path in paths]


def members(folder, variables, shifts=SHIFTS, **attributes):
    """`variables` gives a member's, from its shift."""
    paths = [write(folder / f"m{k}.nc", variables(shift)) for k, shift in enumerate(shifts)]
    for path in paths:
        with netCDF4.Dataset(path, "r+") as file:
            file.setncatts(attributes)
    return paths


def observe(folder, rows, header="lon,lat,level"):
    lines = [f"variable,{header},value,error", *(",".join(map(str, row)) for row in rows)]
    (folder / "o.csv").write_text("\n".join(lines) + "\n")


def analyse(folder, ensemble, rows, more="horizontal_km = 300", header="lon,lat,level", files="m*"):
    """Returns H of the background mean."""
    observe(folder, rows, header)
    (folder / "letkf.toml").write_text(
        f'[ensemble]\nfiles = "{files}"\n{ensemble}\n[[observations]]\nfile = "o.csv"\n'
        f'[output]\ndirectory = "analysis"\n[localization]\n{more}\n'
    )
    analyze_here(folder / "letkf.toml", overwrite=True)
    return outcome(folder, "background_mean")


def outcome(folder, name):
    with netCDF4.Dataset(folder / "analysis/observations.nc") as file:
        return np.ma.filled(file[name][:], np.nan if name != "status" else -1)


def reference(state, hx, value, error, reach, wet=True):
    """The LETKF at each wet point of (member, *shape). `reach` lists (*shape, observation)
    distances over their radii, which are NaN where a direction does not count."""
    taper = np.prod([gaspari_cohn(np.nan_to_num(r)) for r in np.broadcast_arrays(*reach)], axis=0)
    result, taper = state.copy(), np.broadcast_to(taper, (*state.shape[1:], len(value)))
    for index in map(tuple, np.argwhere(wet & taper.any(axis=-1))):
        result[:, *index] = letkf(state[:, *index], hx, value, taper[index] / error**2)
    return result


def between(these, axis):
    return (np.delete(these, 0, axis) + np.delete(these, -1, axis)) / 2
