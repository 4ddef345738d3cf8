"""Members that have several domains: nests, and the components of a coupled model."""

import json
import lzma
import sys
import tomllib
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import literal
from cycles import Folder, read
from letkf_driver import cli
from letkf_driver.report.products import Products
from letkf_mpi.stores.files.domains import may_be_domains
from program import letkf

K, RADIUS, DEEP, ERROR = 5, 600.0, 0.9, 0.5
GRIDS = {  # longitudes, latitudes and hPa. The third is the finest, and lies within the second.
    1: (np.arange(0, 12.1, 2), np.arange(40, 50.1, 2), [900.0, 700, 400]),
    2: (np.arange(3, 9.1, 1), np.arange(43, 48.1, 1), [900.0, 800, 600, 400]),
    3: (np.arange(5, 7.1, 0.5), np.arange(44, 46.1, 0.5), [900.0, 650, 400]),
}
ROWS = [  # lon, lat, hPa, value, and the domain that it should meet
    (1.0, 41.5, 800, 281.0, 1),
    (9.4, 45.0, 500, 279.0, 1),
    (3.6, 47.2, 850, 281.5, 2),
    (7.3, 45.0, 600, 278.5, 2),
    (6.2, 44.7, 700, 281.0, 3),
]
CONFIG = f"""\
ensemble = {{ files = "m*_d0?.nc", variables = ["t"] }}
observations = [{{ file = "obs.csv" }}]
localization = {{ horizontal_km = {RADIUS}, vertical = {DEEP} }}
output = {{ directory = "run" }}
"""
PRESSURE, DEPTH = {"units": "hPa", "positive": "down"}, {"units": "m", "positive": "down"}


def write(path, grid, fields, levels=PRESSURE):
    """`fields` are (values, attributes) by name."""
    with netCDF4.Dataset(path, "w") as file:
        units = {"units": "degrees_east"}, {"units": "degrees_north"}, levels
        for axis, values, attributes in zip(("lon", "lat", "lev"), grid, units):
            file.createVariable(axis, "f8", file.createDimension(axis, len(values)))[:] = values
            file[axis].setncatts(attributes)
        file.createVariable("time", "f8").units, file["time"][...] = "hours since 2001-03-01", 0
        for name, (values, attributes) in fields.items():
            file.createVariable(name, "f8", ("lev", "lat", "lon"))[:] = values
            file[name].setncatts(attributes)


def draw(grid, seed, mean=280.0):
    return np.random.default_rng(seed).normal(mean, 1, (K + 1, *map(len, grid[::-1])))


def nested(folder, name="m{m}_d0{d}.nc", domains=(1, 2, 3)):
    """The last of each domain's draws is the truth."""
    case = Folder(folder, CONFIG)
    case.t = {d: draw(GRIDS[d], d) for d in domains}
    for d in domains:
        for m, t in enumerate(case.t[d]):
            path = folder / (name.format(m=m + 1, d=d) if m < K else f"truth_d0{d}.nc")
            write(path, GRIDS[d], {"t": (t, {"units": "K"}), "twice": (2 * t, {})})
    lines = [f"t,{lon},{lat},{p},{value},{ERROR}\n" for lon, lat, p, value, _ in ROWS]
    (folder / "obs.csv").write_text("variable,lon,lat,level,value,error\n" + "".join(lines))
    return case


@pytest.fixture
def nests(tmp_path):
    return nested(tmp_path)


def h(members, grid, lon, lat, z, up=lambda p: -np.log(p)):
    axes = up(np.array(grid[2])), grid[1], grid[0]
    return RegularGridInterpolator(axes, np.moveaxis(members, 0, -1))([up(z), lat, lon])[0]


def literal_analysis(members, grid, hx, rows, apart, rho=1.0):
    """`apart` gives the vertical distances from a level to the rows, in radii."""
    lon, lat, _, value = np.transpose(rows)[:4]
    result = members.copy()
    for k, j, i in np.ndindex(members.shape[1:]):
        across = literal.great_circle(grid[0][i], grid[1][j], lon, lat) / RADIUS
        taper = literal.gaspari_cohn(across) * literal.gaspari_cohn(apart(grid[2][k]))
        result[:, k, j, i] = literal.letkf(members[:, k, j, i], hx, value, taper / ERROR**2, rho)
    return result


def expected(case, d):
    hx = np.transpose([h(case.t[row[4]][:K], GRIDS[row[4]], *row[:3]) for row in ROWS])
    levels = np.array([row[2] for row in ROWS])
    return literal_analysis(case.t[d][:K], GRIDS[d], hx, ROWS, lambda p: np.log(levels / p) / DEEP)


def analysed(folder, d, variable="t", name="m{m}_d0{d}.nc"):
    return np.array([read(folder / name.format(m=m + 1, d=d), variable) for m in range(K)])


def test_an_observation_meets_the_finest_domain_and_updates_them_all(nests, notices):
    nests.letkf("analyze", "output.member_increments=true")
    assert not notices()
    for d, name in (1, "t"), (2, "t_d02"), (3, "t_d03"):
        members, before = expected(nests, d), nests.t[d][:K]
        np.testing.assert_allclose(analysed(nests.run / "members", d), members, atol=1e-9, rtol=0)
        assert np.array_equal(analysed(nests.run / "members", d, "twice"), 2 * before)
        products = {
            "mean.nc": members.mean(0),
            "spread.nc": members.std(0, ddof=1),
            "increment.nc": (members - before).mean(0),
            "increments/member0002.nc": (members - before)[1],
        }
        for file, values in products.items():
            np.testing.assert_allclose(read(nests.run / file, name), values, atol=1e-9, rtol=0)
    after = [h(expected(nests, row[4]), GRIDS[row[4]], *row[:3]).mean() for row in ROWS]
    np.testing.assert_allclose(read(nests.run / "observations.nc", "analysis_mean"), after)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("d0{d}_m{m}.nc", ['files="d0*.nc"']),
        ("m{m}_d0{d}.nc", ['files=["m*_d03.nc", "m*_d01.nc", "m*_d02.nc"]']),
        ("m{m}_d0{d}.nc", ["files_per_member=3"]),
        ("m{m}_grid{d}.nc", ['files="m*.nc"', 'split="domains"']),
    ],
)
def test_domains_are_found_in_any_order(tmp_path, name, settings):
    case = nested(tmp_path, name).letkf("analyze", *(f"ensemble.{one}" for one in settings))
    for d in GRIDS:
        found = analysed(case.run / "members", d, name=name)
        np.testing.assert_allclose(found, expected(case, d), atol=1e-9, rtol=0)


def test_members_that_are_numbered_like_domains_stay_members(tmp_path):
    case = nested(tmp_path, "m_d0{m}.nc", domains=[1]).letkf("analyze")
    assert json.loads((case.run / "summary.json").read_text())["members"] == K


def test_one_numbered_file_makes_no_domains():
    assert not may_be_domains([Path("wrfinput_d01"), Path("tracers.nc")], None)
    assert may_be_domains([Path("fv_core.res.tile1.nc"), Path("fv_core.res.nest02.tile7.nc")], None)


def test_what_is_set_for_a_variable_holds_in_its_nests(nests):
    nests.letkf(
        "analyze",
        'ensemble.variables=["t", "twice"]',
        "variables.t.max=280.5",
        "variables.t_d03.max=281",
        'variables.twice.follows="2 * t"',
    )
    for d, most in (1, 280.5), (2, 280.5), (3, 281):
        t = analysed(nests.run / "members", d)
        np.testing.assert_allclose(t, np.minimum(expected(nests, d), most), atol=1e-9, rtol=0)
        np.testing.assert_allclose(analysed(nests.run / "members", d, "twice"), 2 * t)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "m4_d02.nc").unlink(), "look for one that is missing"),
        (lambda folder: write(folder / "m3_d02.nc", GRIDS[3], {"t": (0, {})}), "m3_d02.nc: t_d02"),
        (lambda folder: redate(folder / "m1_d03.nc"), "m1_d03.nc: holds 2001-03-01T06"),
    ],
)
def test_a_domain_that_does_not_fit_is_refused(nests, caplog, capsys, damage, message):
    damage(nests.path)
    nests.letkf("analyze", status=2)
    assert message in caplog.text + capsys.readouterr().err
    assert not nests.run.exists()


def redate(path):
    with netCDF4.Dataset(path, "r+") as file:
        file["time"][...] = 6


def init(folder, capsys, *arguments):
    capsys.readouterr()
    assert cli.run(["init", *arguments]) == 0
    case = Folder(folder, text := capsys.readouterr().out)
    return case, tomllib.loads(text)


def test_init_recognises_nests_by_their_grids(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(nested(tmp_path, "m{m}_grid{d}.nc").path)
    case, config = init(tmp_path, capsys, "m*.nc", "--observations", "obs.csv")
    assert config["ensemble"]["files"] == [f"m*_grid{d}.nc" for d in GRIDS]
    assert config["ensemble"]["split"] == "domains"
    assert config["ensemble"]["variables"] == ["t", "twice"]
    case.letkf("check").letkf("analyze")
    assert read(tmp_path / "analysis/increment.nc", "twice_d03").any()


def test_a_nest_is_perturbed_as_its_parent_is(nests, monkeypatch):
    monkeypatch.chdir(nests.path)
    write(nests.path / "state_d01.nc", GRIDS[1], {"t": (nests.t[1][0], {})})
    write(nests.path / "state_d02.nc", (*GRIDS[2][:2], GRIDS[1][2]), {"t": (7.0, {})})
    assert cli.run(["perturb", "state_d0?.nc", "--members", "3", "--output", "first"]) == 0
    outer, inner = (
        read(f"first/member002/state_d0{d}.nc", "t") - read(f"state_d0{d}.nc", "t") for d in (1, 2)
    )
    assert outer.std() > 0.01
    np.testing.assert_allclose(inner[:, 1::2, 1::2], outer[:, 2:5, 2:5], atol=1e-5)


class Warming:
    def step(self, state, time, seconds, rng):
        return {
            name: t + seconds / 3600 for name, t in state.items() if name.startswith("t_d0")
        } | {"t": state["t"] + seconds / 3600}


WARM = """\
import shutil, sys, netCDF4
for d in 1, 2, 3:
    with netCDF4.Dataset(shutil.copy(f"in_d0{d}.nc", f"out_d0{d}.nc"), "r+") as file:
        hours = float(sys.argv[1]) / 3600
        file["t"][:], file["time"][...] = file["t"][:] + hours, file["time"][...] + hours
"""


@pytest.mark.parametrize("model", ["python", pytest.param("program", marks=pytest.mark.slow)])
def test_nests_are_cycled_scored_and_resumed(nests, model, capsys):
    (nests.path / "warm.py").write_text(WARM)
    places = ", ".join(f"{key}put = {[f'{key}_d0{d}.nc' for d in GRIDS]}" for key in ("in", "out"))
    command = f'command = ["{sys.executable}", "./warm.py", "{{seconds}}"]'
    nests.with_sections(
        f'model = {{ name = "{__name__}:Warming" }}'
        if model == "python"
        else f'model = {{ name = "external", {command}, {places} }}',
        'cycle = { interval = "1h", count = 2 }',
        'twin = { truth = "truth_d0?.nc", free_run = true }',
        'observations = [{ file = "obs.csv", columns = { time = "" } }]',
        'output = { directory = "run", members_every = 1 }',
    )
    nests.t = {d: t + 1 for d, t in nests.t.items()}
    nests.cycle(flags=["--until", "1"]).cycle()
    for d, name in (1, "t"), (2, "t_d02"), (3, "t_d03"):
        first = expected(nests, d)
        np.testing.assert_allclose(analysed(nests.at(1) / "members", d), first, atol=1e-9, rtol=0)
        rmse = np.sqrt(np.mean((first.mean(0) - nests.t[d][K]) ** 2))
        assert nests.history.series("analysis_rmse", name)[0] == pytest.approx(rmse)
        free = np.sqrt(np.mean((nests.t[d][0] - nests.t[d][K]) ** 2))
        assert nests.history.series("free_rmse", name) == pytest.approx([free, free])
    nests.t = {d: expected(nests, d) + 1 for d in GRIDS}
    for d in GRIDS:
        found = analysed(nests.at(2) / "members", d)
        np.testing.assert_allclose(found, expected(nests, d), atol=1e-9, rtol=0)
    if model == "python":
        nests.letkf("check", flags=["--restart"])
        nests.letkf("verify", flags=["--truth", "--output", str(nests.path / "scores")])
        assert "t_d03" in (nests.path / "scores/scores.csv").read_text()
        assert cli.run(["report", str(nests.run)]) == 0
        assert "t_d03" in (nests.run / "report.html").read_text()
        products = Products(nests.at(2))
        error = expected(nests, 3).mean(0) - read(nests.at(2) / "truth/truth_d03.nc", "t")
        np.testing.assert_allclose(products.error(products.fields["t_d03"]), error.reshape(3, -1))


@pytest.mark.slow
@pytest.mark.parametrize("more", ["inflation.adaptive=local", "analysis.weight_spacing=0.5"])
def test_the_bits_do_not_depend_on_the_ranks(nests, more):
    nests.letkf("analyze", more)
    letkf("analyze", nests.config, "--set", more, "--set", "output.directory=three", ranks=3)
    for d in GRIDS:
        one, three = (analysed(nests.path / name / "members", d) for name in ("run", "three"))
        assert np.array_equal(one, three)
        assert not np.array_equal(one, nests.t[d][:K])


@pytest.mark.slow
def test_wrf_nest_is_analysed_as_it_would_be_alone(tmp_path, shared, monkeypatch, capsys):
    """With observations inside it alone, whose levels and winds follow from its own fields."""
    monkeypatch.chdir(tmp_path)
    for name in "wrfinput_d01", "wrfinput_d02":
        packed = shared / "data/restarts/wrf" / f"{name}.xz"
        (tmp_path / name).write_bytes(lzma.decompress(packed.read_bytes()))
    rows = "air_temperature,-95.3,41.9,700,272", "eastward_wind,-96.5,42.6,500,20"
    header = "variable,lon,lat,pressure (hPa),value,error\n"
    (tmp_path / "obs.csv").write_text(header + "".join(f"{row},3\n" for row in rows))
    assert cli.run(["perturb", "wrfinput_d0?", "--members", "3", "--output", "first"]) == 0
    case, _ = init(tmp_path, capsys, "first/*/wrfinput_d0?", "--observations", "obs.csv")
    case.letkf("analyze")
    alone = "files=first/*/wrfinput_d02", "files_per_member=1"
    case.letkf("analyze", "output.directory=alone", *(f"ensemble.{one}" for one in alone))
    for name in "U", "THM", "MU":
        increment = read("alone/increment.nc", name)
        assert increment.any()
        assert read("analysis/increment.nc", name).any()
        assert np.array_equal(read("analysis/increment.nc", f"{name}_d02"), increment)


INSIDE = "t,5.6,45.2,850,281.5,0.5\nt,6.2,44.7,700,279,0.5\nt,6.25,44.7,700,279.4,0.5\n"


@pytest.mark.parametrize(
    "settings",
    [
        ["analysis.method=ensrf"],
        ["analysis.method=getkf", "localization.vertical=inf"],
        ["analysis.weight_stride=2"],
        ["hybrid.offset.t=1.5"],
        ["inflation.variables.t=1.3", "variables.t.log=true"],
        ["inflation.adaptive=local", "inflation.multiplicative=1.2"],
        ["localization.variables.t.t=0.4"],
        ["quality.superob.horizontal_km=50"],
        ["model_error.noise={size={t=0.5}, above={t=280}, length=200}"],
        ["control.file=truth_d0?.nc", "control.recentre=true"],
    ],
    ids=lambda settings: settings[0].partition("=")[0],
)
def test_options_do_to_a_nest_what_they_do_to_it_alone(tmp_path, settings):
    """Given observations that lie within it."""
    results = []
    for domains in (1, 2), (2,):
        case = nested(tmp_path / str(len(domains)), domains=domains)
        (case.path / "obs.csv").write_text("variable,lon,lat,level,value,error\n" + INSIDE)
        results.append(analysed(case.letkf("analyze", *settings).run / "members", 2))
    assert not np.allclose(results[1], case.t[2][:K])
    np.testing.assert_allclose(*results, atol=1e-9, rtol=0)


def test_stored_weights_update_every_domain(nests):
    nests.letkf("analyze", "diagnostics.weights=true", rule := "variables.t.log=true")
    again = ["--set", rule, "--set", "output.directory=again"]
    assert cli.run(["apply", str(nests.config), str(nests.run / "weights.nc"), *again]) == 0
    first, second = (analysed(nests.path / name / "members", 3) for name in ("run", "again"))
    np.testing.assert_allclose(first, second, atol=1e-9, rtol=0)


def test_a_twins_stations_see_the_finest_truth(nests):
    nests.with_sections(
        f'model = {{ name = "{__name__}:Warming" }}',
        'cycle = { interval = "1h", count = 1 }',
        'twin = { truth = "truth_d0?.nc", networks = [{ error = 1e-9, stated_error = 1.0 }] }',
        "observations = []",
    ).cycle()
    lon, lat, level, value = (
        read(nests.at(1) / "observations.nc", name) for name in ("lon", "lat", "level", "value")
    )
    assert len(value) == nests.t[1][K].size
    for x, y, d in (2, 44, 1), (4, 46, 2), (6, 44, 3):
        (row,) = np.flatnonzero((lon == x) & (lat == y) & np.isclose(level, 700))
        assert value[row] == pytest.approx(1 + h(nests.t[d][K:], GRIDS[d], x, y, 700)[0], abs=1e-6)


SEA, BELOW = (np.arange(1, 10.1, 1.5), np.arange(41, 49.1, 2), [5.0, 30, 80, 200]), 150.0
COUPLED_ROWS = [(4.3, 44.2, 850, 281.0), (7.0, 46.5, 500, 279.0), (5.1, 45.0, 20, 11.0)]


@pytest.fixture
def coupled(tmp_path):
    """Both components call their temperature t, and each has a variable of its own."""
    case = Folder(tmp_path, CONFIG)
    case.air, case.sea = draw(GRIDS[1], 1)[:K], draw(SEA, 2, 10.0)[:K]
    in_air = {"standard_name": "air_temperature", "units": "K"}
    at_sea = {"standard_name": "sea_water_temperature", "units": "degC"}
    for m, (air, sea) in enumerate(zip(case.air, case.sea), 1):
        write(tmp_path / f"air{m}.nc", GRIDS[1], {"t": (air, in_air), "w": (air - 280, {})})
        write(tmp_path / f"sea{m}.nc", SEA, {"t": (sea, at_sea), "salt": (sea + 25, {})}, DEPTH)
    for name, level, unit, rows in (
        ("air", "pressure (hPa)", in_air, COUPLED_ROWS[:2]),
        ("sea", "depth (m)", at_sea, COUPLED_ROWS[2:]),
    ):
        lines = (f"{unit['standard_name']},{str(row)[1:-1]},{ERROR}\n" for row in rows)
        header = f"variable,lon,lat,{level},value,error\n"
        (tmp_path / f"{name}.csv").write_text(header + "".join(lines).replace(", ", ","))
    return case.with_sections(
        'ensemble = { files = ["s*.nc", "a*.nc"], split = "domains", variables = ["t", "salt"] }',
        'observations = [{ file = "air.csv" }, { file = "sea.csv" }]',
    )


@pytest.mark.parametrize("own", [None, 60.0])
def test_the_air_and_the_sea_update_each_other_through_the_surface(coupled, notices, own):
    """`own` is a radius for the sea's observation, in metres."""
    typed = [f"localization.types.sea_water_temperature.vertical={own}"] if own else []
    coupled.letkf("analyze", f"localization.depth_m={BELOW}", *typed)
    assert not notices()

    def in_air(p):
        return np.log(p / 1013.25) / DEEP

    hx = [h(coupled.air, GRIDS[1], *row[:3]) for row in COUPLED_ROWS[:2]]
    hx = np.transpose([*hx, h(coupled.sea, SEA, *COUPLED_ROWS[2][:3], up=np.asarray)])
    z, radii = np.array([in_air(850), in_air(500), 20 / BELOW]), np.array([1, 1, own or BELOW])
    radii[2] /= BELOW
    for name, members, grid, axis in (
        ("air", coupled.air, GRIDS[1], in_air),
        ("sea", coupled.sea, SEA, lambda depth: depth / BELOW),
    ):
        right = literal_analysis(members, grid, hx, COUPLED_ROWS, lambda v: (z - axis(v)) / radii)  # noqa: B023
        found = analysed(coupled.run / "members", 0, name=name + "{m}.nc")
        np.testing.assert_allclose(found, right, atol=1e-9, rtol=0)
    np.testing.assert_allclose(
        analysed(coupled.run / "members", 0, "salt", "sea{m}.nc"), right + 25
    )


def test_init_recognises_a_coupled_pair(coupled, monkeypatch, capsys):
    monkeypatch.chdir(coupled.path)
    files = "air*.nc", "sea*.nc", "--observations", "air.csv", "sea.csv"
    case, config = init(coupled.path, capsys, *files)
    assert config["ensemble"]["split"] == "domains"
    assert config["ensemble"]["variables"] == ["t", "w", "salt"]
    assert {"vertical", "depth_m"} <= config["localization"].keys()
    case.letkf("check").letkf("analyze", "inflation.adaptive=local")
    summary = json.loads((coupled.path / "analysis/summary.json").read_text())
    assert summary["observations"]["assimilated"] == 3
    assert all(read("analysis/increment.nc", name).any() for name in ("t", "w", "t_d02", "salt"))
    assert cli.run(["report", "analysis"]) == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ([], "give its radius in localization.depth_m"),
        (["localization.depth_m=100", "analysis.method=getkf"], "depth_m does not go with"),
        (["localization.depth_m=100", 'ensemble.variables=["salt"]'], "depth_m does not apply"),
    ],
)
def test_a_vertical_radius_that_cannot_serve_is_refused(coupled, capsys, settings, message):
    coupled.letkf("analyze", *settings, status=2)
    assert message in capsys.readouterr().err
