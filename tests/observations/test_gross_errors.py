import numpy as np
import pytest

from letkf_mpi.observations.quality.checks import check_background
from letkf_mpi.observations.quality.settings import Quality
from letkf_mpi.observations.table import ObservationTable


@pytest.fixture
def warning(notices):
    def check(values, mean, error=1.0, **quality):
        notices.clear()
        table = ObservationTable.of(
            "t", x=np.arange(len(values)), value=values, error=error, station="A"
        )
        spread = np.full(len(table), error)
        checked = check_background(table, Quality(**quality), np.full(len(table), mean), spread)
        assert quality or checked is table
        assert len(notices()) <= 1
        return "".join(notice.text for notice in notices())

    return check


def test_fills_are_counted_and_the_worst_is_named(warning):
    text = warning([285, 286, 284, -999.99, 9999], 285)
    assert "2 of 5 observations of t" in text
    assert "number 5 (station 'A' at 4, 0), which is 9999 where the background is 285" in text
    assert "`missing`" in text
    assert "`quality.background_check" in text
    assert "units" not in text


@pytest.mark.parametrize(
    ("values", "mean"),
    [([9999, 9999, 10], 10), ([0, 0, 280], 273), ([700, 800, 750], 285), ([500, 400, 0], 0.1)],
)
def test_units_are_not_blamed_where_they_would_not_explain(warning, values, mean):
    text = warning(values, mean)
    assert "offset from the background" in text
    assert "units" not in text


@pytest.mark.parametrize(
    ("values", "mean", "error", "blame"),
    [
        ([11, 12, 13], 285, 1, "Celsius where the model has kelvin"),
        ([284, 285, 286], 12, 1, "kelvin where the model has Celsius"),
        ([68, 70, 66], 293, 1, "Fahrenheit where the model has kelvin"),
        ([1001, 1003, 998], 1e5, 1, "hPa are for Pa"),
        ([8.1, 7.7, 8.4], 0.008, 0.001, "g/kg are for kg/kg"),
        ([5500, 5510, 5490], 53900, 10, "heights are for geopotential"),
    ],
)
def test_units_are_blamed_where_they_would(warning, values, mean, error, blame):
    text = warning(values, mean, error)
    assert blame in text
    assert "set `units`" in text


def test_a_few_rows_in_celsius_are_found_even_if_they_are_rejected(warning):
    values = [285.0] * 419 + [11.5, 12.0, 13.5]
    for quality in {}, {"background_check": 5}:
        text = warning(values, 285, **quality)
        assert "3 of 422" in text
        assert "Celsius" in text


@pytest.mark.parametrize("check", ["background_check", "inflate_beyond"])
def test_nothing_is_said_of_what_a_check_has_dealt_with(warning, check):
    assert not warning([285, 286, 9999], 285, **{check: 5})


def test_nothing_is_said_of_heavy_tails(warning):
    assert not warning(np.random.default_rng(0).standard_t(8, 100_000), 0)


@pytest.mark.parametrize(("units", "blamed"), [("m s-1", False), ("", False), ("Celsius", True)])
def test_a_temperature_scale_is_blamed_only_for_a_temperature(notices, units, blamed):
    table = ObservationTable.of("v", x=np.arange(3), value=[8, 9, 46], error=1.0)
    check_background(table, Quality(), np.full(3, 8.0), np.ones(3), units={"v": units})
    (warning,) = notices("gross_errors")
    assert ("Fahrenheit" in warning.text) == blamed
