"""Networks, scores and the warning of divergence."""

import netCDF4
import numpy as np
import pytest
import xarray

from cycles import RING, Folder, members, read
from letkf_driver.cycling.history import By, History
from letkf_driver.cycling.random_streams import stream
from letkf_mpi.errors import InputError


def still(ring, *settings):
    ring.with_sections('model={name="cycles:Still"}')
    return ring.cycle("cycle.count=2", "twin.initial_spread=1", *settings)


def observed(ring, network, *settings):
    """The tables of two cycles."""
    still(ring, f"twin.networks=[{{{network}}}]", *settings)
    return [xarray.load_dataset(ring.at(n) / "observations.nc") for n in (1, 2)]


def places(table):
    return set(zip(table.x.values.tolist(), table.y.values.tolist()))


def test_a_regular_network_sees_every_level_with_its_noise_and_bias(ring):
    first, second = observed(ring, "error={a=0.5}, bias=0.3, stated_error=2.0, every=2")
    assert places(first) == {(x, y) for x in range(0, 40, 2) for y in range(0, 30, 2)}
    assert first.value.size == 4 * 20 * 15 and (first.error == 2).all()
    index = tuple(first[name].values.astype(int) for name in ("level", "y", "x"))
    truth = read(ring.at(1) / "truth.nc", "a")[index]
    noise, later = first.value.values - truth, second.value.values - truth
    assert (noise.mean(), noise.std()) == pytest.approx((0.3, 0.5), abs=4 * 0.5 / 1200**0.5)
    assert abs(np.corrcoef(noise, later)[0, 1]) < 4 / 1200**0.5


def test_a_region_may_wrap_and_has_no_station_where_there_is_no_value(ring):
    first, _ = observed(ring, "error={b=1.0}, x=[38, 11], y=[3, 4]")
    assert places(first) == {(x, y) for x in (38, 39, *range(10)) for y in (3, 4)}


@pytest.mark.parametrize("moving", [False, True])
def test_random_stations_stay_or_move(ring, moving):
    first, second = observed(ring, f"error={{a=1.0}}, count=25, moving={str(moving).lower()}")
    assert len(places(first)) == len(places(second)) == 25
    assert (places(first) != places(second)) == moving


@pytest.mark.parametrize(
    ("times", "window", "expected"),
    [
        ("analysis", "ending", {6: 6}),
        ("slots", "ending", {2: 6, 4: 6, 6: 6}),
        ("scattered", "ending", {2: 2, 4: 2, 6: 2}),
        ("slots", "centred", {4: 6, 6: 6, 8: 6, 9: 6}),
    ],
)
def test_stations_report_at_these_hours(ring, times, window, expected):
    network = f'error={{b=1.0}}, x=[0, 5], y=[0, 0], times="{times}"'
    first, _ = observed(ring, network, "cycle.slots=3", f'cycle.window="{window}"')
    assert dict(zip(*np.unique(first.time.dt.hour, return_counts=True))) == expected
    assert (first.status == 0).all()


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ("error={c=1.0}", "twin.networks.0.error: c is not among"),
        ("error=1.0, count=13", "only 12 columns of state can have a station"),
        ("error=1.0, count=3, every=2", "not both"),
    ],
)
def test_an_impossible_network_is_refused(ring, capsys, network, message):
    ring.cycle(f"twin.networks=[{{{network}}}]", status=2)
    assert message in capsys.readouterr().err


def test_scores_are_their_definitions_over_the_wet_points(ring):
    still(
        ring,
        "twin.free_run=true",
        "twin.networks=[{error=1.0, every=3}]",
        "output.members_every=1",
    )
    history = ring.history
    for column, name in enumerate(history.labels["variable"]):
        truth = read(ring.at(2) / "truth.nc", name)
        for kind, cycle in ("background", 1), ("analysis", 2):  # the model stands still
            x = members(ring.at(cycle) / "members", name)
            crps = abs(x - truth).mean(0) - abs(x - x[:, None]).mean((0, 1)) / 2
            expected = {
                "rmse": np.nanmean((x.mean(0) - truth) ** 2) ** 0.5,
                "spread": np.nanmean(x.var(0, ddof=1)) ** 0.5,
                "crps": np.nanmean(crps),
            }
            found = {score: history[f"{kind}_{score}"][1, column] for score in expected}
            assert found == pytest.approx(expected, rel=1e-12)
        free = read(ring.run / "initial/member001.nc", name)
        assert history["free_rmse"][1, column] == pytest.approx(
            np.nanmean((free - truth) ** 2) ** 0.5
        )
    assert history.labels["variable"] == ["a", "b"]


def test_the_truth_keeps_its_own_model_whatever_the_filter_does(tmp_path):
    def last(name, *settings):
        folder = Folder(tmp_path / name, RING).cycle("twin.free_run=true", *settings).at(3)
        return read(folder / "truth.nc", "state"), read(folder / "free.nc", "state")

    truth, free = last("perfect")
    same_truth, other_free = last(
        "wrong", "model.forcing=9", "twin.model.forcing=8", "twin.members=3"
    )
    assert np.array_equal(same_truth, truth) and not np.allclose(other_free, free)
    assert not np.allclose(last("reseeded", "cycle.seed=1")[0], truth)


def test_a_truth_on_another_grid_is_refused(ring, capsys):
    ring.cycle("twin.model.size=24", status=2)
    assert "truth.nc" in capsys.readouterr().err


def test_a_twin_can_start_from_the_files_of_another(tmp_path):
    made = Folder(tmp_path / "made", RING).cycle()
    files = 'ensemble={files="../made/run/initial/member*.nc", variables=["state"]}'
    twin = 'twin={truth="../made/run/initial/truth.nc", networks=[{error=1.0}]}'
    given = Folder(tmp_path / "given", RING).with_sections(files, twin).cycle()
    assert np.array_equal(given.history["analysis_rmse"], made.history["analysis_rmse"])


@pytest.mark.parametrize(("inflation", "diverges"), [(1.1, False), (0.5, True)])
def test_a_filter_that_diverges_is_warned_of_once(ring, capsys, inflation, diverges):
    ring.cycle("cycle.count=80", "output.every=0", f"inflation.posterior={inflation}")
    assert (ring.history["analysis_rmse"][-20:].mean() > 2) == diverges
    assert capsys.readouterr().err.count("seems to have diverged") == diverges


def test_streams_differ_by_every_part_of_their_key():
    keys = [(0, "a", 0, 0), (1, "a", 0, 0), (0, "b", 0, 0), (0, "a", 1, 0), (0, "a", 0, 1)]
    streams = [stream(*key) for key in keys] + stream(*keys[0]).spawn(2)
    draws = np.array([rng.standard_normal(10000) for rng in streams])
    assert np.cov(draws) == pytest.approx(np.eye(7), abs=0.06)
    assert np.array_equal(stream(*keys[3]).standard_normal(10000), draws[3])


def test_history_has_gaps_where_nothing_was_recorded_and_a_version(tmp_path):
    history, path = History("noleap"), tmp_path / "history.nc"
    history.append({"time": 0.0, "count": By("group", {"ship": 1.0})})
    history.append({"time": 1.0, "count": By("group", {"buoy": 2.0}), "late": 3.0})
    history.write(path)
    again = History.read(path)
    assert (again.labels, again.calendar) == ({"group": ["ship", "buoy"]}, "noleap")
    np.testing.assert_array_equal(again["count"], [[1, np.nan], [np.nan, 2]])
    np.testing.assert_array_equal(again["late"], [np.nan, 3])
    with netCDF4.Dataset(path, "r+") as file:
        file.letkf_format_version += 1
    with pytest.raises(InputError, match="later version"):
        History.read(path)
