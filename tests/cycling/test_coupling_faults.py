"""Ways in which a coupled model could go wrong with no word said."""

import netCDF4
import numpy as np
import pytest
import xarray

from cycles import members, read
from letkf_driver.cycling.forecasts.inspection import OutputCheck
from letkf_mpi.stores.files.members import open_ensemble

COPY = "cp in.nc out.nc"
FIXED = 'input = "in.nc", output = "out.nc"'


def program(case, script, keys=FIXED):
    model = f"""name = "external", command = ["sh", "-c", '{script}'], {keys}"""
    return case.with_sections(f"model = {{ {model} }}")


def template(case, script, keys=""):
    (case.path / "rundir").mkdir(exist_ok=True)
    program(case, f"{COPY}; {script}", f'{FIXED}, template = "rundir"{keys}')
    return case.path / "rundir"


def add_scalar(case, name, values, coordinate=False):
    for path, value in zip(sorted(case.path.glob("mem*.nc")), values):
        with netCDF4.Dataset(path, "r+") as file:
            file.createVariable(name, "f8")[...] = value
            file["c"].coordinates = name * coordinate


def two_files(case):
    """They tell no time, and are not in the order of their names."""
    for m in 1, 2, 3, 4:
        (case.path / f"e{m}").mkdir()
        whole = xarray.load_dataset(case.path / f"mem{m}.nc")
        whole[["c"]].to_netcdf(case.path / f"e{m}/sea.nc")
        whole[["age"]].to_netcdf(case.path / f"e{m}/ice.nc")
    return (
        "ensemble.files=['e?/sea.nc', 'e?/ice.nc']",
        "ensemble.files_per_member=2",
        "cycle.count=1",
    )


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_zarr_is_cycled_by_a_python_model_and_refused_for_a_program(conveyor, capsys):
    pytest.importorskip("zarr")
    expected = members(conveyor.cycle("cycle.count=1").at(1) / "members", "c")
    for path in conveyor.path.glob("mem*.nc"):
        xarray.load_dataset(path).to_zarr(path.with_suffix(".zarr"))
    settings = "ensemble.files=mem*.zarr", "cycle.count=1"
    conveyor.cycle(*settings, flags=["--overwrite"])
    assert np.array_equal(xarray.open_zarr(conveyor.at(1) / "members/mem2.zarr").c, expected[1])
    program(conveyor, COPY).letkf("check", *settings, status=2)
    assert "mem1.zarr: is a Zarr store, and an external model" in capsys.readouterr().err


def test_a_file_made_through_a_link_to_nothing_stops_the_first_call(conveyor, capsys):
    (template(conveyor, "echo {member} >>diary") / "diary").symlink_to(conveyor.path / "elsewhere")
    conveyor.cycle(status=2)
    assert "diary was changed through its link" in capsys.readouterr().err
    assert (conveyor.path / "elsewhere").read_text() == "1\n"


def test_a_linked_folder_that_the_model_writes_in_is_named_and_can_be_copied(conveyor, notices):
    (data := conveyor.path / "data").mkdir()
    (template(conveyor, "echo {member} >>DATA/diary") / "DATA").symlink_to(data)
    conveyor.cycle("cycle.count=1", "model.copy=['DATA']")
    assert not [*data.iterdir()]
    assert not notices("shared_folder_changed")
    conveyor.cycle("cycle.count=2")
    assert notices("shared_folder_changed")[0].values["folder"].endswith("DATA")


def test_forecasts_are_made_again_once_a_linked_file_is_restored(conveyor):
    calls = conveyor.path / "calls"
    forcing = template(conveyor, f"echo {{member}} >>{calls}; [ {{member}} != 2 ] || [ -e ok ]")
    (forcing / "big").write_bytes(bytes(2**20))
    conveyor.cycle("cycle.count=1", status=1)
    (forcing / "ok").touch(), (forcing / "big").write_bytes(bytes(2**20 + 1))
    conveyor.cycle("cycle.count=1")
    assert calls.read_text().split() == [*"121234"]


def test_a_glob_is_paired_with_the_members_files_rightly(conveyor, caplog, capsys):
    settings, script = two_files(conveyor), "cp in/sea.nc 2.nc; cp in/ice.nc 1.nc"
    program(conveyor, script, 'input = "in/", output = "?.nc"').cycle(*settings)
    assert read(conveyor.at(1) / "members/e3/ice.nc", "age").tolist() == [3] * 12
    assert "2001-03-01T04:00:00: the output has the values of the input" in caplog.text
    conveyor.cycle(*settings, "model.output=['1.nc', '2.nc']", flags=["--overwrite"], status=1)
    assert "taken for sea.nc holds the variables of ice.nc" in capsys.readouterr().err


@pytest.mark.parametrize("output", ["in.nc", "*.nc"])
def test_an_untouched_input_is_no_output(conveyor, capsys, output):
    script = "[ {member} = 3 ] || touch in.nc"
    program(conveyor, script, f'input = "in.nc", output = "{output}"').cycle(status=1)
    assert (
        f"member 3, from 2001-03-01T00:00:00 to 2001-03-01T04:00:00: it did not write {output}"
        in capsys.readouterr().err
    )


def test_a_model_that_sets_the_time_must_always_do_so(conveyor):
    files, inspect = open_ensemble(conveyor.read().ensemble), OutputCheck()
    for name, time in ("start", 0), ("stale", 0), ("good", 60):
        with files:
            files.export(0, conveyor.path / name, time, {"c": conveyor.first[0] + len(name)})
    start = files.with_files([conveyor.path / "start"], 0)
    assert inspect(start, 0, (conveyor.path / "good",), [60], "") is None
    assert "has the time of its input" in inspect(start, 0, (conveyor.path / "stale",), [60], "")


def test_placeholders_are_filled_where_a_file_is_carried_to_and_in_the_launcher(conveyor):
    keys = """, carry = { out = "in{end:%H}" }, launcher = "env WHO={member}" """
    (template(conveyor, "echo $(cat in{start:%H}) $WHO >out", keys) / "in00").write_text("first")
    conveyor.cycle("cycle.count=2")
    assert (conveyor.at(2) / "members/mem3.nc.carried/in08").read_text() == "first 3 3\n"


def test_a_placeholder_in_the_wrong_braces_gets_a_warning(conveyor, notices):
    wrong = "{{member}}", "{{ cycle }}", "{ end }", "{start.year}", "{seconds/60}", "${input}"
    right = "{member:03} {start:%Y.%m} ${HOME} {slot_seconds} { echo; } ${ending}"
    program(conveyor, f"{COPY} # {' '.join(wrong)} {right}").letkf("check")
    said = [one.values["text"] for one in notices("malformed_placeholder")]
    assert said == [*wrong]


class Forgetful:
    def step(self, state, time, seconds, rng):
        return state | {"drag": 0.1}


def test_a_parameter_that_the_model_resets_gets_a_warning(conveyor, caplog):
    add_scalar(conveyor, "drag", [1, 2, 3, 4])
    settings = "ensemble.variables=['c', 'drag']", "cycle.count=1"
    conveyor.cycle(*settings)
    assert "alike in drag" not in caplog.text
    conveyor.cycle(*settings, f"model.name={__name__}:Forgetful", flags=["--overwrite"])
    assert "the members are alike in drag" in caplog.text


class Asking:
    def __init__(self, key):
        self.key = key

    def step(self, state, time, seconds, rng):
        return state | {"age": state["age"] + state[self.key]}


def test_a_python_model_gets_its_own_members_coordinate_and_nothing_stale(conveyor, capsys):
    add_scalar(conveyor, "height", [10, 20, 30, 40], coordinate=True)
    settings = f"model.name={__name__}:Asking", "cycle.count=1"
    conveyor.cycle(*settings, "model.key=height")
    assert members(conveyor.at(1) / "members", "age")[:, 0].tolist() == [11, 22, 33, 44]
    (conveyor.at(1) / "members").rename(conveyor.path / "dated")
    settings += "ensemble.files=dated/*.nc", "cycle.start=2001-03-01T04:00:00"
    for key, said in ("time", "`step` is given the time"), ("/age", "under the name 'age'"):
        conveyor.cycle(*settings, f"model.key={key}", flags=["--overwrite"], status=1)
        assert said in capsys.readouterr().err


@pytest.mark.parametrize("make", ["mkfifo", "mkdir"])
def test_only_a_file_is_an_output(conveyor, capsys, make):
    program(conveyor, f"{make} out.nc").cycle(status=1)
    assert "it did not write out.nc" in capsys.readouterr().err


@pytest.mark.parametrize("link", ["ln", "ln -s"])
def test_an_output_that_is_a_link_leaves_its_original_alone(conveyor, link):
    kept = f"{conveyor.path}/kept{{member}}.nc"
    program(conveyor, f"cp in.nc {kept}; {link} {kept} out.nc").cycle("cycle.count=1")
    background = read(conveyor.at(1) / "mean.nc", "time").item()
    assert read(conveyor.path / "kept1.nc", "time") == background - 4 * 3600


def test_the_templates_first_file_does_not_come_back_beside_the_carried_one(conveyor):
    script = "mv ice_* ice_{cycle}"
    (template(conveyor, script, ', carry = ["ice_*"]') / "ice_0").write_text("first")
    conveyor.cycle("cycle.count=2")
    folder = conveyor.at(2) / "members/mem1.nc.carried"
    assert {path.name: path.read_text() for path in folder.iterdir()} == {"ice_2": "first"}
