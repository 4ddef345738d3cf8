"""Observations of what a model holds only in another form, through the whole analysis."""

import gzip
import re

import netCDF4
import numpy as np
import pytest

from letkf_mpi.errors import InputError
from letkf_mpi.observations.table import Status
from observations.toy import write_netcdf
from program import letkf, read
from real_grids import analyze_here, initialise

LEVELS = [1000.0, 850, 500, 250, 100, 30, 10]
STEPS = np.array([-1.5, -0.5, 0.5, 1.5])


@pytest.fixture
def case(tmp_path):
    """Analyses a uniform field whose members are `mean` + `step` x STEPS; gives observations.nc."""

    def analyze(name, mean, step, attributes, *settings, rows=None, levels=False, **fixed):
        axes = {"lev": (LEVELS, "hPa")} if levels else {}
        axes |= {
            "lat": ([0.0, 10, 20], "degrees_north"),
            "lon": ([0.0, 10, 20, 90], "degrees_east"),
        }
        sizes = {"member": 4} | {axis: len(values) for axis, (values, _) in axes.items()}
        values = (np.ones(list(sizes.values())).T * (mean + step * STEPS)).T
        variables = {axis: (axis, v, {"units": units}) for axis, (v, units) in axes.items()}
        variables[name] = " ".join(sizes), values, attributes
        variables |= {k: ("lat lon", np.full((3, 4), v), a) for k, (v, a) in fixed.items()}
        (tmp_path / "members.nc").unlink(missing_ok=True)
        write_netcdf(tmp_path / "members.nc", sizes, variables)
        if rows:
            (tmp_path / "obs").write_text("\n".join(rows))
        (tmp_path / "letkf.toml").write_text(
            f'ensemble = {{ files = "members.nc", variables = ["{name}"] }}\n'
            f"localization = {{ horizontal_km = 1500{', vertical = 0.5' * levels} }}\n"
            'output.directory = "analysis"\n[[observations]]\nfile = "obs"\n' + "\n".join(settings)
        )
        analyze_here(tmp_path / "letkf.toml", overwrite=True)
        return lambda column: read(tmp_path / "analysis/observations.nc", column)

    return analyze


def test_fills_that_are_not_listed_are_warned_of(case, caplog):
    rows = [f"t2m,10,10,{value},1" for value in (285, 286, 284, -777.7, 7777)]
    case("t2m", 285, 1, {"units": "K"}, rows=["variable,lon,lat,value,error", *rows])
    assert re.search(
        r"2 of 5 observations of t2m .* number 5 of the input, in \S*obs ", caplog.text
    )


def test_an_anomaly_is_compared_with_the_height_less_the_mean(case, tmp_path, caplog):
    anomaly, height = "sea_surface_height_above_sea_level", "sea_surface_height_above_geoid"
    columns = {"lon": [10.0, 20], "lat": [10.0, 10], "mdt": [0.6, 0.5]}
    variables = {name: ("obs", values) for name, values in columns.items()}
    variables["alt"] = "obs", [0.05, -0.03], {"units": "m", "standard_name": anomaly}
    write_netcdf(tmp_path / "obs", {"obs": 2}, variables)
    settings = 'columns.value = "alt"', 'variable = "zos"', "error = 0.05"
    found = case("zos", 0.6, 0.05, {"units": "m", "standard_name": height}, *settings)
    np.testing.assert_allclose(found("value") - found("background_mean"), [0.05, -0.13])
    assert f"{anomaly} and the model's zos is {height}" in caplog.text


def test_a_station_is_compared_at_its_elevation_or_rejected(case):
    rows = ["variable,lon,lat,value,error,elevation"]
    rows += ["ps,10,10,100050,100,0", "ps,20,10,97650,100,200", "ps,90,10,84000,100,1500"]
    ground = 0.0, {"units": "m", "standard_name": "surface_altitude"}
    meaning = {"units": "Pa", "standard_name": "surface_air_pressure"}
    found = case("ps", 1e5, 100, meaning, rows=rows, terrain_height=ground)
    assert list(found("status")) == [0, 0, Status.FAR_FROM_GROUND]
    standard = 1e5 * (1 - 0.0065 * 200 / 288.15) ** 5.2559
    np.testing.assert_allclose(found("background_mean")[:2], [1e5, standard], atol=0.5)


def test_a_supplied_row_on_a_height_is_localized(case, tmp_path):
    columns = {"lon": 10.0, "lat": 10.0, "height": 25000.0, "value": 10.0, "error": 0.1}
    variables = {name: ("obs", [value]) for name, value in columns.items()}
    variables["hx"] = "obs member", [9.5 + 0.2 * STEPS]
    write_netcdf(tmp_path / "obs", {"obs": 1, "member": 4}, variables)
    case("t", 260, 1, {"units": "K"}, 'variable = "refractivity"', levels=True)
    change = read(tmp_path / "analysis/members/members.nc", "t").mean(axis=0)[:, 1, 1] - 260
    assert list(np.abs(change) > 1e-9) == [level == 30 for level in LEVELS]


def test_a_thermometer_is_not_taken_for_potential_temperature(case):
    theta = {"units": "K", "description": "perturbation potential temperature (theta-t0)"}
    inputs = {"rows": ["variable,lon,lat,level,value,error", "t,10,10,700,13.1,1"], "levels": True}
    with pytest.raises(InputError, match=r"less 300.*variables = \{ t = .air_temperature. \}"):
        case("T", 17, 1, theta, **inputs)
    found = case("T", 17, 1, theta, 'variables.t = "air_temperature"', 'units = "C"', **inputs)
    assert found("value") == pytest.approx(286.25)
    assert found("background_mean") == pytest.approx(317 * 0.7 ** (2 / 7))


def test_a_function_says_its_units_before_values_are_converted(case, tmp_path):
    (tmp_path / "mine.py").write_text("same = lambda columns: columns['t']")
    rows = ["variable,lon,lat,value,error", "mine,10,10,13,1"]
    settings = 'units = "degC"', "[observations.operators.mine]", 'kind = "function"', 'of = ["t"]'
    settings += 'file = "mine.py"', 'function = "same"'
    with pytest.raises(InputError, match=r'operators.mine.units = "K"'):
        case("t", 286, 1, {"units": "K"}, *settings, rows=rows)
    found = case("t", 286, 1, {"units": "K"}, *settings, 'units = "K"')
    assert found("value") == pytest.approx(286.15)


def test_the_table_that_is_written_means_the_same_when_it_is_read(case, tmp_path):
    theta = "T", 300, 1, {"units": "K", "standard_name": "air_potential_temperature"}
    rows = [
        "variable,lon,lat,level,value,error",
        "air_temperature,10,10,700,271,1",
        "T,10,10,700,300,1",
    ]
    first = case(*theta, 'variables.air_temperature = "T"', rows=rows, levels=True)(
        "background_mean"
    )
    (tmp_path / "analysis/observations.nc").replace(tmp_path / "obs")
    np.testing.assert_allclose(first, [300 * 0.7 ** (2 / 7), 300])
    np.testing.assert_array_equal(case(*theta, levels=True)("background_mean"), first)


# The real WRF file

COLUMN = 20, 30


@pytest.fixture
def wrf(shared, tmp_path):
    """Three members that differ by constants from the last state of katrina.nc; and its column."""
    import xarray as xr

    with xr.open_dataset(shared / "data/grids/wrf/katrina.nc", decode_cf=False) as whole:
        state = whole.isel(Time=[3]).load()
    for k, sign in enumerate([-1, 0, 1]):
        member = state.copy(deep=True)
        for name, step in {"T": 1, "QVAPOR": 1e-5, "U": 1, "V": 1, "T2": 1, "PSFC": 50}.items():
            member[name].values += np.float32(sign * step)
        member.to_netcdf(tmp_path / f"wrfout_{k}")
    return {
        name: v.values[0][..., *COLUMN].astype(float)
        for name, v in state.variables.items()
        if v.ndim > 2
    }


@pytest.mark.slow
def test_darts_aircraft_reports_go_into_wrf_with_no_function(shared, wrf, tmp_path):
    calc = pytest.importorskip("metpy.calc")
    from metpy.units import units

    # The file's reports are from another day and other places, so they are moved to one column.
    text = (shared / "data/observations/obs_seq.final.1000").read_text()
    place = " ".join(map(repr, np.radians([wrf["XLONG"] % 360, wrf["XLAT"]]).tolist()))
    (tmp_path / "obs_seq").write_text(re.sub(r"(loc3d\n)\s*\S+\s+\S+", rf"\g<1>{place}", text))
    config = initialise(tmp_path, "wrfout_*", "--observations", "obs_seq")
    assert "operators" not in config["observations"][0]
    assert config["quality"]["background_check"] == 5
    analyze_here(tmp_path / "letkf.toml", "quality.background_check=1000")
    with netCDF4.Dataset(tmp_path / "analysis/observations.nc") as file:
        kind, level, prior, posterior, status = (
            np.ma.filled(file[name][:], np.nan)
            for name in ("type", "level", "background_mean", "analysis_mean", "status")
        )
    assert not (status == Status.UNKNOWN_VARIABLE).any()

    def at(pressure, profile):
        return np.interp(-np.log(pressure), -np.log(wrf["P"] + wrf["PB"]), profile)

    rows = np.char.endswith(kind, "_TEMPERATURE") & (status == 0) & ~np.isnan(level)
    theta = units.Quantity(at(level[rows], wrf["T"]) + 300, "K")
    expected = calc.temperature_from_potential_temperature(units.Quantity(level[rows], "Pa"), theta)
    assert rows.sum() > 100
    np.testing.assert_allclose(prior[rows], expected.m_as("K"), atol=1e-3)
    assert np.abs(posterior - prior)[rows].min() > 0.01


def test_darts_soundings_go_into_wrf_with_no_function(shared, wrf, tmp_path):
    calc = pytest.importorskip("metpy.calc")
    from metpy.units import units

    # No sonde rose inside this nest, so Key West's is moved to one of its columns.
    packed = (shared / "data/observations/2005082600_rawin.nc.gz").read_bytes()
    (tmp_path / "rawin.nc").write_bytes(gzip.decompress(packed))
    with netCDF4.Dataset(tmp_path / "rawin.nc", "r+") as file:
        key_west = np.flatnonzero(file["wmoStaNum"][:] == 72201)[0]
        file["staLon"][key_west], file["staLat"][key_west] = wrf["XLONG"], wrf["XLAT"]
    config = initialise(tmp_path, "wrfout_*", "--observations", "rawin.nc")
    assert "operators" not in config["observations"][0]
    columns = {"tpMan": "air_temperature", "tdMan": "dew_point_depression"}
    columns |= {"htMan": "geopotential_height"}
    sections = [
        f'[[observations]]\nfile = "rawin.nc"\ncolumns.value = "{name}"\n'
        f'variable = "{quantity}"\nerror = {20 if name == "htMan" else 2}\n'
        for name, quantity in columns.items()
    ]
    (tmp_path / "letkf.toml").write_text(
        'ensemble = { files = "wrfout_*", variables = ["T", "QVAPOR"] }\n'
        'localization.horizontal_km = 30\noutput.directory = "analysis"\n' + "".join(sections)
    )
    analyze_here(tmp_path / "letkf.toml")
    kind, level, value, prior, status = (
        read(tmp_path / "analysis/observations.nc", name)
        for name in ("type", "level", "value", "background_mean", "status")
    )
    heights = (wrf["PH"] + wrf["PHB"]) / 9.80665
    for quantity in columns.values():
        rows = (kind == quantity) & (status == 0)
        p = units.Quantity(level[rows], "Pa")
        theta, r, height = (
            np.interp(-np.log(p.m), -np.log(wrf["P"] + wrf["PB"]), profile)
            for profile in (wrf["T"] + 300, wrf["QVAPOR"], (heights[1:] + heights[:-1]) / 2)
        )
        t = calc.temperature_from_potential_temperature(p, units.Quantity(theta, "K"))
        depression = t - calc.dewpoint(calc.vapor_pressure(p, r)).to("K")
        expected = dict(zip(columns.values(), (t.m, depression.m, height)))[quantity]
        assert rows.sum() >= 3
        np.testing.assert_allclose(prior[rows], expected, atol=0.005)
        # Another day and place, but the same tropical air.
        assert np.abs(value - prior)[rows].max() < (200 if "height" in quantity else 15)


def test_heights_and_stations_in_wrf(wrf, tmp_path):
    k, p = 6, wrf["P"] + wrf["PB"]
    height = (wrf["PH"] + wrf["PHB"])[k : k + 2].mean() / 9.80665
    rows = {
        f"air_temperature,,{height},": (wrf["T"][k] + 300) * (p[k] / 1e5) ** (2 / 7),
        f"specific_humidity,,{height},": wrf["QVAPOR"][k] / (1 + wrf["QVAPOR"][k]),
        f"geopotential_height,{p[k]},,": height,
        f"air_temperature,,,{wrf['HGT'] + 100}": wrf["T2"] - 0.65,
        f"surface_air_pressure,,,{wrf['HGT'] + 10}": wrf["PSFC"]
        * np.exp(-98.0665 / (287.05 * wrf["T2"] * (1 + 0.608 * wrf["Q2"]))),
    }
    lines = [f"{row},{wrf['XLONG']},{wrf['XLAT']},{value},1" for row, value in rows.items()]
    header = "variable,pressure,height,elevation,lon,lat,value,error"
    (tmp_path / "obs.csv").write_text("\n".join([header, *lines]))
    initialise(tmp_path, "wrfout_*", "--observations", "obs.csv")
    analyze_here(tmp_path / "letkf.toml")
    found = read(tmp_path / "analysis/observations.nc", "background_mean")
    np.testing.assert_allclose(found, list(rows.values()), rtol=2e-6)


def test_in_situ_and_surface_temperatures_in_nemo(shared, tmp_path):
    import gsw

    source = next((shared / "data/restarts/nemo").glob("*grid_T.nc"))
    for k, sign in enumerate([-1, 1]):
        (path := tmp_path / f"member{k}.nc").write_bytes(source.read_bytes())
        with netCDF4.Dataset(path, "r+") as file:
            lon, lat, depth = (
                float(v)
                for v in (file["nav_lon"][10, 15], file["nav_lat"][10, 15], file["deptht"][2])
            )
            theta, salt = (file[name][0, :, 10, 15].astype(float) for name in ("toce", "soce"))
            file["toce"][:] += sign * 0.25 * (file["toce"][:] != 0)
    rows = [
        f"sea_water_temperature,{lon},{lat},{depth},20,1",
        f"sea_surface_temperature,{lon},{lat},,20,1",
    ]
    (tmp_path / "obs.csv").write_text("\n".join(["variable,lon,lat,depth,value,error", *rows]))
    initialise(tmp_path, "member*.nc", "--observations", "obs.csv")
    analyze_here(tmp_path / "letkf.toml")
    pressure = gsw.p_from_z(-depth, lat)
    in_situ = gsw.pt_from_t(gsw.SA_from_SP(salt[2], pressure, lon, lat), theta[2], 0, pressure)
    found = read(tmp_path / "analysis/observations.nc", "background_mean")
    np.testing.assert_allclose(found, [in_situ, theta[0]], atol=2e-5)


@pytest.mark.slow
def test_three_ranks_derive_the_same_bits(wrf, tmp_path):
    rng, count = np.random.default_rng(0), 2400
    names = ["air_temperature", "dew_point_temperature", "eastward_wind", "wind_from_direction"]
    place = rng.choice(3, count)
    columns = {
        "variable": rng.choice([*names, "geopotential_height", "surface_air_pressure"], count),
        "lon": wrf["XLONG"] + rng.uniform(-2, 2, count),
        "lat": wrf["XLAT"] + rng.uniform(-2, 2, count),
        "pressure": np.where(place == 0, rng.uniform(6e4, 9.5e4, count), np.nan),
        "height": np.where(place == 1, rng.uniform(300, 4000, count), np.nan),
        "elevation": np.where(place == 2, rng.uniform(0, 400, count), np.nan),
        "value": np.full(count, 280.0),
        "error": np.full(count, 1e4),
    }
    write_netcdf(tmp_path / "obs.nc", {"obs": count}, {k: ("obs", v) for k, v in columns.items()})
    initialise(tmp_path, "wrfout_*", "--observations", "obs.nc")
    thinning = "quality.superob.horizontal_km=30"
    analyze_here(tmp_path / "letkf.toml", thinning)
    letkf(
        "analyze",
        tmp_path / "letkf.toml",
        "--set",
        thinning,
        "--set",
        "output.directory=three",
        ranks=3,
    )
    assert np.mean(read(tmp_path / "three/observations.nc", "status") == 0) > 0.5
    for file, name in [("observations.nc", n) for n in ("status", "analysis_mean")] + [
        ("mean.nc", "T")
    ]:
        one, three = (read(tmp_path / folder / file, name) for folder in ("analysis", "three"))
        assert one.tobytes() == three.tobytes(), name
