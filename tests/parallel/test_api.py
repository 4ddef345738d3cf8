"""`analyze_part`. Run by `mpirun -n 7 pytest --only-mpi`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from datasets import LOCAL, dataset, frame, same_bits
from letkf_mpi import InputError, analyze, analyze_part
from letkf_mpi.api.regions import Decomposition

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def share(count, rank, ranks):
    return slice(rank * count // ranks, (rank + 1) * count // ranks)


def strips(rank, ranks):
    """With seven ranks, one has nothing."""
    return {"lat": share(6, rank, ranks)}


def with_halos(rank, ranks):
    own = {"lon": share(8, rank, ranks), "lon_u": share(9, rank, ranks)}
    ends = {"lon": 8, "lon_u": 9}
    return {dim: np.arange(s.start - 1, s.stop + 1) % ends[dim] for dim, s in own.items()}


def by_member_and_strip(rank, ranks):
    if rank == 0:
        return {"member": [0, 3]}
    return {"member": [4, 1, 2]} | strips(rank - 1, ranks - 1)


def by_level(rank, ranks):
    """Levels that are not consecutive, and out of order."""
    return {"level": [2, 0]} if rank == 0 else {"level": [1]} | strips(rank - 1, ranks - 1)


def assert_as_alone(world, whole, table, region, **settings):
    part = whole.isel(region).copy(deep=True)
    result = analyze_part(part, table, world, region, localization=LOCAL, **settings)
    alone = analyze(whole, table, localization=LOCAL, **settings)
    xr.testing.assert_identical(part, whole.isel(region))
    for name in whole.data_vars:
        assert same_bits(
            result.ensemble[name], alone.ensemble[name].isel(region, missing_dims="ignore")
        )
    assert result.clipped == alone.clipped
    if world.rank == 0:
        pd.testing.assert_frame_equal(result.observations, alone.observations, check_exact=True)
    else:
        assert result.observations.empty


@pytest.mark.parametrize("cut", [strips, with_halos, by_member_and_strip, by_level])
def test_the_same_bits_as_alone(world, cut):
    settings = {"variables": {"u": {"min": 4.5}}, "ensemble": {"variables": ["u", "t"]}}
    assert_as_alone(world, dataset(), frame(), cut(world.rank, world.size), **settings)


def test_a_mesh_dealt_out_to_more_ranks_than_members(world):
    mesh = dataset(2).drop_dims("lon_u").stack(node=("lat", "lon")).reset_index("node")
    region = {"node": np.arange(world.rank, 48, world.size)}
    assert_as_alone(world, mesh, frame().query("variable != 'u'"), region)


def test_no_field_is_assembled(world, monkeypatch):
    fetched, fetch = set(), Decomposition.fetch
    monkeypatch.setattr(Decomposition, "fetch", lambda *a: fetched.add(a[1]) or fetch(*a))
    region = strips(world.rank, world.size)
    analyze_part(dataset(14).isel(region), frame(), world, region, localization=LOCAL)
    assert ("lat" in fetched) == (world.rank == 0)
    assert not fetched & {"t", "u", "sst"}


def test_what_its_valid_range_cannot_hold_is_counted_once(world):
    whole = dataset()
    whole.t.attrs["valid_max"] = float(whole.t.max())
    table = frame().assign(value=frame().value + 30)
    assert analyze(whole, table, localization=LOCAL).clipped["t"] > 0
    assert_as_alone(world, whole, table, with_halos(world.rank, world.size))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("gap", r"\[.*lat=\d.*\] is in no rank's `region`"),
        ("unplaced", "differs between rank"),
        ("length", r"rank \d: region\['lat'\] must give"),
        ("table", "different observations"),
        ("settings", "different settings"),
        ("variables", "different variables"),
        ("hole", r"member 2: t\[level=0, lat=5, lon=0\] is missing"),
    ],
)
def test_a_fault_on_the_last_rank_is_raised_on_all(world, fault, message):
    region, table, local = strips(world.rank, world.size), frame(), LOCAL
    part = dataset().isel(region).copy(deep=True)
    if world.rank == world.size - 1:
        rows = np.arange(6)[region["lat"]]
        wrong = {"gap": {"lat": rows + 1}, "unplaced": {}, "length": {"lat": slice(0, 6)}}
        region = wrong.get(fault, region)
        table = table.assign(error=1.0) if fault == "table" else table
        local = {"horizontal_km": 1} if fault == "settings" else local
        part = part.drop_vars("orography") if fault == "variables" else part
        if fault == "hole":
            part.t[2, 0, -1, 0] = np.nan
    with pytest.raises(InputError, match=message):
        analyze_part(part, table, world, region, localization=local)
    assert world.allreduce(1) == world.size
