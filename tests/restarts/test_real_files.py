"""Real models' files, from `letkf init` to the members written, against plain NumPy."""

import shutil

import netCDF4
import numpy as np
import pytest

from letkf_mpi.errors import InputError
from literal import great_circle
from netcdf.samples import header, write
from program import letkf
from real_grids import analyze_here, initialise
from restarts.steps import (
    EAST,
    NORTH,
    SHIFTS,
    between,
    copy,
    observe,
    outcome,
    reference,
    values,
    written,
)

RANKS = [1, pytest.param(3, marks=pytest.mark.slow)]


def run(folder, *names, ranks=1):
    config = initialise(folder, *names, "--observations", "o.csv")
    if ranks == 1:
        analyze_here(folder / "letkf.toml")
    else:
        letkf("analyze", folder / "letkf.toml", ranks=ranks)
    return config


def shifted(source, paths, names, where=lambda file, name: 1):
    """Members that are one file with `SHIFTS` added."""
    for path, shift in zip(paths, SHIFTS):
        shutil.copyfile(source, path)
        with netCDF4.Dataset(path, "r+") as file:
            file.set_auto_maskandscale(False)
            for name in names:
                file[name][:] += shift * where(file, name)
    return paths


@pytest.mark.parametrize("ranks", RANKS)
def test_mom6(shared, tmp_path, ranks):
    *paths, _, static = copy(shared, "mom6/*", tmp_path)
    temp, h, sfc = (values(paths, name)[:, 0] for name in ("Temp", "h", "sfc"))
    lonh, lonq, lath = (values(paths[:1], name)[0] for name in ("lonh", "lonq", "lath"))
    depth = h.cumsum(1) - h / 2
    profiles = [(3, 0, 120.0), (8, 5, 900.0), (4, 22, 40.0)]
    hx = [
        [np.interp(d, z[:, j, i], t[:, j, i]) for j, i, d in profiles] for z, t in zip(depth, temp)
    ]
    hx = np.column_stack([hx, sfc[:, 2, [0, -1]].mean(1)])  # on the seam
    value, error = hx.mean(0) + np.array([0.3, -0.2, 0.2, 0.01]), np.array([0.1, 0.1, 0.1, 0.02])
    places = [(lonh[i], lath[j], d) for j, i, d in profiles] + [(0.0, lath[2], "")]
    rows = [(n, *p, v, e) for n, p, v, e in zip(["Temp"] * 3 + ["sfc"], places, value, error)]
    on_land, under_the_floor = (23.0, -20.0, 25.0), (11.0, -40.0, 1000.0)
    rows += [("Temp", *place, 13.4, 0.1) for place in (on_land, under_the_floor)]
    observe(tmp_path, rows, "lon,lat,depth")

    config = run(tmp_path, "mem*.nc", ranks=ranks)
    assert config["ensemble"]["variables"] == ["Temp", "Salt", "u", "v"]
    assert (outcome(tmp_path, "status") == 0).tolist() == [True] * 4 + [False] * 2
    np.testing.assert_allclose(outcome(tmp_path, "background_mean")[:4], hx.mean(0), rtol=1e-12)

    x, y, z = np.array([[np.nan if n == "" else n for n in place] for place in places]).T
    radii, wet = config["localization"], (values([static], "wet")[0] > 0) & (h[0] > 0.01)
    round_the_seam = np.pad(h.mean(0), ((0, 0), (0, 0), (1, 1)), "wrap")
    wet_u = between(np.pad(1.0 * wet, ((0, 0), (0, 0), (1, 1)), "wrap"), 2) == 1
    points = {"Temp": (lonh, h.mean(0), wet), "u": (lonq, between(round_the_seam, 2), wet_u)}
    for name, (lon, thickness, sea) in points.items():
        images = [great_circle(lon[:, None], lath[:, None, None], x + t, y) for t in (-48, 0, 48)]
        middles = thickness.cumsum(0) - thickness / 2
        reach = (
            np.min(images, 0) / radii["horizontal_km"],
            (middles[..., None] - z) / radii["vertical"],
        )
        before, after = values(paths, name)[:, 0], values(written(paths), name)[:, 0]
        np.testing.assert_allclose(
            after, reference(before, hx, value, error, reach, sea), atol=1e-10
        )
        assert np.array_equal(after[:, ~sea], before[:, ~sea])
    assert np.array_equal(after[..., 0], after[..., -1])
    assert not np.array_equal(after[..., 0], before[..., 0])
    with netCDF4.Dataset(written(paths)[0]) as file:
        assert "checksum" not in file["Temp"].ncattrs() + file["u"].ncattrs()
        assert file["h"].checksum.strip() == f"{h[0].astype('<f8').view('u8').sum():X}"
    assert np.array_equal(values(written(paths), "Kv_shear"), values(paths, "Kv_shear"))
    with netCDF4.Dataset(tmp_path / "analysis/mean.nc") as mean:
        time = mean["time"]
        assert str(netCDF4.num2date(time[0], time.units, time.calendar)) == "0001-01-04 00:00:00"


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize("kind", ["rst", "perfect_rst"])
def test_roms(shared, tmp_path, kind, ranks):
    paths = copy(shared, f"roms/{kind}_*", tmp_path)
    s, c, hc, h, x_rho, y_rho, x_u, y_u = (
        values(paths[:1], name)[0]
        for name in ("s_rho", "Cs_r", "hc", "h", "x_rho", "y_rho", "x_u", "y_u")
    )
    zeta, temp = values(paths, "zeta")[:, 0], values(paths, "temp")[:, 0]
    if kind == "perfect_rst":  # kstp and nnew are 1
        zeta, temp = zeta[:, 0], temp[:, 0]

    def heights(zeta, h):
        return zeta[:, None] + (zeta + h)[:, None] * (hc * s + h[..., None] * c).transpose(
            2, 0, 1
        ) / (hc + h)

    z_rho, profiles = heights(zeta, h), [(8, 1, -20.0), (12, 19, -45.0)]
    hx = np.array(
        [
            [np.interp(d, z[:, j, i], t[:, j, i]) for j, i, d in profiles]
            for z, t in zip(z_rho, temp)
        ]
    )
    value, error = hx.mean(0) + np.array([0.2, -0.1]), 0.05
    x, y, z = np.array([(x_rho[j, i], y_rho[j, i], d) for j, i, d in profiles]).T
    observe(tmp_path, [("temp", *row, error) for row in zip(x, y, z, value)], "x,y,level")

    config = run(tmp_path, f"{kind}_*", ranks=ranks)
    assert set(config["ensemble"]["variables"]) == {
        "zeta",
        "ubar",
        "vbar",
        "u",
        "v",
        "temp",
        "salt",
    }
    radii = config["localization"]
    z_u = heights(between(zeta, 2), between(h, 1))
    points = {"temp": (x_rho, y_rho, z_rho), "u": (x_u, y_u, z_u), "zeta": (x_rho, y_rho, None)}
    for name, (xs, ys, zs) in points.items():
        along = (xs[..., None] - x + 1e4) % 2e4 - 1e4
        reach = [np.hypot(along, ys[..., None] - y) / radii["horizontal"]]
        reach += [] if zs is None else [(zs.mean(0)[..., None] - z) / radii["vertical"]]
        before, after = values(paths, name), values(written(paths), name)
        near = np.abs(ys - y[0]) < 1500  # three rows are enough
        expected = reference(before[:, 0], hx, value, error, reach, near)
        np.testing.assert_allclose(after[:, 0][..., near], expected[..., near], atol=1e-10)
        assert np.abs(after - before)[:, 0][..., near].max() > 1e-6
        assert np.array_equal(after[:, 1:], before[:, 1:])  # the older record
        assert np.array_equal(after[..., 20:], after[..., : after.shape[-1] - 20])
    assert header(written(paths)[0]) == header(paths[0])


def cube(n):
    """(6, n + 1, n + 1, 3) corners. The north edge of tile 1 is the west edge of tile 3, and its
    east edge the west edge of tile 2, as in FV3."""
    b, a = np.tan(np.pi / 4 * np.mgrid[-1 : 1 : (n + 1) * 1j, -1 : 1 : (n + 1) * 1j])
    one = np.ones_like(a)
    faces = [(one, a, b), (-a, one, b), (-a, -b, one), (-one, -b, -a), (b, -one, -a), (b, a, -one)]
    corners = np.moveaxis(np.array(faces), 1, -1)
    return corners / np.linalg.norm(corners, axis=-1, keepdims=True)


def degrees(vectors):
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["grid_spec", "C12_grid"])
def test_fv3(shared, tmp_path, grid):
    corners = cube(12)
    lon, lat = degrees(between(between(corners, 1), 2))
    ak = values(copy(shared, "fv3/fv_core.res.nc", tmp_path), "ak")[0, 0]
    tiles = []
    for k in range(6):
        name = f"fv_core.res.tile{k + 1}.nc"
        paths = [tmp_path / f"m{m}.{name}" for m in range(3)]
        tiles.append(shifted(shared / "data/restarts/fv3" / name, paths, ["T", "u", "v"]))
        x, y = degrees(corners[k])
        spec = {"grid_lon": ("grid_y grid_x", x, EAST), "grid_lat": ("grid_y grid_x", y, NORTH)}
        spec |= {"grid_lont": ("yt xt", lon[k], EAST), "grid_latt": ("yt xt", lat[k], NORTH)}
        if grid == "C12_grid":
            fine = np.zeros((25, 25, 3))
            fine[::2, ::2], fine[::2, 1::2] = corners[k], between(corners[k], 1)
            fine[1::2] = between(fine[::2], 0)
            spec = {n: ("nyp nxp", v, u) for n, v, u in zip("xy", degrees(fine), (EAST, NORTH))}
        write(tmp_path / f"{grid}.tile{k + 1}.nc", spec)

    def whole(name, find=list):
        return np.stack([values(find(paths), name)[:, 0] for paths in tiles], axis=2)

    t, delp = whole("T"), whole("delp")[0]
    p = ak[0] + delp.cumsum(0) - delp / 2
    here = 40, 0, 11, 11  # at the corner of three tiles
    hx, value = t[:, *here][:, None], np.array([t[1, *here] + 2])
    observe(tmp_path, [("T", lon[here[1:]], lat[here[1:]], p[here], value[0], 1)])

    config = initialise(tmp_path, "m*.nc", "--observations", "o.csv")
    analyze_here(tmp_path / "letkf.toml", 'localization.vertical_weights="exact"')
    radii = config["localization"]
    across = great_circle(lon, lat, lon[here[1:]], lat[here[1:]]) / radii["horizontal_km"]
    reach = across[..., None], np.log(p / p[here])[..., None] / radii["vertical"]
    after = whole("T", written)
    np.testing.assert_allclose(after, reference(t, hx, value, 1, reach), atol=1e-8)
    assert (after != t).any(axis=(0, 1, 3, 4)).tolist() == [True] * 3 + [False] * 3
    # A wind on the edge of a tile is in two files.
    du, dv = (whole(name, written) - whole(name) for name in "uv")
    assert np.abs(dv[:, :, 0, :, -1]).max() > 0.1
    np.testing.assert_allclose(dv[:, :, 0, :, -1], dv[:, :, 1, :, 0], atol=1e-9)
    np.testing.assert_allclose(du[:, :, 0, -1], dv[:, :, 2, ::-1, 0], atol=1e-9)
    for path in written(tiles[5]):
        with netCDF4.Dataset(path) as file:
            assert "checksum" not in file["T"].ncattrs()
    tiles[3][1].unlink()
    with pytest.raises(InputError, match=r"m1\.fv_core.*has 5 files.*tile"):
        analyze_here(tmp_path / "letkf.toml", overwrite=True)


def test_nemo(shared, tmp_path):
    (mesh,) = copy(shared, "nemo/mesh_mask.nc", tmp_path)
    wet = {name: values([mesh], mask)[0] for name, mask in (("toce", "tmask"), ("uoce", "umask"))}
    paths = {}
    for kind, name in zip("TU", wet):
        (source,) = (shared / "data/restarts/nemo").glob(f"*_{kind}.nc")
        targets = [tmp_path / f"m{m}_grid_{kind}.nc" for m in range(3)]
        paths[name] = shifted(source, targets, [name], lambda _, name: wet[name])
    lon, lat, depth = (values(paths["toce"], n)[0] for n in ("nav_lon", "nav_lat", "deptht"))
    t = values(paths["toce"], "toce").astype(float)
    # Half way between the first column at sea and the land, whose zeros must not enter H.
    x, y, hx = lon[5, :2].mean(dtype=float), lat[5, :2].mean(dtype=float), t[:, 0, 1, 5, 1, None]
    observe(tmp_path, [("toce", x, y, float(depth[1]), hx.mean() + 1, 1)], "lon,lat,depth")

    radii = run(tmp_path, "m?_grid*")["localization"]
    np.testing.assert_allclose(outcome(tmp_path, "background_mean"), hx.mean(), rtol=1e-5)
    for name, files in paths.items():
        lon, lat = (values(files, n)[0].astype(float)[..., None] for n in ("nav_lon", "nav_lat"))
        down = (depth - depth[1])[:, None, None, None] / radii["vertical"]
        reach = great_circle(lon, lat, x, y) / radii["horizontal_km"], down
        before, after = values(files, name), values(written(files), name)
        expected = reference(before.astype(float), hx, hx.mean(0) + 1, 1, reach, wet[name] > 0)
        np.testing.assert_allclose(after, expected, atol=2e-4)
        assert not after[:, wet[name] == 0].any()


def test_croco(shared, tmp_path):
    (grid,) = copy(shared, "croco/croco_grd.nc", tmp_path)
    wet = {n: values([grid], mask)[0] > 0 for n, mask in (("zeta", "mask_rho"), ("u", "mask_u"))}
    paths = [tmp_path / f"m{m}.nc" for m in range(3)]
    shifted(shared / "data/restarts/croco/croco_his.nc", paths, wet)
    lon, lat = (values(paths, name)[0].astype(float) for name in ("lon_rho", "lat_rho"))
    j, i = 20, np.flatnonzero(wet["zeta"][20])[-1]
    hx = values(paths, "zeta")[:, 1, j, i, None].astype(float)
    observe(tmp_path, [("zeta", lon[j, i] + 0.1, lat[j, i], "", hx.mean() + 1, 1)])

    radius = run(tmp_path, "m?.nc")["localization"]["horizontal_km"]
    for name, kind in ("zeta", "rho"), ("u", "u"):
        x, y = (values(paths, f"{n}_{kind}")[0].astype(float)[..., None] for n in ("lon", "lat"))
        reach = [great_circle(x, y, lon[j, i] + 0.1, lat[j, i]) / radius]
        before, after = values(paths, name), values(written(paths), name)
        expected = reference(before[:, 1].astype(float), hx, hx.mean(0) + 1, 1, reach, wet[name])
        np.testing.assert_allclose(after[:, 1], expected, atol=2e-4)
        assert np.array_equal(after[:, 0], before[:, 0])


def test_mpas(shared, tmp_path):
    (mesh,) = copy(shared, "mpas/*", tmp_path)
    lon, lat, lon_edge, lat_edge = (
        np.degrees(values([mesh], name)[0]) for name in ("lonCell", "latCell", "lonEdge", "latEdge")
    )
    rng = np.random.default_rng(0)
    zgrid = rng.uniform(0, 2000, (162, 1)) + np.linspace(0, 12000, 7)
    shapes = {"theta": ("nCells nVertLevels", (162, 6)), "u": ("nEdges nVertLevels", (480, 6))}
    shapes |= {"w": ("nCells nVertLevelsP1", (162, 7))}
    paths = [
        write(
            tmp_path / f"restart{m}.nc",
            {
                n: (f"Time {dims}", rng.normal(size=(1, *shape)))
                for n, (dims, shape) in shapes.items()
            }
            | {"zgrid": ("nCells nVertLevelsP1", zgrid, {"units": "m MSL"})},
        )
        for m in range(4)
    ]
    middles, hx = between(zgrid, 1), values(paths, "theta")[:, 0, 50, 2, None]
    observe(tmp_path, [("theta", lon[50], lat[50], middles[50, 2], 1.5, 0.5)])

    radii = run(tmp_path, "restart*")["localization"]
    on_edges = middles[values([mesh], "cellsOnEdge")[0] - 1].mean(1)
    places = {
        "theta": (lon, lat, middles),
        "u": (lon_edge, lat_edge, on_edges),
        "w": (lon, lat, zgrid),
    }
    for name, (x, y, z) in places.items():
        across = great_circle(x, y, lon[50], lat[50])[:, None, None] / radii["horizontal_km"]
        reach = across, (z[..., None] - middles[50, 2]) / radii["vertical"]
        before, after = values(paths, name), values(written(paths), name)
        np.testing.assert_allclose(
            after, reference(before, hx, np.array([1.5]), 0.5, reach), atol=1e-8
        )
        assert np.abs(after - before).max() > 0.01
