import numpy as np
import pytest

from letkf_mpi.observations.quality.checks import check_background, screen
from letkf_mpi.observations.quality.settings import Boxes, Quality
from letkf_mpi.observations.table import Status
from observations.toy import AIR, table_of


def test_nothing_is_applied_unless_asked():
    table = table_of(level=500, value=[1e6, 1e6])
    assert screen(table, Quality(), AIR) is table
    assert check_background(table, Quality(), np.zeros(2), np.ones(2)) is table


def test_range_by_type_before_variable():
    table = table_of(level=500, value=[5, 15, 15, 25], type=["a", "a", "b", "b"])
    screened = screen(table, Quality(range={"t": (0, 10), "b": (0, 20)}), AIR)
    assert list(screened.status) == [0, Status.OUT_OF_RANGE, 0, Status.OUT_OF_RANGE]


def test_the_most_accurate_duplicate_is_kept():
    table = table_of(lon=[-5.1, 354.9, -5.1], level=[500, 500, 700], error=[2, 1, 2])
    assert list(screen(table, Quality(duplicates=True), AIR).status) == [Status.DUPLICATE, 0, 0]


def test_thinning_keeps_the_row_nearest_the_centre_of_each_box():
    # Boxes of 111.2 km are whole degrees at the equator.
    table = table_of(
        lon=[0.1, 0.45, 0.9, 1.1, 0.2, 0.3],
        lat=0.5,
        level=500,
        type=["a", "a", "a", "a", "b", "a"],
        use=["assimilate"] * 5 + ["monitor"],
    )
    status = screen(table, Quality(thin=Boxes(horizontal_km=111.2)), AIR).status
    assert list(status) == [Status.THINNED, 0, Status.THINNED, 0, 0, Status.MONITORED]


def test_a_superobservation_is_the_weighted_mean():
    table = table_of(lon=[-0.5, 359.1, 5], lat=0.5, level=500, value=[1, 6, 9], error=[1, 2, 1])
    merged = screen(table, Quality(superob=Boxes(horizontal_km=111.2)), AIR)
    assert list(merged.status) == [0, Status.SUPEROBBED, 0]
    np.testing.assert_allclose([merged.x[0], merged.value[0], merged.error[0]], [-0.58, 2, 1.2])
    assert list(merged.extra["input_value"]) == [1, 6, 9]


@pytest.mark.parametrize(
    "quality",
    [
        Quality(duplicates=True),
        Quality(thin=Boxes(horizontal_km=500, vertical=0.5)),
        Quality(superob=Boxes(horizontal_km=500)),
    ],
)
def test_the_order_of_the_input_does_not_matter(quality):
    rng = np.random.default_rng(0)
    columns = {
        "variable": rng.choice(["t", "u", "ps"], 2000),
        "lon": rng.integers(-10, 10, 2000),
        "lat": rng.integers(80, 91, 2000),
        "level": rng.choice([850, 700, 500], 2000),
        "value": rng.standard_normal(2000),
        "error": rng.choice([0.7, 1.3], 2000),
    }
    order = rng.permutation(2000)
    one = screen(table_of(**columns), quality, AIR).take(order)
    other = screen(table_of(**{k: v[order] for k, v in columns.items()}), quality, AIR)
    assert 0 < one.in_use.sum() < 1600
    for name in "status", "x", "y", "value", "error":
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


def test_background_check_and_error_inflation():
    table = table_of(level=500, value=[9, -26, -39, 51], error=3)
    quality = Quality(background_check=10, inflate_beyond={"t": 3})
    checked = check_background(table, quality, np.zeros(4), np.full(4, 4.0))
    assert list(checked.status) == [0, 0, 0, Status.BACKGROUND_CHECK]
    np.testing.assert_allclose(3 * np.hypot(checked.error, 4), [15, 26, 39, 15])


def test_celsius_for_kelvin_is_warned_of(notices):
    table = table_of(level=500, value=[4.0, 5, 6])
    check_background(table, Quality(), table.value + np.array([0, 1, 20]), np.ones(3))
    assert not notices()
    check_background(table, Quality(), table.value + 273.15, np.ones(3))
    assert notices("observations_offset")[0].values["offset"] == pytest.approx(-273.15)
    assert "Celsius" in notices("observations_offset")[0].values["mistake"]
