"""Each profile against its model's restarts, from `letkf init` to the members written."""

import lzma

import numpy as np
import pytest

from letkf_driver import cli
from letkf_mpi.errors import InputError
from netcdf.samples import write
from real_grids import analyze_here, initialise
from restarts.steps import EAST, NORTH, between, copy, members, observe, outcome, values, written

X, Y = np.meshgrid(np.arange(6.0), 50 + np.arange(5.0))
PLANE = np.ones((5, 6))


def run(folder, rows, *names, header="lon,lat,level", settings=()):
    """Returns H of the background mean."""
    observe(folder, rows, header)
    initialise(folder, *names or ["m*"], "--observations", "o.csv")
    analyze_here(folder / "letkf.toml", *settings, overwrite=True)
    return outcome(folder, "background_mean")


def change(paths, name):
    return values(written(paths), name) - values(paths, name)


def perturbed(folder, *arguments):
    words = [*arguments, "--members", 4, "--output", folder]
    assert cli.run(["perturb", *map(str, words)]) == 0
    return sorted(folder.glob("member*"))


def test_roms_is_observed_at_its_newest_time_level_and_ubar_stays_the_depth_mean(shared, tmp_path):
    history, restart = copy(shared, "roms-time-levels/*", tmp_path)
    paths = perturbed(tmp_path / "first", restart, "--size", "temp=0.1", "u=0.01")
    x, y, s, c, hc, h = (
        values([restart], n)[0] for n in ["x_rho", "y_rho", "s_w", "Cs_w", "hc", "h"]
    )
    rows = [("temp", x[20, 5], y[20, 5], between(s, 0)[-1], 22, 0.1)]
    seen = run(
        tmp_path, rows, "first/*.nc", header="x,y,level", settings=["ensemble.vertical=s_rho"]
    )
    top = values([history], "temp")[0, :, -1, 20, 5]
    assert abs(seen - top[1]) < 1e-3 * abs(top[1] - top[0])
    h = between(h, 1)
    dz = np.diff(hc * s[:, None, None] + c[:, None, None] * h, axis=0)
    analysis = [tmp_path / "analysis/members" / path.name for path in paths]
    assert np.abs(values(analysis, "ubar") - values(paths, "ubar")).max() > 1e-5
    for files in paths, analysis:
        mean = (values(files, "u")[:, 0, 0] * dz).sum(axis=1) / dz.sum(axis=0)
        np.testing.assert_allclose(values(files, "ubar")[:, 0, 0], mean, atol=1e-12)


def test_cm1s_pressure_and_density_follow_its_state(shared, tmp_path, notices):
    (restart,) = copy(shared, "cm1/*", tmp_path)
    paths = perturbed(tmp_path / "first", restart, "--size", "tha=1", "ppi=1e-4", "qv=5%", "ua=1")
    rows = [("ua", 0, 1500, 2500, 3, 1), ("tha", 1500, 1500, 2500, 1, 1)]
    seen = run(tmp_path, rows, "first/*.nc", header="x,y,height")
    first = {
        n: values([restart], n)[0, 0].astype(float)
        for n in ["ua", "tha", "ppi", "qv", "prs", "rho"]
    }
    assert seen == pytest.approx([first["ua"][2, 15, 15], first["tha"][2, 15, 15]], abs=1e-5)
    kappa, moist = 287.04 / 1005.7, 461.5 / 287.04
    exner = (first["prs"] / 1e5) ** kappa
    theta = first["prs"] / (287.04 * first["rho"] * exner * (1 + moist * first["qv"]))
    analysis = [tmp_path / "analysis/members" / path.name for path in paths]
    new = {name: values(analysis, name)[:, 0] for name in first}
    exner, theta = exner + new["ppi"] - first["ppi"], theta + new["tha"] - first["tha"]
    np.testing.assert_allclose(new["prs"], 1e5 * exner ** (1 / kappa), rtol=1e-6)
    rho = new["prs"] / (287.04 * theta * exner * (1 + moist * new["qv"]))
    np.testing.assert_allclose(new["rho"], rho, rtol=1e-6)
    assert not np.allclose(new["rho"], first["rho"], rtol=1e-3)
    assert not notices("land_unmasked")


@pytest.mark.parametrize(("name", "now"), [("wrfinput_d01", ""), ("wrfrst_d01", "_2")])
def test_perturb_keeps_wrfs_fields_consistent(shared, tmp_path, name, now, notices):
    source = tmp_path / name
    source.write_bytes(lzma.decompress((shared / f"data/restarts/wrf/{name}.xz").read_bytes()))
    paths = perturbed(tmp_path / "first", source)

    def noise(name):
        return values(paths, name) - values([source], name)

    def dry(files):
        return (values(files, f"THM{now}") + 300) / (1 + 461.6 / 287 * values(files, "QVAPOR"))

    def pressure(files):
        """By the equation of state, from the mass and thickness of each layer."""
        mass = (values(files, f"MU{now}") + values(files, "MUB"))[:, :, None]
        c1, c2, step = (values(files, n)[..., None, None] for n in ("C1H", "C2H", "DNW"))
        thickness = np.diff(values(files, f"PH{now}").astype(float) + values(files, "PHB"), axis=2)
        density = -step * (c1 * mass + c2) / thickness
        return 1e5 * (287e-5 * density * (values(files, f"THM{now}") + 300)) ** 1.4

    np.testing.assert_allclose(noise("T"), dry(paths) - dry([source]), atol=1e-3)
    assert noise("T").std() > 0.1
    np.testing.assert_allclose(noise("PSFC"), noise(f"MU{now}"), atol=0.02)
    np.testing.assert_allclose(noise("TH2"), noise("T")[:, :, 0], atol=1e-4)
    assert not noise("U10").any()
    assert np.abs(pressure(paths) - pressure([source])).max() < 100  # in Pa
    assert not notices("uniform_field_not_perturbed")
    for one in ("U", "THM", "MU", "PH") if now else ():
        np.testing.assert_allclose(noise(f"{one}_1"), noise(f"{one}_2"), atol=1e-3)


def test_wrf_members_that_share_a_boundary_draw_no_word_of_land(shared, tmp_path, notices):
    folder = shared / "data/restarts/wrf"
    for path in folder.glob("member[123]*"):
        (tmp_path / path.stem).write_bytes(lzma.decompress(path.read_bytes()))
    initialise(tmp_path, "member*", "--observations", str(folder / "observations.csv"))
    analyze_here(tmp_path / "letkf.toml")
    assert not notices("land_unmasked") + notices("fields_left_out")
    assert any("TSK" in one.values["fields"] for one in notices("fields_carried_over"))


def test_wrf_hydros_restart_is_the_state_and_its_route_link_the_grid(shared, tmp_path):
    files = [shared / f"data/providers/{name}.nc" for name in ("hydro_rst", "routelink")]
    flows = values(perturbed(tmp_path / "first", *files), "qlink1")
    np.testing.assert_allclose(flows.mean(axis=0), values(files[:1], "qlink1")[0], rtol=1e-6)
    assert np.ptp(flows, axis=0).any()


def test_a_file_that_serves_for_nothing_is_named(tmp_path, notices):
    places = {"lon": ("n", X[0], EAST), "lat": ("n", Y[0], NORTH), "width": ("n", X[1])}
    dated = {"time": ("", 0.0, {"units": "days since 2000-01-01"})}
    files = (
        write(tmp_path / "a.nc", {"flow": ("m", X[0])}),
        write(tmp_path / "b.nc", places | dated),
    )
    perturbed(tmp_path / "first", *files)
    assert notices("file_unused")[0].values["fields"] == "flow"


A, B = np.array([0.1, 0.2, 0.1, 0]), np.array([0, 0.2, 0.6, 0.98])
CAM = {"hyam": ("lev", A), "hybm": ("lev", B)}


def test_cams_staggered_winds_are_observed(tmp_path):
    formula = {"formula_terms": "a: hyam b: hybm p0: P0 ps: PS", "units": "hPa"}
    formula["standard_name"] = "atmosphere_hybrid_sigma_pressure_coordinate"
    axes = {"lon": ("lon", X[0], EAST), "slon": ("slon", X[0] - 0.5, EAST)}
    axes |= {"lat": ("lat", Y[:, 0], NORTH), "slat": ("slat", Y[1:, 0] - 0.5, NORTH)}
    axes |= {"lev": ("lev", 1000 * (A + B), formula), "P0": ("", 1e5, {"units": "Pa"})}

    def member(e):
        return CAM | axes | {
            "PS": ("lat lon", 1e5 * PLANE + e, {"units": "Pa"}),
            "US": ("lev slat lon", np.tile(Y[1:] - 0.5 + e, (4, 1, 1)), {"units": "m/s"}),
            "VS": ("lev lat slon", np.tile(X - 0.5 + e, (4, 1, 1)), {"units": "m/s"}),
        }  # fmt: skip

    members(tmp_path, member)
    rows = [("eastward_wind", 2, 52, 5e4, 52, 1), ("northward_wind", 2, 52, 5e4, 2, 1)]
    assert run(tmp_path, rows, header="lon,lat,pressure (Pa)") == pytest.approx([52, 2])


def test_cams_spectral_element_levels_follow_the_surface_pressure(tmp_path):
    ps = np.where(X < 3, 6e4, 1e5).ravel()
    t = 50 * np.log(1e5 * A[:, None] + B[:, None] * ps)

    def member(e):
        return CAM | {
            "lon": ("ncol", X.ravel(), EAST),
            "lat": ("ncol", Y.ravel(), NORTH),
            "lev": ("lev", 1000 * (A + B), {"units": "hPa", "positive": "down"}),
            "PS": ("ncol", ps, {"units": "Pa"}),
            "T": ("lev ncol", t + e, {"units": "K"}),
        }

    members(tmp_path, member)
    rows = [("air_temperature", 1, 52, p, 541, 1) for p in (5e4, 8.5e4)]
    seen = run(tmp_path, rows, header="lon,lat,pressure (Pa)")
    assert seen == pytest.approx([50 * np.log(5e4), np.nan], nan_ok=True)


def test_cice_gets_no_volume_without_area_and_no_ice_without_enthalpy(tmp_path):
    def member(e):
        area = np.array([0.3 + 0.2 * e, 0.3 * max(-e, 0)])[:, None, None] * PLANE
        fields = {"aicen": area, "vicen": area * (2 - 1.5 * e), "vsnon": 0.1 * area}
        fields |= {"qice001": -3.2e8 * (area > 0), "qsno001": -1.2e8 * (area > 0)}
        fields |= {"sice001": 3.0 * (area > 0)}
        places = {"TLON": ("nj ni", X, EAST), "TLAT": ("nj ni", Y, NORTH)}
        return places | {name: ("ncat nj ni", one) for name, one in fields.items()}

    paths = members(tmp_path, member)
    rows = [("aicen", 0, 50, 1, 0.1, 0.03), ("aicen", 5, 54, 1, 0.7, 0.03)]
    run(tmp_path, rows, settings=["localization.horizontal_km=250"])
    names = "aicen", "vicen", "vsnon", "qice001", "qsno001", "sice001"
    area, volume, snow, q_ice, q_snow, salt = (values(written(paths), name) for name in names)
    had = values(paths, "aicen") > 0
    assert (had & (area == 0)).any()
    assert (0.01 * area <= volume).all()
    assert (volume <= 10 * area).all()
    assert not snow[area == 0].any()
    assert set(q_ice[had]) == {-3.2e8}
    assert set(q_ice[~had & (area > 0)]) == {-3.063e8}
    assert (q_snow[snow > 0] < -330 * 334000).all()
    assert salt[area > 0].all()


def test_clms_unused_layers_of_snow_take_no_part(tmp_path):
    def member(e):
        layers = np.array([(268 + e) * (e != 0), 271 + 0.3 * e, 273 + 0.3 * e])
        return {
            "cols1d_lon": ("column", X.ravel(), EAST),
            "cols1d_lat": ("column", Y.ravel(), NORTH),
            "T_SOISNO": ("column levtot", np.tile(layers, (30, 1))),
            "H2OSOI_ICE": ("column levtot", np.tile((5 - e) * (layers > 0), (30, 1))),
            "T_GRND": ("column", np.full(30, 271 + 0.3 * e)),
        }

    paths = members(tmp_path, member)
    run(tmp_path, [("T_GRND", 2, 52, "", 271.6, 0.3)])
    ground, snow, ice = (change(paths, name) for name in ("T_GRND", "T_SOISNO", "H2OSOI_ICE"))
    np.testing.assert_allclose(snow[::2, :, 0], ground[::2] / 0.3, atol=1e-9)
    assert ground.max() > 0.3
    assert not snow[1, :, 0].any()
    assert not ice[1, :, 0].any()


def test_perturb_takes_no_unused_layer_of_snow_for_a_temperature(tmp_path):
    def state(e):
        snow = np.where(X.ravel() > 2 + 2 * e, 260 + Y.ravel() / 10, 0)
        places = {
            "cols1d_lon": ("column", X.ravel(), EAST),
            "cols1d_lat": ("column", Y.ravel(), NORTH),
        }
        return places | {
            "T_SOISNO": ("column levtot", np.column_stack([snow, 273 + e + snow / 99]))
        }

    paths = members(tmp_path, state, shifts=(1, -1, 0.5, 0))
    last = values(paths[-1:], "T_SOISNO")[0, :, 0]
    for name, states in ("noise", paths[-1:]), ("series", paths):
        snow = values(perturbed(tmp_path / name, *states), "T_SOISNO")[..., 0]
        assert not snow[:, last == 0].any()
        assert np.abs(snow - last).max() < 0.5


def test_a_fesom_restart_takes_its_depths_from_the_mesh(shared, tmp_path):
    mesh = shared / "data/grids/fesom/fesom.mesh.diag.nc"
    depth = np.abs(values([mesh], "nz1")[0])[None, :, None] + np.zeros(3140)

    def member(e):
        time = {"time": ("time", [86400.0]), "iter": ("time", [32])}
        return time | {"temp": ("time nz_1 node", 15 + e - depth / 10, {"units": "degC"})}

    members(tmp_path, member)
    rows = [("sea_water_potential_temperature", -30, 30, 20, 13, 1)]
    assert run(tmp_path, rows, "m*", str(mesh), header="lon,lat,depth") == pytest.approx(13)


def test_a_pop_restart_takes_its_grid_from_a_history_file(tmp_path):
    flat, wet = "nlat nlon", np.array([1.0, 1, 0])[:, None, None] * PLANE
    grid = {"z_t": ("z_t", [500.0, 1500, 2500], {"units": "centimeters", "positive": "down"})}
    grid |= {"TLONG": (flat, X, EAST), "TLAT": (flat, Y, NORTH), "KMT": (flat, 2 * PLANE)}
    write(
        tmp_path / "pop_grid.nc",
        grid | {"ULONG": (flat, X + 0.5, EAST), "ULAT": (flat, Y + 0.5, NORTH)},
    )

    def member(e):
        fields = {
            "TEMP": ("k j i", wet * (15 + e), {"units": "degC"}),
            "SALT": ("k j i", wet * (0.035 + 1e-4 * e), {"units": "msu (g/g)"}),
            "UVEL": ("k j i", wet * e, {"units": "cm/s"}),
            "UBTROP": ("j i", PLANE * e, {"units": "cm/s"}),
        }
        return {name + when: one for name, one in fields.items() for when in ("_CUR", "_OLD")}

    paths = members(tmp_path, member)
    rows = [("sea_water_potential_temperature", 2, 52, 5, "degC", 16, 1)]
    rows += [("sea_water_practical_salinity", 2, 52, 5, "psu", 35, 0.1)]
    seen = run(tmp_path, rows, header="lon,lat,depth (m),units")
    assert seen == pytest.approx([15, 0.035])
    assert change(paths, "TEMP_CUR").any()
    np.testing.assert_array_equal(change(paths, "TEMP_OLD"), change(paths, "TEMP_CUR"))
    mean = change(paths, "UVEL_CUR")[:, :2].mean(axis=1)
    np.testing.assert_allclose(change(paths, "UBTROP_CUR"), mean, atol=1e-12)


def nemo(folder, fields):
    """`fields` gives a member's by name, from its shift and the mask."""
    wet = np.array([1.0, 1, 1, 0])[:, None, None] * PLANE
    axes = {"nav_lon": ("y x", X), "nav_lat": ("y x", Y), "nav_lev": ("nav_lev", [5.0, 15, 25, 35])}
    write(folder / "domain_cfg.nc", axes | {"bottom_level": ("y x", 3 * PLANE)})
    dims = {0: "", 2: "y x", 3: "nav_lev y x"}

    def member(e):
        own = {"tn": wet * (12 + e), "sn": wet * 35.16504} | fields(e, wet)
        return axes | {name: (dims[np.ndim(one)], one) for name, one in own.items()}

    return members(folder, member)


def test_nemo_4s_layers_still_sum_to_the_depth(tmp_path):
    paths = nemo(tmp_path, lambda e, wet: {"sshn": 0.3 * e * PLANE, "e3t_n": 10 + 0.1 * e * wet})
    run(tmp_path, [("sshn", 2, 52, "", 0.3, 0.1), ("tn", 1, 51, 5, 13, 1)])
    ssh, layers = (values(written(paths), name) for name in ("sshn", "e3t_n"))
    assert change(paths, "sshn").max() > 0.2
    np.testing.assert_allclose(layers[:, :3].sum(axis=1), 30 + ssh, rtol=1e-14)
    assert (layers[:, 3] == 10).all()


def test_nemo_5s_barotropic_current_and_next_sea_level_follow(tmp_path):
    def fields(e, wet):
        return {"un": e * wet, "uu_n": e * PLANE, "sshn": e * PLANE, "ssha": 1.1 * e * PLANE}

    paths = nemo(tmp_path, fields)
    run(tmp_path, [("tn", 2, 52, 5, 13, 1)])
    assert change(paths, "uu_n").any()
    np.testing.assert_allclose(
        change(paths, "uu_n"), change(paths, "un")[:, :3].mean(1), atol=1e-14
    )
    np.testing.assert_allclose(change(paths, "ssha"), change(paths, "sshn"), atol=1e-14)


@pytest.mark.parametrize(
    ("recorded", "profile", "teos", "warned"),
    [
        ({}, "nemo", False, True),
        ({}, "nemo:eos80", False, False),
        ({}, "nemo:teos10", True, False),
        ({"neos": -1.0}, "nemo", True, False),
        ({"neos": 0.0}, "nemo", False, False),
    ],
)
def test_nemos_equation_of_state(tmp_path, notices, recorded, profile, teos, warned):
    nemo(tmp_path, lambda e, wet: recorded)
    observe(tmp_path, [("sea_water_practical_salinity", 2, 52, 10, 35, 0.1)])
    initialise(tmp_path, "m*", "--observations", "o.csv")
    notices.clear()
    analyze_here(tmp_path / "letkf.toml", f"ensemble.profile={profile}")
    assert outcome(tmp_path, "background_mean") == pytest.approx(35 if teos else 35.165, abs=0.01)
    assert bool(notices("profile_assumes")) == warned
    with pytest.raises(InputError, match="it has eos80, teos10"):
        analyze_here(tmp_path / "letkf.toml", "ensemble.profile=nemo:teos", overwrite=True)
