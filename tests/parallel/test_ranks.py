"""Run by `mpirun -n 7 pytest --only-mpi`. Each test runs on teams of 2, 3 and 7."""

import time
from dataclasses import replace

import numpy as np
import pytest

import stored
from letkf_mpi.analysis import update
from letkf_mpi.analysis.state import memory
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble import subdomain
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.parallel import tiles
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.round_robin import RoundRobin
from letkf_mpi.stores.files.reader import MemberReader
from scenes import LOCAL, ensemble, observations, run, with_control

pytestmark = pytest.mark.mpi(min_size=2)


def assert_same_bits(comm, background, table, **settings):
    with comm.guard():
        together, alone = (
            run(background, table, one, **settings) for one in (comm, Communicator())
        )
        for member in RoundRobin(background.size, comm.size).of(comm.rank):
            for name in background.layout.analysed:
                assert (
                    together.analysis.read(member, name).tobytes()
                    == alone.analysis.read(member, name).tobytes()
                )
        for name, column in alone.columns().items():
            joined = np.concatenate(comm.allgather(together.columns()[name]))
            assert np.array_equal(joined, column, equal_nan=True)
        assert together.clipped == alone.clipped


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"localization": {"horizontal_km": 900}},
        {"localization": {"horizontal_km": np.inf}},
        {"localization": LOCAL | {"max_observations": 4, "variables": {"t": {"u": 0}}}},
        {"analysis": {"method": "ensrf"}},
        {"analysis": {"method": "getkf"}},
        {"analysis": {"weight_stride": 3}, "localization": {"horizontal_km": 1500, "vertical": 1}},
        {"analysis": {"weight_spacing": 0.5}, "inflation": {"multiplicative": 3, "fade": True}},
        {"inflation": {"multiplicative": 1.2, "rtps": 0.5, "rotate": True}},
        {"variables": {"t": {"transform": "rank"}, "u": {"transform": "logit", "max": 20}}},
        {"variables": {"t": {"min": 9.5, "log": True}}, "quality": {"background_check": 1.5}},
    ],
)
def test_same_bits(comm, settings):
    background = ensemble(k=5, nx=24, ny=13, dtype="f4", moving=True)
    assert_same_bits(comm, background, observations(200), **settings)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_same_bits_in_either_space_with_sums_shared_down_a_column(comm, precision):
    """Most points have fewer observations than members. Those near the cluster have many more, are
    too ill-conditioned for single precision, and lie in a tile that is split."""
    rng, near = np.random.default_rng(0), np.arange(400) < 300
    table = observations(
        400,
        x=np.where(near, rng.uniform(29, 31, 400), rng.uniform(0, 360, 400)),
        y=np.where(near, rng.uniform(-1, 1, 400), rng.uniform(-90, 90, 400)),
        error=np.where(near, 0.01, 0.5),
    )
    local = LOCAL | {"horizontal_km": 2000, "vertical_weights": "interpolated"}
    background = ensemble(k=16, nx=24, ny=13, moving=True)
    assert_same_bits(comm, background, table, localization=local, analysis={"precision": precision})


def test_same_bits_with_sums_shared_in_common_layers(comm):
    """The second layer lies in one region, so that some ranks hold none of it."""
    rng = np.random.default_rng(0)
    x, level = rng.uniform(0, 360, 2100), rng.uniform(200, 1000, 2100)
    level[:900], level[x < 40] = 1000, 500
    background = ensemble(k=5, nx=24, ny=13, moving=True)
    assert_same_bits(comm, background, observations(2100, x=x, level=level))


def test_tiles_that_the_ranks_make_together_with_a_coarse_tree(comm, monkeypatch):
    monkeypatch.setattr(subdomain, "LARGE_GRID", 0)
    monkeypatch.setattr(tiles, "MOST_LEAVES", 8)
    assert_same_bits(comm, ensemble(k=5, nx=25, ny=13, moving=True), observations(200))


def test_more_ranks_than_members_tiles_or_observations(comm):
    for count in 0, 1:
        assert_same_bits(comm, ensemble(k=2, nx=4, ny=3), observations(count))


def test_observations_on_the_edges_of_tiles(comm):
    grid = ensemble().layout.fields["t"].grid
    assert_same_bits(comm, ensemble(), observations(grid.x.size, x=grid.x, y=grid.y))


def test_hx_and_other_times(comm):
    now, earlier, rng = ensemble(), ensemble(seed=3, time=-9.0), np.random.default_rng(0)
    assert_same_bits(comm, now, observations(hx=rng.normal(10, 1, (7, 60))))
    table = observations(time=rng.integers(-9, 1, 60))
    assert_same_bits(comm, now, table, options={"window": Window(-10, 0, [earlier])})
    options, getkf = {"window": Window(-10, 0, [earlier])}, {"method": "getkf"}
    rules = {"t": {"transform": "rank"}}
    assert_same_bits(comm, now, table, options=options, analysis=getkf, variables=rules)


def test_a_memory_limit(comm):
    background = ensemble(nx=40, ny=21)
    needed = memory.estimate_mb(background.layout, 7, 60, comm.size, FilterSettings())
    assert_same_bits(comm, background, observations(), analysis={"memory_mb": needed - 0.02})


def test_messages_beyond_the_limit_go_in_pieces(comm):
    comm.message_limit = 200
    assert_same_bits(comm, ensemble(), observations())


def test_a_rank_receives_only_its_halo(comm, monkeypatch):
    received, searchable = [], update.searchable
    monkeypatch.setattr(
        update,
        "searchable",
        lambda near, *rest: received.append(len(near.sites)) or searchable(near, *rest),
    )
    run(ensemble(nx=72, ny=37), observations(1000), comm, localization={"horizontal_km": 300})
    assert sum(comm.allgather(received[0])) < 1400


@pytest.mark.parametrize("stage", ["read", "observe", "exchange", "solve", "write"])
def test_an_exception_on_one_rank_is_raised_on_all(comm, stage):
    class Faulty(type(comm.timer)):
        def __call__(self, name):
            if name == stage and comm.rank == comm.size - 1:
                raise InputError(f"a fault in {name}")
            return super().__call__(name)

    comm.timer = Faulty()
    with pytest.raises(InputError, match=f"a fault in {stage}"), comm.guard():
        run(ensemble(), observations(), comm)
    assert comm.allgather(comm.rank) == list(range(comm.size))


@pytest.mark.parametrize("storage", stored.STORAGES)
def test_files_are_read_and_written_in_pieces_by_all_ranks(comm, storage, tmp_path, monkeypatch):
    pieces, call = [], MemberReader.read
    with comm.guard():
        settings = comm.on_root(lambda: stored.write_members(tmp_path, storage))
        alone = comm.on_root(lambda: stored.fields_of(stored.analyse(settings)))
        monkeypatch.setattr(MemberReader, "read", lambda *a: pieces.append(a) or call(*a))
        written = stored.analyse(settings, comm)
        monkeypatch.undo()
        together = stored.fields_of(written)
        assert together.tobytes() == alone.tobytes()
        assert sum(comm.allgather(bool(pieces))) >= min(comm.size, stored.MEMBERS + 1)


@pytest.mark.parametrize("analysis", [{}, {"weight_stride": 2}, {"method": "ensrf"}])
def test_a_heavy_tile_is_split_between_ranks(comm, analysis):
    background, rng = ensemble(nx=24, ny=13, moving=True), np.random.default_rng(0)
    table = observations(400, x=rng.uniform(29, 31, 400), y=rng.uniform(-1, 1, 400))
    settings = {"localization": {"horizontal_km": 900, "vertical": 1}, "analysis": analysis}
    assert_same_bits(comm, background, table, **settings)
    assert comm.size == 1 or run(background, table, comm, **settings).home.partition.part.any()


@pytest.mark.parametrize("recentre", [False, True])
def test_a_control_run(comm, recentre):
    with comm.guard():
        together, alone = (
            run(ensemble(), observations(), one, with_control(), control={"recentre": recentre})
            for one in (comm, Communicator())
        )
        if comm.rank == 0:
            for one, other in zip(
                *((r.analysis, r.deterministic["control"]) for r in (together, alone))
            ):
                assert one.read(0, "t").tobytes() == other.read(0, "t").tobytes()


def test_a_parameter(comm):
    background = ensemble(nx=24, ny=13)
    drag = replace(
        background.layout.fields["ps"], name="drag", grid=Rectilinear([0], None, Space(False))
    )
    background.layout = replace(background.layout, parameters={"drag": drag})
    for member in background.members.values():
        member["drag"] = member["ps"][:, 100:101].copy()
    with comm.guard():
        together, alone = (
            run(background, observations(), one).parameters["drag"]
            for one in (comm, Communicator())
        )
        assert together.analysis.tobytes() == alone.analysis.tobytes() != alone.background.tobytes()


def test_the_first_rank_acts_once_all_have_finished_their_files(comm, tmp_path):
    with comm.guard():
        folder = comm.broadcast(tmp_path)
        time.sleep(0.1 * bool(comm.rank))
        (folder / str(comm.rank)).touch()
        assert comm.on_root(lambda: len(list(folder.iterdir()))) == comm.size
