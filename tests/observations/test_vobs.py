"""HARMONIE's vobs text."""

import tarfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from letkf_mpi.errors import InputError
from letkf_mpi.observations.table import Status
from observations.toy import read
from observations.weather_reports import columns_of, first, rows

SMALL = """\
 2 1 4
 6
 DD 0
 FF 0
 TT 0
 PSS 0
 PS 0
 PE6 6
0001001 41.0 1.0 9.0 90. 4.0 270.2000E+00 1.0080E+03 1.0092E+03 2.5
01013 42.0 2.0 -99 -99 0.0 -99 990.0 1001.0 -99.0
 2
 4
 PP 0
 FI 0
 TT 0
 DD 0
 01001 41.0 1.0 9.0
 850. 1333. 262.4 201.
 500. 5263. {t} -99.
"""


def write(folder, hour=12, t=241.4):
    (path := folder / f"vobs20190217{hour:02}").write_text(SMALL.format(t=t))
    return path


def test_each_parameter(tmp_path):
    found = columns_of(write(tmp_path))
    assert first(found, "eastward_wind", "value", "time") == [-4, 1550404800]
    assert first(found, "precipitation_amount", "value", "period") == [2.5, 21600]
    assert list(found["value"][rows(found, "northward_wind", station="01013")]) == [0]  # a calm
    # One measurement counts once, and a station's own pressure needs its elevation.
    assert list(found["use"][rows(found, "surface_air_pressure")]) == ["", "monitor"]
    assert list(found["use"][rows(found, "air_pressure_at_mean_sea_level")]) == ["monitor", ""]


def test_a_sonde_in_neighbouring_files_counts_once_at_its_synoptic_hour(tmp_path):
    for hour, t in (11, 241.5), (12, 241.4), (13, 241.4), (16, 241.4), (18, 240.0):
        write(tmp_path, hour, t)
    table = read(tmp_path / "vobs*", error=1.0, select={"variable": "air_temperature"})
    sonde = (table.type.strings() == "sonde") & (table.level == 500)
    assert list(table.status[sonde] == Status.DUPLICATE) == [True, False, True, True, False]
    assert not (table.status[table.type.strings() == "synop"] == Status.DUPLICATE).any()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (" 2 1 4", " 3 1 4", "line 11: has 1 items"),
        (" 2 1 4", " 2 0 4", "line 17: follows"),
        (" 2 1 4", " 2 2 4", "cut short"),
        (" 2 1 4", " 2 1 2", "version 2"),
        ("262.4", "*****", r"line 18: '\*+' is not a number"),
    ],
)
def test_faults_are_named_by_line(tmp_path, old, new, words):
    path = write(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        columns_of(path)


@given(
    at=st.integers(0, len(SMALL)),
    cut=st.integers(0, 30),
    new=st.text("0123456789 \n.-EP*", max_size=4),
)
def test_any_damage_is_read_or_refused_by_name(tmp_path_factory, at, cut, new):
    path = write(tmp_path_factory.getbasetemp())
    text = path.read_text()
    path.write_text(text[:at] + new + text[at + cut :])
    try:
        found = columns_of(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert len({len(column) for column in found.values()}) == 1


def test_a_real_hour(shared, tmp_path):
    with tarfile.open(shared / "data/weather/vobs.tar.xz") as archive:
        member = next(one for one in archive if one.name.endswith("2019021712"))
        (path := tmp_path / "vobs2019021712").write_bytes(archive.extractfile(member).read())
    found, here = columns_of(path), {"station": "01001"}
    assert len(np.unique(found["station"][found["type"] == "sonde"])) == 241
    assert first(found, "surface_air_pressure", "value", **here) == pytest.approx([100800])
    assert first(found, "air_pressure_at_mean_sea_level", "value", **here) == pytest.approx(
        [100920]
    )
    assert first(found, "geopotential_height", "value", pressure=5e4, **here) == [5263]
    assert first(found, "air_temperature", "value", pressure=5e4, **here) == [241.4]
