"""Faults that users of other systems report, where they span the whole way from files to files."""

import json

import numpy as np
import pytest

import literal
from letkf_mpi.analysis.state import workload
from letkf_mpi.ensemble.stack import stacks_of
from letkf_mpi.ensemble.subdomain import Subdomain
from letkf_mpi.errors import InputError
from letkf_mpi.grid.curvilinear import Curvilinear
from letkf_mpi.grid.mesh import Mesh
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator
from netcdf.samples import AXES, raw, write
from observations.toy import DEPTH, field, layout_of
from program import CONFIG
from real_grids import analyze_here
from scenes import ensemble, observations, run


def case(folder, members, rows, config=CONFIG):
    for k, variables in enumerate(members):
        write(folder / f"mem{k}.nc", variables)
    (folder / "obs.csv").write_text("\n".join(["variable,lon,lat,value,error", *rows]))
    (folder / "letkf.toml").write_text(config)
    return folder / "letkf.toml"


def analysis(folder, name="t"):
    return np.array([raw(path, name) for path in sorted(folder.glob("analysis/members/*"))])


def clipped(folder):
    return json.loads((folder / "analysis/summary.json").read_text())["clipped"]


def test_a_region_across_greenwich_takes_either_longitude(tmp_path):
    axes = AXES | {"lon": ("lon", [350.0, 357, 3, 10])}
    members = [axes | {"t": ("lat lon", np.full((3, 4), float(k)))} for k in range(3)]
    for lon in "-5", "355":
        analyze_here(case(tmp_path / lon, members, [f"t,{lon},45,3,1", "t,180,45,3,1"]))
    assert (analysis(tmp_path / "-5").mean(axis=0) > 1).all()
    assert np.array_equal(analysis(tmp_path / "-5"), analysis(tmp_path / "355"))
    status = raw(tmp_path / "355/analysis/observations.nc", "status")
    assert status.tolist() == [Status.ASSIMILATED, Status.OUTSIDE_GRID]


@pytest.mark.parametrize("spherical", [False, True])
@pytest.mark.parametrize("kind", ["rectilinear", "curvilinear", "mesh"])
def test_a_linear_field_is_recovered_on_every_kind_of_grid(kind, spherical):
    rng, space = np.random.default_rng(0), Space(spherical)
    axis = np.array([0, 1, 3, 4.5, 7, 9])
    i, j = np.meshgrid(axis, axis)
    x, y = i + 0.2 * j + 0.01 * i * j, j - 0.1 * i
    grid = {
        "rectilinear": Rectilinear(axis, axis[::-1], space),
        "curvilinear": Curvilinear(x, y, space),
        "mesh": Mesh(x.ravel(), y.ravel(), space),
    }[kind]
    x, y, z = *rng.uniform(2.5, 7.5, (2, 200)), rng.uniform(0, 2500, 200)
    table = ObservationTable.of("t", x=x, y=y, level=z, value=0 * z, error=1)
    values = 2 * grid.x - 3 * grid.y + 0.01 * DEPTH.levels[:, None]
    seen = Operator(table, layout_of(field("t", DEPTH, grid=grid)))(lambda _: values)
    assert seen == pytest.approx(2 * x - 3 * y + 0.01 * z, abs=1e-10)


def test_staggered_fields_are_observed_and_updated_at_their_own_positions(tmp_path):
    lon_u, lat_v = np.arange(-5, 40, 10.0), np.arange(35, 70, 10.0)
    places = {"u": np.meshgrid(lon_u, AXES["lat"][1]), "v": np.meshgrid(AXES["lon"][1], lat_v)}
    axes = AXES | {"lon_u": ("lon_u", lon_u), "lat_v": ("lat_v", lat_v)}
    u, v = places["u"][0], places["v"][1]
    members = [axes | {"u": ("lat lon_u", u + k), "v": ("lat_v lon", v + k)} for k in (-1, 0, 1)]
    rows = ["u,12,48,13,1", "v,12,48,49,1"]
    analyze_here(case(tmp_path, members, rows, CONFIG.replace('"t"', '"u", "v"')))
    assert raw(tmp_path / "analysis/observations.nc", "background_mean") == pytest.approx([12, 48])
    for name, mean in ("u", u), ("v", v):
        distance = literal.great_circle(12, 48, *places[name])
        weight = 2 * literal.TAPERS["gaspari-cohn"](distance / 3000)
        assert analysis(tmp_path, name).mean(axis=0) - mean == pytest.approx(weight / (1 + weight))


def test_a_dry_observation_leaves_every_member_within_bounds_and_the_fill_alone(tmp_path):
    values = np.ones((3, 3, 4), "f4") * np.float32([0.1, 1, 5])[:, None, None]
    values[:, 0, 0], values[0, 2, 3] = -9999, -1e-9
    members = [AXES | {"t": ("lat lon", v, {"_FillValue": np.float32(-9999)})} for v in values]
    config = case(tmp_path, members, ["t,10,50,-0.5,0.1"])
    analyze_here(config)
    negative = np.count_nonzero(analysis(tmp_path) < 0) - 3
    (tmp_path / "analysis").rename(tmp_path / "unbounded")
    analyze_here(config, "variables.t.min=0")
    assert (analysis(tmp_path)[:, 0, 0] == -9999).all()
    assert np.count_nonzero(analysis(tmp_path) < 0) == 3
    assert clipped(tmp_path) == {"t": negative}
    assert negative > 3


def test_an_analysis_beyond_a_packed_range_does_not_wrap_round(tmp_path):
    stored = np.ones((3, 3, 4), "i2") * np.int16([-30000, -31000, -32000])[:, None, None]
    stored[:, 0, 0] = -32768
    packing = {"scale_factor": -0.001, "_FillValue": np.int16(-32768)}
    members = [AXES | {"t": ("lat lon", v, packing)} for v in stored]
    analyze_here(case(tmp_path, members, ["t,10,50,40,0.1"]))
    after = analysis(tmp_path)
    assert (after[:, 1, 1] == -32767).all()
    assert np.array_equal(after == -32768, stored == -32768)
    assert (after <= stored).all()
    assert clipped(tmp_path)["t"] == np.count_nonzero(after == -32767)


def test_an_absurd_increment_leaves_the_earlier_result(tmp_path):
    members = [AXES | {"t": ("lat lon", np.full((3, 4), float(k)))} for k in range(3)]
    analyze_here(config := case(tmp_path, members, ["t,10,50,2,1"]))
    before = analysis(tmp_path)
    case(tmp_path, [], ["t,10,50,2000,1"])
    with pytest.raises(InputError, match="max_increment = 10"):
        analyze_here(config, "variables.t.max_increment=10", overwrite=True)
    assert np.array_equal(analysis(tmp_path), before)


def test_ranks_stay_balanced_with_most_observations_in_one_corner():
    rng, background = np.random.default_rng(0), ensemble(nx=144, ny=73)
    corner = np.arange(20000) < 16000
    x = np.where(corner, rng.uniform(0, 60, 20000), rng.uniform(0, 360, 20000))
    y = np.where(corner, rng.uniform(0, 50, 20000), rng.uniform(-70, 70, 20000))
    table = observations(20000, x=x, y=y)
    update = run(background, table, localization={"horizontal_km": 1000}).update
    (stack,), sites = stacks_of(background.layout), update.innovations.sites
    partition = workload._partition(Communicator(), stack, background, update.settings, sites, 4)
    shared = Subdomain(Communicator(), stack.grid, partition)
    parts = np.split(shared.tiles.order, shared.edges[1:-1])

    def imbalance(parts):
        """In the pairs of a column and an observation within its reach."""
        lon, lat = stack.grid.x[:, None], stack.grid.y[:, None]
        work = [
            np.sum(literal.great_circle(lon[columns], lat[columns], x[::100], y[::100]) < 1000)
            for columns in parts
        ]
        return max(work) / np.mean(work)

    assert imbalance(np.array_split(shared.tiles.order, 4)) > 2
    assert imbalance(parts) < 1.5
