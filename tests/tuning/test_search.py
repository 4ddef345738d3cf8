"""Folds, scores and the search, with no filter."""

import math

import numpy as np
import pytest

from letkf_driver.tuning.choice import RHO, VERTICAL, SearchAxis, applied, value_of
from letkf_driver.tuning.folds import stations_of, turns
from letkf_driver.tuning.scores import Scores
from letkf_driver.tuning.search import Search
from letkf_mpi.analysis.settings import CoreSettings, Inflation, Localization

RADIUS = "localization", "horizontal_km"
AXES = [
    SearchAxis.over(RADIUS, 10, 1e4),
    SearchAxis.over(RHO, 0.1, 400),
    SearchAxis.over(VERTICAL, 0.1, 9, math.inf),
]


def line(count):
    return np.column_stack([np.arange(count), np.zeros((count, 2))])


def test_rows_that_share_a_position_or_a_name_are_one_station():
    position, name = line(40), np.zeros(40, np.uint32)
    position[1] = position[0]  # a sounding
    name[[5, 9]] = 7  # a ship
    position[12], name[[12, 13]] = position[9], 8  # and another that meets it
    station = stations_of(position, name)
    assert station[0] == station[1] and len(set(station[[5, 9, 12, 13]])) == 1
    assert len(set(station)) == 40 - 1 - 3


def test_an_instrument_s_name_does_not_make_it_one_station():
    assert len(set(stations_of(line(40), np.full(40, 7, np.uint32)))) == 40


def test_blocks_are_withheld_whole_and_folds_are_even():
    station = stations_of(line(400), np.zeros(400, np.uint32), block=4)
    fold = (10 * turns(station, seed=0)).astype(int)
    assert (np.ptp(fold.reshape(-1, 4), axis=1) == 0).all()
    assert np.bincount(fold).tolist() == [40] * 10


def test_standard_errors_are_the_scatter_over_many_networks():
    """A station's five rows share most of their departure, so count as about one."""
    rng, station, found = np.random.default_rng(0), np.repeat(np.arange(100), 5), []
    for _ in range(400):
        common = rng.normal(size=100)[station] + 0.3 * rng.normal(size=500)
        both = common, common + 0.3 * rng.normal(size=100)[station]
        scores = Scores(lambda choice, both=both: both[len(choice)], np.ones(500), station)
        found.append([scores.of(common), scores.change({}, {RHO: 2.0})])
    values, errors = np.transpose(found, (2, 0, 1))
    assert errors.mean(axis=0) == pytest.approx(values.std(axis=0), rel=0.1)


def searched(loss, settings, guess):
    def departures(choice):
        values = (value_of(axis.key, settings, choice) for axis in AXES)
        return np.full(20, loss(*values))

    search = Search(Scores(departures, np.ones(20), np.arange(20)), settings)
    return search.warranted(search.best(AXES, guess))


@pytest.mark.parametrize("radius", [10.0, 300.0, 1e4])
def test_a_slanting_valley_is_followed_from_anywhere(radius):
    def loss(radius, rho, vertical):
        across, up = (
            np.log(max(radius, 50) / 800),
            np.log(rho / 4),
        )  # level, where nothing is reached
        return 1 + (across + up) ** 2 + 0.2 * (across - up) ** 2 + 0.1 * (1 / vertical - 1) ** 2

    settings = CoreSettings(localization=Localization(horizontal_km=math.inf))
    with np.errstate(invalid="ignore"):
        best = searched(
            lambda *x: np.nan_to_num(loss(*x), nan=9, posinf=np.inf), settings, {RADIUS: radius}
        )
    assert best == {RADIUS: 800, RHO: 4, VERTICAL: 1}


def test_what_makes_no_difference_stays_as_the_user_had_it():
    settings = CoreSettings(
        localization=Localization(horizontal_km=333.0), inflation=Inflation(1.07)
    )
    guess = {RADIUS: 100.0, RHO: 1.0, VERTICAL: 1.0}
    assert searched(lambda radius, *_: 1 + np.log(radius / 50) ** 2, settings, guess) == {
        RADIUS: 50
    }


def warranted(best, gains):
    """Each setting takes its gain off the departures of 50 stations, and adds noise of its own."""
    noise = {RADIUS: np.tile([1.0, -1], 25), RHO: np.repeat([1.0, -1], 25)}

    def departures(choice):
        return np.ones(50) + sum(0.1 * noise[key] - gains[key] for key in choice)

    return Search(Scores(departures, np.ones(50), np.arange(50)), CoreSettings()).warranted(best)


def test_only_changes_that_the_scores_bear_out_are_made():
    """The standard error of each change is about 0.014."""
    best = {RADIUS: 20000.0, RHO: 0.25}
    assert warranted(best, {RADIUS: 0.02, RHO: 0.02}) == {}
    assert warranted(best, {RADIUS: 0.2, RHO: 0.01}) == {RADIUS: 20000}
    assert warranted(best, {RADIUS: 0.2, RHO: 0.1}) == best


@pytest.mark.filterwarnings("error")
def test_a_wild_departure_counts_by_its_size():
    scores = Scores(lambda _: np.array([2.0, 1e200]), np.ones(2), np.arange(2))
    assert scores({}) == pytest.approx(math.sqrt(2.5e200))


def test_a_choice_adds_to_the_settings():
    local = Localization(horizontal=math.inf, variables={"q": {"u": 0.0}})
    choice = {RADIUS: 5.0, ("localization", "variables", "q", "v"): 0.1}
    changed, _ = applied(CoreSettings(localization=local), choice)
    assert (changed.horizontal, changed.horizontal_km) == (None, 5)
    assert changed.variables == {"q": {"u": 0, "v": 0.1}}
