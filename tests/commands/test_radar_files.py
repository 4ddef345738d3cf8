"""Radar files, from `letkf init` to the written analysis, against geometry done another way."""

import tomllib

import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy.spatial import KDTree

from letkf_driver import cli
from letkf_mpi.cf.standard_names import RADIAL_CURRENT, RADIAL_WIND, REFLECTIVITY
from letkf_mpi.observations.readers.radar import nexrad
from letkf_mpi.observations.table import Status

EARTH = 6371e3
RADIUS = 4 / 3 * EARTH
DENSITY, RAIN = 0.8, 2e-3


def wind(east, north, height):
    """It is linear in the degrees from the radar, so H interpolates it exactly."""
    return 10 + 3 * east + 2e-3 * height, -4 + 5 * north, 3 + 0 * height


def write_members(lon, lat, time):
    """Three of them, whose winds are 1 m/s apart."""
    z, y, x = np.array([0, 9e3, 21e3]), np.arange(-6.0, 7, 2), np.arange(-6.0, 7, 2)
    height, north, east = np.meshgrid(z, y, x, indexing="ij")
    meanings = "eastward_wind", "northward_wind", "upward_air_velocity"
    for n in range(3):
        fields = {
            name: (values + n - 1, meaning, "m/s")
            for name, meaning, values in zip("uvw", meanings, wind(east, north, height))
        }
        fields["rho"] = 0 * east + DENSITY, "air_density", "kg m-3"
        fields["qr"] = 0 * east + RAIN * 1.1 ** (n - 1), "mass_fraction_of_rain_in_air", "kg/kg"
        xr.Dataset(
            {
                name: (("z", "lat", "lon"), values, {"standard_name": meaning, "units": units})
                for name, (values, meaning, units) in fields.items()
            },
            {
                "z": ("z", z, {"standard_name": "altitude", "units": "m", "positive": "up"}),
                "lat": ("lat", lat + y, {"units": "degrees_north"}),
                "lon": ("lon", lon + x, {"units": "degrees_east"}),
                "time": ((), 0.0, {"units": f"hours since {time}"}),
            },
        ).to_netcdf(f"mem{n}.nc")


def odim(path):
    with h5py.File(path) as file:
        sweep = min(
            (file[n] for n in file if "dataset" in n), key=lambda s: s["where"].attrs["elangle"]
        )
        what, where, stored = (
            sweep["data1/what"].attrs,
            sweep["where"].attrs,
            sweep["data1/data"][:],
        )
        values = np.where(stored == what["nodata"], np.nan, what["offset"] + what["gain"] * stored)
        values[stored == what["undetect"]] = -np.inf
        site = [float(file["where"].attrs[key]) for key in ("lon", "lat", "height")]
        ranges = where["rscale"] * np.arange(0.5, where["nbins"])
        return site, values, np.arange(0.5, 360), np.full(360, where["elangle"]), ranges


def cfradial(path):
    with netCDF4.Dataset(path) as file:
        names = "DBZH" if "ref" in path.name else "VEL", "azimuth", "elevation", "range"
        site = [float(file[key][...]) for key in ("longitude", "latitude", "altitude")]
        return site, *(np.ma.filled(file[name][:].astype(float), np.nan) for name in names)


def level_two(path):
    """By our own decoder, whose values another test holds to xradar's."""
    sweep = next(nexrad.sweeps(path))
    return sweep.site[1:], sweep.values, sweep.azimuth, sweep.elevation, sweep.range


@pytest.mark.parametrize(
    ("name", "time", "lowest"),
    [
        ("behel_20200207_1300_dbzh.hdf", "2020-02-07 13:00", odim),
        ("behel_20200207_1300_vrad.hdf", "2020-02-07 13:00", odim),
        ("jma_47937_20230801_ref_cfrad.nc", "2023-08-01 20:00", cfradial),
        ("jma_47937_20230801_vel_cfrad.nc", "2023-08-01 20:00", cfradial),
        pytest.param(
            "KLBB20160601_150025_V06", "2016-06-01 15:00", level_two, marks=pytest.mark.slow
        ),
    ],
)
def test_a_real_volume(tmp_path, monkeypatch, capsys, shared, name, time, lowest):
    monkeypatch.chdir(tmp_path)
    (lon, lat, antenna), *sweep = lowest(path := shared / "data/radar" / name)
    write_members(lon, lat, time)
    coarse = "--set=observations.0.radar_box_km=9"
    assert cli.run(["init", "mem*.nc", "--observations", str(path), coarse]) == 0
    (tmp_path / "letkf.toml").write_text(config := capsys.readouterr().out)
    velocity = "vrad" in name or "vel" in name
    assert ("background_check" in tomllib.loads(config)["quality"]) == velocity
    assert cli.run(["analyze", "letkf.toml"]) == 0
    rows = xr.load_dataset("analysis/observations.nc").to_dataframe()
    assert (rows.status == Status.ASSIMILATED).sum() > 50
    assert (abs(rows.time - np.datetime64(time)) < np.timedelta64(10, "m")).all()

    # H, from the straight line between the antenna and the row, over the larger earth.
    site = np.full(len(rows), lon), np.full(len(rows), lat)
    bearing, back, far = pyproj.Geod(a=EARTH, f=0).inv(*site, rows.lon, rows.lat)
    level = (RADIUS + antenna) * np.sin(far / RADIUS)
    up = RADIUS + rows.level - (RADIUS + antenna) * np.cos(far / RADIUS)
    u, v, w = wind(rows.lon - lon, rows.lat - lat, rows.level)
    slope = (np.pi * 1000 * 8e6 / (DENSITY * RAIN)) ** 0.25
    fall = 842 * 3376.92 / 720 * slope**-0.8 * (1.225 / DENSITY) ** 0.5  # with gamma(7.8)
    toward = u * np.sin(np.radians(back)) + v * np.cos(np.radians(back))
    radial = (up * (w - fall) - level * toward) / np.hypot(level, up)
    expected = np.where(rows.variable == RADIAL_WIND, radial, 10 * np.log10(5.76e27 / slope**7))
    assert rows.background_mean.to_numpy() == pytest.approx(expected, abs=0.1)

    # The lowest sweep's boxes, from its gates as Doviak and Zrnic place them.
    values, azimuth, tilt, r = sweep
    azimuth, tilt = np.radians(azimuth)[:, None], np.radians(tilt)[:, None]
    height = np.sqrt(r**2 + RADIUS**2 + 2 * r * RADIUS * np.sin(tilt)) - RADIUS
    ground = RADIUS * np.arcsin(r * np.cos(tilt) / (RADIUS + height))
    values = values if velocity else np.maximum(values, 0)
    seen = np.isfinite(values)
    place = np.array([ground * np.sin(azimuth), ground * np.cos(azimuth), height])[:, seen]
    keys = [1, 1e3, 1e6] @ (place // [[9000], [9000], [500]])
    _, box, count = np.unique(keys, return_inverse=True, return_counts=True)
    *centre, value = (np.bincount(box, one) / count for one in (*place, values[seen]))
    kept = (count >= 3) & (np.hypot(*centre[:2]) > 20e3)  # nearer boxes may give no velocity
    rows["x"], rows["y"] = far * np.sin(np.radians(bearing)), far * np.cos(np.radians(bearing))
    rows = rows[rows.variable == (RADIAL_WIND if velocity else REFLECTIVITY)]
    points = np.column_stack([rows.x, rows.y, rows.level - antenna])
    apart, nearest = KDTree(points).query(np.transpose(centre))
    error = rows.value.to_numpy()[nearest] - value
    if "vrad" in name:  # it is folded, so the mean is taken round the circle
        nyquist = rows.nyquist_velocity.iloc[0]
        turns = np.exp(1j * np.pi * values[seen] / nyquist)
        mean = (np.bincount(box, turns.real) + 1j * np.bincount(box, turns.imag)) / count
        kept &= abs(mean) >= 0.5
        error = np.angle(np.exp(1j * np.pi * (error + value) / nyquist) / mean)
    assert kept.sum() > 50 and apart[kept].max() < 1 and abs(error[kept]).max() < 1e-4
    assert (rows.gates.to_numpy()[nearest] == count)[kept].all()


def test_a_dart_sequence_is_unfolded_and_has_the_floor_of_h(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_members(260, 35, "2020-05-01 12:00")
    place = f"loc3d\n{np.radians(260)} {np.radians(35)} 1000 3\n"
    beam = f"platform\n{place}dir3d\n1 0\n0\n%s\n1\n"  # eastward, where the wind is 12 m/s
    rows = [(-4, 1, beam % 8), (-4, 1, beam % -888888.0), (11, 1, beam % 5), (-10, 2, "")]
    (tmp_path / "obs_seq.out").write_text(
        "obs_sequence\nobs_type_definitions\n2\n1 DOPPLER_RADIAL_VELOCITY\n"
        "2 RADAR_CLEARAIR_REFLECTIVITY\nnum_copies: 1 num_qc: 0\nnum_obs: 4 max_num_obs: 4\n"
        "observation\nfirst: 1 last: 4\n"
        + "".join(
            f"OBS {n}\n{value}\n-1 -1 -1\nobdef\n{place}kind\n{kind}\n{more}43200 153157\n400\n"
            for n, (value, kind, more) in enumerate(rows, 1)
        )
    )
    (tmp_path / "letkf.toml").write_text(
        'ensemble = { files = "mem*.nc", variables = ["u", "qr"] }\n'
        'observations = [{ file = "obs_seq.out" }]\n'
        'localization = { horizontal_km = 500 }\noutput = { directory = "analysis" }\n'
    )
    assert cli.run(["analyze", "letkf.toml"]) == 0
    found = xr.load_dataset("analysis/observations.nc")
    assert found.value.values == pytest.approx([12, -4, 11, 0]) and (found.status == 0).all()
    assert found.background_mean.values[:3] == pytest.approx(12)


@pytest.mark.parametrize(
    ("heading", "angle", "key"),
    [("bearing", 30, ""), ("look (rad)", np.pi / 6, 'columns = { azimuth = "look" }')],
)
def test_a_coastal_radars_columns(tmp_path, monkeypatch, heading, angle, key):
    monkeypatch.chdir(tmp_path)
    write_members(0, 0, "2020-05-01 12:00")
    for n in range(3):
        with netCDF4.Dataset(f"mem{n}.nc", "a") as file:
            file["z"].setncatts({"standard_name": "depth", "positive": "down"})
            for name, way in ("u", "east"), ("v", "north"):
                file[name].standard_name = f"{way}ward_sea_water_velocity"
    (tmp_path / "radials.csv").write_text(f"lon,lat,{heading},value\n0,0,{angle},1\n")
    (tmp_path / "letkf.toml").write_text(
        'ensemble = { files = "mem*.nc", variables = ["u", "v"] }\n'
        'localization = { horizontal_km = 500 }\noutput = { directory = "analysis" }\n'
        f'[[observations]]\nfile = "radials.csv"\nvariable = "{RADIAL_CURRENT}"\nerror = 1\n{key}'
    )
    assert cli.run(["analyze", "letkf.toml"]) == 0
    found = xr.load_dataset("analysis/observations.nc")
    assert found.background_mean.item() == pytest.approx(10 / 2 - 4 * 3**0.5 / 2)


@pytest.mark.parametrize("estimate", ["omb2", "amb-omb", "local"])
def test_an_echo_that_members_lack_does_not_raise_the_inflation(tmp_path, monkeypatch, estimate):
    monkeypatch.chdir(tmp_path)
    write_members(0, 0, "2020-05-01 12:00")
    for n, rain in enumerate([0, 0, 1e-5]):
        with netCDF4.Dataset(f"mem{n}.nc", "a") as file:
            file["qr"][:] = rain
    (tmp_path / "echo.csv").write_text("lon,lat,level,value\n" + "0,0,1000,50\n" * 50)
    (tmp_path / "letkf.toml").write_text(
        'ensemble = { files = "mem*.nc", variables = ["u", "qr"] }\n'
        f'observations = [{{ file = "echo.csv", variable = "{REFLECTIVITY}", error = 5 }}]\n'
        f'inflation = {{ adaptive = "{estimate}", multiplicative = 1.25 }}\n'
        'adaptive = { errors = ["*"] }\n'
        'localization = { horizontal_km = 500 }\noutput = { directory = "analysis" }\n'
    )
    assert cli.run(["analyze", "letkf.toml"]) == 0
    with netCDF4.Dataset("analysis/estimates.nc") as file:
        rho = file["inflation_field/qr" if estimate == "local" else "inflation/value"][:]
        assert (rho == 1.25).all() and "error" not in file.groups
    assert (xr.load_dataset("analysis/observations.nc").status == 0).all()
