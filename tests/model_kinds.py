"""Small files laid out as many models lay theirs out, each with one value whose place is known."""

from dataclasses import dataclass, field

import numpy as np

from netcdf.samples import write
from real_grids import initialise

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
METRES, UP = {"units": "meter"}, {"units": "m", "positive": "up"}
NOLEAP = {"units": "days since 0000-01-01 00:00:00", "calendar": "noleap"}
DOWN = {"units": "m", "positive": "down"}
HOURS = {"units": "hours since 2001-01-01"}

J, I = np.mgrid[:5, :6].astype(float)  # noqa: E741
LON, LAT = 175 + 2 * I + 0.5 * J, -40 + 2 * J - 0.25 * I
HERE = LON[2, 3], LAT[2, 3]
NODE = 15
"""The same place, on a mesh of those points."""
DEPTHS, ONES = np.array([5.0, 20, 100]), np.ones((5, 6))


@dataclass(frozen=True)
class Kind:
    dims: str
    """Of the field `q`."""
    shape: tuple[int, ...]
    index: tuple[int, ...]
    place: tuple[float, float]
    level: float | str
    others: dict
    attributes: dict = field(default_factory=dict)
    grid: dict = field(default_factory=dict)
    """The variables of a separate file."""


def cube():
    a, b = np.meshgrid(*[np.linspace(-0.75, 0.75, 4)] * 2)
    faces = [np.roll([side * np.ones_like(a), a, b], k, 0) for k in range(3) for side in (1, -1)]
    x, y, z = np.moveaxis(faces, 1, 0)
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def hybrid(dims, ps):
    terms = {"formula_terms": "a: hyam b: hybm p0: P0 ps: PS", "units": "hPa", "positive": "down"}
    name = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate"}
    return {
        "lev": ("lev", [200.0, 600, 900], name | terms),
        "hyam": ("lev", [0.2, 0.1, 0]),
        "hybm": ("lev", [0, 0.5, 0.9]),
        "P0": ("", 1e5, {"units": "Pa"}),
        "PS": (dims, ps, {"units": "Pa"}),
    }


KINDS = {
    "cam-se": Kind(
        "time lev ncol", (1, 3, 30), (0, 1, NODE), HERE, 55000,
        {"time": ("time", [0.0], {"units": "days since 0001-01-01", "calendar": "noleap"}),
         "lon": ("ncol", LON.ravel(), EAST), "lat": ("ncol", LAT.ravel(), NORTH)}
        | hybrid("time ncol", np.full((1, 30), 9e4)),
    ),
    "mpas": Kind(
        "Time nCells nVertLevels", (1, 30, 3), (0, NODE, 1), HERE, 1500,
        {"xtime": ("Time StrLen", np.array([list("2010-10-23_00:00:00".ljust(64))], "S1"))},
        grid={"lonCell": ("nCells", np.radians(LON.ravel())),
              "latCell": ("nCells", np.radians(LAT.ravel())),
              "zgrid": ("nCells nVertLevelsP1", [[0, 1e3, 2e3, 4e3]] * 30, {"units": "m MSL"})},
    ),
    "cubed sphere": Kind(
        "time lev nf Ydim Xdim", (1, 2, 6, 4, 4), (0, 1, 2, 1, 3), cube()[:, 2, 1, 3], 500,
        {"time": ("time", [0], HOURS), "lev": ("lev", [850.0, 500], {"units": "hPa"}),
         "Xdim": ("Xdim", np.arange(4.0), EAST), "Ydim": ("Ydim", np.arange(4.0), NORTH),
         "lons": ("nf Ydim Xdim", cube()[0], EAST), "lats": ("nf Ydim Xdim", cube()[1], NORTH)},
        {"coordinates": "lons lats"},
    ),
    "ecmwf": Kind(
        "valid_time pressure_level latitude longitude", (1, 2, 3, 4), (0, 0, 1, 3), (90, 0), 850,
        {"valid_time": ("valid_time", [10**9], {"units": "seconds since 1970-01-01"}),
         "number": ("", 0, {"standard_name": "realization"}),
         "pressure_level": ("pressure_level", [850.0, 500], {"units": "hPa"}),
         "latitude": ("latitude", [90.0, 0, -90], NORTH),
         "longitude": ("longitude", [-180.0, -90, 0, 90], EAST)},
        {"coordinates": "number expver", "standard_name": "unknown", "units": "m s**-1"},
    ),
    "lambert": Kind(
        "time height0 y x", (1, 1, 5, 6), (0, 0, 2, 3), HERE, "",
        {"time": ("time", [3.0], HOURS), "height0": ("height0", [2.0], UP),
         "x": ("x", I[0] * 2500, {"standard_name": "projection_x_coordinate", "units": "m"}),
         "y": ("y", J[:, 0] * 2500, {"standard_name": "projection_y_coordinate", "units": "m"}),
         "longitude": ("y x", (LON + 180) % 360 - 180, EAST), "latitude": ("y x", LAT, NORTH)},
        {"coordinates": "longitude latitude", "units": "(0 - 1)"},
    ),
    "mom6": Kind(
        "time z_l yh xh", (1, 3, 5, 6), (0, 1, 2, 3), HERE, 20,
        {"time": ("time", [1.5], {"units": "days since 0001-01-01", "calendar": "NOLEAP"}),
         "z_l": ("z_l", DEPTHS, {"units": "meters", "cartesian_axis": "Z", "positive": "down"}),
         "xh": ("xh", I[0] - 280, EAST), "yh": ("yh", J[:, 0], NORTH)},
        grid={"geolon": ("yh xh", LON - 360, EAST), "geolat": ("yh xh", LAT, NORTH)},
    ),
    "pop": Kind(
        "time z_t nlat nlon", (1, 3, 5, 6), (0, 1, 2, 3), HERE, 2000,
        {"time": ("time", [396.0], NOLEAP),
         "z_t": ("z_t", 100 * DEPTHS, {"units": "centimeters", "positive": "down"}),
         "TLONG": ("nlat nlon", LON, EAST), "TLAT": ("nlat nlon", LAT, NORTH),
         "ULONG": ("nlat nlon", LON + 1, EAST), "ULAT": ("nlat nlon", LAT + 1, NORTH),
         "KMT": ("nlat nlon", I.astype("i4"))},
        {"coordinates": "TLONG TLAT z_t time", "units": "gram/kilogram"},
    ),
    "nemo restart": Kind(
        "time_counter nav_lev y x", (1, 3, 5, 6), (0, 1, 2, 3), HERE, 20,
        {"time_counter": ("time_counter", [5840.0]), "nav_lev": ("nav_lev", DEPTHS),
         "nav_lon": ("y x", LON), "nav_lat": ("y x", LAT)},
    ),
    "mitgcm": Kind(
        "T Z Y Xp1", (1, 3, 5, 7), (0, 1, 2, 3), (13, 2), -20,
        {"T": ("T", [86400.0], {"units": "s"}), "Z": ("Z", -DEPTHS, UP),
         "X": ("X", I[0] + 10.5, EAST), "Xp1": ("Xp1", np.arange(10.0, 17), EAST),
         "Y": ("Y", J[:, 0], NORTH)},
    ),
    "fvcom": Kind(
        "time siglay node", (1, 3, 30), (0, 1, NODE), HERE, -24.5,
        {"time": ("time", [55000.0], {"units": "days since 1858-11-17 00:00:00"}),
         "lon": ("node", LON.ravel(), EAST), "lat": ("node", LAT.ravel(), NORTH),
         "x": ("node", 0 * LON.ravel()), "y": ("node", 0 * LAT.ravel()),
         "h": ("node", 50 * ONES.ravel(), DOWN), "zeta": ("time node", [ONES.ravel()], METRES),
         "siglay": ("siglay node", np.outer([-0.1, -0.5, -0.9], ONES),
                    {"standard_name": "ocean_sigma/general_coordinate", "positive": "up",
                     "formula_terms": "sigma: siglay eta: zeta depth: h"})},
        {"coordinates": "time siglay lat lon", "units": "degrees_C"},
    ),
    "croco": Kind(
        "time s_rho eta_v xi_rho", (1, 3, 4, 6), (0, 1, 2, 3), (13, 2.5), -24.5,
        {"time": ("time", [3600.0], {"units": "second"}),
         "s_rho": ("s_rho", [-0.9, -0.5, -0.1],
                   {"standard_name": "ocean_s_coordinate_g2", "positive": "up",
                    "formula_terms": "s: sc_r C: Cs_r eta: zeta depth: h depth_c: hc"}),
         "sc_r": ("s_rho", [-0.9, -0.5, -0.1]), "Cs_r": ("s_rho", [-0.9, -0.5, -0.1]),
         "hc": ("", 10.0, METRES), "h": ("eta_rho xi_rho", 50 * ONES, METRES),
         "zeta": ("time eta_rho xi_rho", [ONES], METRES),
         "xi_rho": ("xi_rho", I[0] + 1, {"axis": "X"}),
         "eta_v": ("eta_v", J[:4, 0] + 1.5, {"axis": "Y"}),
         "lon_rho": ("eta_rho xi_rho", I + 10, {"units": "degree_east"}),
         "lat_rho": ("eta_rho xi_rho", J, {"units": "degree_north"})},
        {"coordinates": "lat_v lon_v", "units": "meter second-1"},
    ),
    "idealized wrf": Kind(
        "Time south_north west_east_stag", (1, 5, 7), (0, 2, 3), (3, 2.5), "",
        {"Times": ("Time DateStrLen", np.array([list("0001-01-01_00:30:00")], "S1")),
         "XLONG": ("Time south_north west_east", [0 * LON], {"units": "degree_east"}),
         "XLAT": ("Time south_north west_east", [0 * LAT], {"units": "degree_north"})},
    ),
}  # fmt: skip


def prepare_kind(kind, folder):
    """Members that are 0, 1 and 2 above the first, and an observation that is 3 above it."""
    values = np.random.default_rng(0).normal(10, 3, kind.shape)
    names = [f"member{k}.nc" for k in range(3)]
    for k, name in enumerate(names):
        write(folder / name, kind.others | {"q": (kind.dims, values + k, kind.attributes)})
    if kind.grid:
        names.append(write(folder / "static.nc", kind.grid).name)
    x, y = kind.place
    row = f"q,{x},{y},{kind.level},{values[kind.index] + 3},1"
    (folder / "o.csv").write_text(f"variable,x,y,level,value,error\n{row}\n")
    initialise(folder, *names, "--observations", "o.csv")
    return values
