"""Errors by type and level; stations that are listed or withheld."""

import msgspec
import numpy as np
import pytest

from letkf_mpi.errors import InputError
from letkf_mpi.observations.settings import ErrorProfile
from letkf_mpi.observations.table import Status
from observations.toy import SEA, table_of


def test_errors_go_by_type_before_variable_and_by_the_logarithm_of_pressure(notices):
    error = {"t": 3.0, "air*:t": 2.0, "sonde:t": ErrorProfile((1.0, 2.0), pressure_hpa=(900, 400))}
    table = table_of(
        settings={"error": error, "level_units": "hPa"},
        type=["sonde", "sonde", "sonde", "sonde", "aircraft", "other"],
        level=[1000.0, 600, 200, 600, 600, 600],
        error=[np.nan, np.nan, np.nan, 7, np.nan, np.nan],
    )
    np.testing.assert_allclose(table.error, [1, 1.5, 2, 7, 2, 3])
    assert not notices()


def test_errors_by_depth_and_by_levels_that_cannot_be_converted():
    profile = {"temp": ErrorProfile((1.0, 0.2), depth_m=(0, 800))}
    rows = {"variable": "temp", "error": np.nan, "depth (km)": [0.4, 2]}
    np.testing.assert_allclose(table_of(SEA, {"error": profile}, **rows).error, [0.6, 0.2])
    with pytest.raises(InputError, match="level_units"):
        error = {"t": ErrorProfile((1.0,), pressure_hpa=(500,))}
        table_of(settings={"error": error}, level=[500.0], error=np.nan)


@pytest.mark.parametrize(
    "levels", [{}, {"height_m": [1, 1]}, {"height_m": [1]}, {"height_m": [1, 2], "depth_m": [1, 2]}]
)
def test_a_profile_needs_one_level_for_each_error(levels):
    with pytest.raises(msgspec.ValidationError, match="give one"):
        msgspec.convert({"values": [1, 2], **levels}, ErrorProfile)


def test_listed_stations():
    settings = {"exclude_stations": ("72*", 1001), "monitor_stations": ("A", "72201")}
    stations = ["72201", "01001", "A", "AB", "172"]
    table = table_of(settings=settings, station=stations, level=500.0)
    assert list(table.status) == [Status.EXCLUDED] * 2 + [Status.MONITORED, 0, 0]
    assert list(table.extra["use"].strings()[2:]) == ["monitor", "assimilate", "assimilate"]
    with pytest.raises(InputError, match="station"):
        table_of(settings=settings, level=[500.0])


def test_the_same_stations_are_withheld_from_any_file():
    def withheld(numbers, **settings):
        names = [f"s{n}" for n in numbers]
        table = table_of(settings={"withhold": 0.2} | settings, station=names, level=500.0)
        return set(np.array(numbers)[table.status == Status.MONITORED])

    chosen = withheld(range(2000))
    assert abs(len(chosen) - 400) < 4 * (2000 * 0.2 * 0.8) ** 0.5
    assert withheld(range(1999, 999, -1)) == {n for n in chosen if n >= 1000}
    assert len(withheld(range(2000), withhold_seed=1) & chosen) < len(chosen) / 2
    lon = np.tile(np.linspace(-9, 9, 200), 2)
    first, again = table_of(settings={"withhold": 0.5}, lon=lon, level=500.0).status.reshape(2, -1)
    assert (first == again).all() and 60 < first.sum() < 140
