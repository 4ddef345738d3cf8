"""What each model's source says of its restarts, on files made up with its names and units."""

import h5py
import netCDF4
import numpy as np
import pytest

from letkf_mpi.profiles.library import built_in, profile_of
from letkf_mpi.profiles.schema import matches
from netcdf.samples import write
from real_grids import initialise
from restarts.steps import EAST, LAT, LON, NORTH, SHIFTS, copy, members, values, written
from restarts.test_profiles import change, run

RNG = np.random.default_rng(0)
RADIANS = {"units": "radian"}


def icon_restarts(folder, fields, **attributes):
    """30 cells and 45 edges. The model defines its coordinates, and never writes them."""
    lon, lat = (np.radians(each).ravel() for each in np.meshgrid(LON, LAT))
    places = {"clon": ("cell", lon), "clat": ("cell", lat)}
    places |= {name: ("edge", RNG.uniform(0, 0.07, 45)) for name in ("elon", "elat")}
    write(folder / "icon_grid_0001.nc", {name: (*one, RADIANS) for name, one in places.items()})
    axes = {
        n: (n, np.zeros(size, "i4")) for n, size in [("cells", 30), ("edges", 45), ("verts", 17)]
    }
    axes |= {f"layers_{n}": (f"layers_{n}", np.zeros(n, "i4"), {"axis": "z"}) for n in (3, 4)}
    axes["time"] = "time", [20200410.25], {"units": "day as %Y%m%d.%f", "axis": "T"}

    def member(shift):
        shaped = {}
        for name, (place, column, units) in fields(shift).items():
            column = np.reshape(column, (1, -1, 1)) * np.ones(len(axes[place][1]))
            shaped[name] = f"time layers_{column.shape[1]} {place}", column, {"units": units}
        return axes | shaped

    return members(folder, member, nnow_DOM01=np.int32(2), **attributes)


def exner(rho, theta):
    return (287.04 * rho * theta / 1e5) ** (287.04 / (1004.64 - 287.04))


def test_icons_atmosphere_keeps_its_equation_of_state(tmp_path, notices):
    def fields(e):
        rho, theta = np.array([0.4, 0.8, 1.1]) + e / 200, np.array([330, 305, 295]) - e / 2
        return {
            "vn.TL2": ("edges", np.full(3, e), "m s-1"),
            "w.TL2": ("cells", np.full(4, e / 10), "m s-1"),
            "rho.TL2": ("cells", rho, "kg m-3"),
            "theta_v.TL2": ("cells", theta, "K"),
            "exner.TL2": ("cells", exner(rho, theta), "-"),
            "exner_pr": ("cells", exner(rho, theta) - 0.9, "-"),
            "qv.TL1": ("cells", np.array([1e-3, 4e-3, 8e-3]) + e * 1e-4, "kg kg-1"),
        }

    paths = icon_restarts(tmp_path, fields)
    middle = 1e5 * exner(0.8, 305) ** 3.5
    rows = [("specific_humidity", 2, 2, middle, 4.2e-3, 1e-4)]
    seen = run(tmp_path, rows, header="lon,lat,pressure")
    assert seen == pytest.approx([4e-3], rel=0.01)  # the members' levels differ
    rho, theta, pi = (values(written(paths), f"{n}.TL2") for n in ("rho", "theta_v", "exner"))
    np.testing.assert_allclose(pi, exner(rho, theta), rtol=1e-12)
    np.testing.assert_allclose(change(paths, "exner_pr"), change(paths, "exner.TL2"), atol=1e-14)
    assert all(change(paths, name).any() for name in fields(0))
    assert not notices("fields_left_out")


@pytest.mark.parametrize("current", [2, 3])
def test_icons_ocean_is_observed_at_the_time_level_that_it_goes_on_from(tmp_path, current):
    def fields(e):
        pairs = ("to", 10, "C"), ("so", 30, "psu")
        return {
            f"{n}.TL{k}": ("cells", np.full(3, x + k + e), u) for n, x, u in pairs for k in (2, 3)
        }

    paths = icon_restarts(tmp_path, fields, nold_DOM01=np.int32(current))
    depth = "depth", [10.0, 30, 60], {"units": "m", "positive": "down"}
    write(
        tmp_path / "icon_grid_sea.nc", {"depth": depth, "wet_c": ("depth ncells", np.ones((3, 30)))}
    )
    rows = [("sea_water_potential_temperature", 2, 2, 30, 13, 1)]
    assert run(tmp_path, rows, header="lon,lat,depth") == pytest.approx([10 + current])
    np.testing.assert_allclose(change(paths, "to.TL3"), change(paths, "to.TL2"), atol=1e-12)


def mpas_restarts(shared, folder, fields):
    """Returns them, and the position of a cell."""
    (mesh,) = copy(shared, "mpas/*", folder)
    sizes = {"nCells": 162, "nEdges": 480, "nVertLevels": 3}

    def member(_):
        return {
            name: (
                f"Time {dims}",
                RNG.normal(mean, spread, (1, *map(sizes.get, dims.split()))),
                {"units": units},
            )
            for name, (dims, mean, spread, units) in fields.items()
        }

    place = [np.degrees(values([mesh], name)[0, 50]) for name in ("lonCell", "latCell")]
    return [write(folder / f"restart{m}.nc", member(m)) for m in range(3)], place


CELLS, EDGES = "nCells nVertLevels", "nEdges nVertLevels"


def test_mpas_atmosphere_has_its_microphysics_and_leaves_its_coupled_fields(
    shared, tmp_path, notices
):
    fields = {"theta": (CELLS, 300, 1, "K"), "rho": (CELLS, 1, 0.01, "kg m^{-3}")}
    fields |= {"u": (EDGES, 0, 1, "m s^{-1}"), "qv": (CELLS, 5e-3, 1e-4, "kg kg^{-1}")}
    fields |= dict.fromkeys(("ni", "nr", "nwfa"), (CELLS, 1, 0.3, "nb kg^{-1}"))
    fields |= dict.fromkeys(("theta_m", "rho_zz", "exner", "rtheta_p"), (CELLS, 1, 0.1, "1"))
    fields |= {
        "pressure_p": (CELLS, 0, 10, "Pa"),
        "pressure_base": (CELLS, [9e4, 7e4, 5e4], 0, "Pa"),
    }
    fields |= {"u10": ("nCells", 3, 1, "m s^{-1}"), "v10": ("nCells", -2, 1, "m s^{-1}")}
    paths, place = mpas_restarts(shared, tmp_path, fields)
    rows = [("air_temperature", *place, 7e4, 273, 0.5)]
    seen = run(tmp_path, rows, "restart*", header="lon,lat,pressure")
    assert seen == pytest.approx(
        values(paths, "theta")[:, 0, 50, 1].mean() * 0.7 ** (2 / 7), abs=0.05
    )
    assert all(change(paths, name).any() for name in ("ni", "nr", "nwfa", "u"))
    assert values(written(paths), "ni")[change(paths, "ni") != 0].min() >= 0
    assert not notices("fields_left_out")


def test_mpas_oceans_barotropic_velocity_takes_the_depth_mean(shared, tmp_path, notices):
    fields = {"temperature": (CELLS, 10, 1, "degrees Celsius")}
    fields["salinity"] = CELLS, 35, 0.1, "grams salt per kilogram seawater"
    fields["layerThickness"] = CELLS, 20, 1e-9, "m"
    fields["normalVelocity"] = EDGES, 0, 0.1, "m s^{-1}"
    fields["normalBarotropicVelocity"] = "nEdges", 0, 0.1, "m s^{-1}"
    paths, place = mpas_restarts(shared, tmp_path, fields)
    rows = [
        ("sea_water_potential_temperature", *place, 30, 11, 0.5),
        ("sea_water_salinity", *place, 30, 35, 1),
    ]
    seen = run(tmp_path, rows, "restart*", header="lon,lat,depth")
    at = [values(paths, name)[:, 0, 50, 1].mean() for name in ("temperature", "salinity")]
    assert seen == pytest.approx(at)
    mean = change(paths, "normalVelocity").mean(axis=-1)
    assert mean.any()
    np.testing.assert_allclose(change(paths, "normalBarotropicVelocity"), mean, atol=1e-9)
    assert not notices("fields_left_out")


@pytest.mark.parametrize("streamfunction", [True, False])
def test_veross_psi_is_analysed_at_the_corners_or_the_centres(tmp_path, streamfunction):
    paths = [tmp_path / f"m{m}.h5" for m in range(3)]
    wet = np.pad(np.ones((6, 5)), 2)[..., None]
    for path, e in zip(paths, SHIFTS):
        with h5py.File(path, "w") as file:
            file["core/tau"], file["core/taup1"], file["core/time"] = 2, 0, 86400.0
            for name, mean in ("temp", 10), ("salt", 35), ("u", 0):
                file[f"core/{name}"] = wet[..., None] * np.full((2, 3), mean + e)
            for name in ("psi", "dpsi")[: 1 + streamfunction]:
                file[f"core/{name}"] = wet * np.full(3, e)
    axes = {"xt": ("xt", LON, EAST), "xu": ("xu", LON + 0.5, EAST), "yt": ("yt", LAT, NORTH)}
    axes |= {
        "yu": ("yu", LAT + 0.5, NORTH),
        "zt": ("zt", [-30.0, -10], {"units": "m", "positive": "up"}),
    }
    write(tmp_path / "run.snapshot.nc", axes)
    half = 0.5 * streamfunction
    run(tmp_path, [("sea_water_conservative_temperature", 2 + half, 2 + half, -10, 11, 1)])
    np.testing.assert_allclose(change(paths, "core/psi")[1, 4, 4], 0.5)


def test_croco_built_for_exact_restarts_is_warned_of(shared, tmp_path, notices):
    copy(shared, "croco/croco_grd.nc", tmp_path)
    paths = [tmp_path / f"m{m}.nc" for m in range(2)]
    for path in paths:
        path.write_bytes((shared / "data/restarts/croco/croco_his.nc").read_bytes())
        with netCDF4.Dataset(path, "r+") as file:
            file.setncatts({"type": "CROCO restart file", "CPP-options": "MASKING EXACT_RESTART"})
            file["zeta"][:] += RNG.normal()
    initialise(tmp_path, "m?.nc", "--set", "ensemble.profile=croco:one-record")
    assert "EXACT_RESTART" not in (tmp_path / "letkf.toml").read_text()
    initialise(tmp_path, "m?.nc")
    assert "EXACT_RESTART" in (tmp_path / "letkf.toml").read_text()


def mom6_restarts(folder):
    """Of a model without the Boussinesq approximation."""
    axes = {"lonh": ("lonh", LON, EAST), "lath": ("lath", LAT, NORTH)}

    def member(e):
        dims, ones = "Layer lath lonh", np.ones((3, 5, 6))
        return axes | {
            "Temp": (
                dims,
                ones * (20 + e),
                {"units": "degC", "long_name": "Potential Temperature"},
            ),
            "Salt": (dims, ones * 35.2, {"units": "PPT", "long_name": "Salinity"}),
            "h": (dims, ones * (20700 + 10 * e), {"units": "kg m-2"}),
            "p_bot": ("lath lonh", ones[0] * 3 * (20700 + 10 * e), {"units": "kg m-2"}),
        }

    return members(folder, member)


def test_mom6s_bottom_pressure_follows_the_mass_of_its_layers(tmp_path):
    paths, names = mom6_restarts(tmp_path), ['ensemble.variables=["Temp", "h", "p_bot"]']
    run(tmp_path, [("Temp", 2, 2, 30, 21, 1)], header="lon,lat,depth", settings=names)
    assert change(paths, "h").any()
    np.testing.assert_allclose(values(written(paths), "p_bot"), values(written(paths), "h").sum(1))


def test_mom6_can_be_said_to_hold_teos10s_variables(tmp_path):
    mom6_restarts(tmp_path)
    rows = [("sea_water_practical_salinity", 2, 2, 30, 35, 1)]
    seen = [
        run(tmp_path, rows, header="lon,lat,depth", settings=[f"ensemble.profile={name}"])[0]
        for name in ("mom6", "mom6:teos10")
    ]
    assert seen == pytest.approx([35.2, 35.2 * 35 / 35.16504], abs=0.005)


@pytest.mark.parametrize(
    ("profile", "state", "left"),
    [
        ("wrf", "QICE3 QNICE3 QIR2 QZI QVOLI2 QZHAIL QNBCA QNIN", "T_INIT TKE_2"),
        ("fv3", "ccn_cm3 cin_cm3", "sgs_tke u0 ZE0"),
        ("roms", "", "wetdry_mask_rho u_stokes AKk"),
        ("croco", "", "hbl AKt rufrc bustr"),
        ("mom6", "contemp abssalt", "hML SFC_BFLX du_avg_inst p_surf_EOS"),
        ("wrf-hydro", "cvol", ""),
        ("mitgcm", "TempNm1 SaltNm2", "GuNm1 GtNm2 dEtaHdt"),
        ("veros", "core/psi", "core/rho core/dtemp core/tke"),
    ],
)
def test_the_fields_that_a_restart_may_hold_are_accounted_for(profile, state, left):
    known = profile_of((), (), lambda key: "MDS" * (key == "MITgcm_format"), built_in()[profile])
    assert all(matches(known.state, [name]) for name in state.split())
    assert all(known.of_variable([name], ()).left for name in left.split())
    assert not matches(known.state, left.split())
