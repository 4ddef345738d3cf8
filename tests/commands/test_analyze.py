import json
import os
import pty
import subprocess
import sys

import netCDF4
import numpy as np
import pytest

from letkf_driver import cli
from program import command, letkf, read, small_case, write_member


@pytest.fixture
def config(tmp_path):
    return small_case(tmp_path)


@pytest.fixture
def refused(config, capsys):
    """Runs the analysis, expecting one line of refusal and nothing written."""

    def run(*arguments):
        before = sorted(config.parent.rglob("*"))
        assert cli.run(["analyze", str(config), *arguments]) == 2
        assert sorted(config.parent.rglob("*")) == before
        (message,) = capsys.readouterr().err.splitlines()
        return message

    return run


def members(folder):
    return np.array([read(path, "t") for path in sorted(folder.glob("mem*.nc"))])


def test_outputs(config):
    inputs = {path: path.read_bytes() for path in config.parent.iterdir()}
    done = letkf("analyze", config, "--set", "output.member_increments=true", ranks=2)
    results = config.parent / "analysis"
    assert {path: path.read_bytes() for path in inputs} == inputs
    assert "2 read, 2 assimilated" in done.stdout
    assert "\x1b" not in done.stdout
    summary = json.loads((results / "summary.json").read_text())
    assert summary["observations"] == {"read": 2, "assimilated": 2, "monitored": 0, "rejected": {}}
    assert {"total", "read", "observe", "exchange", "solve", "write"} <= summary["seconds"].keys()
    assert len(summary["peak_memory_mb"]) == 2
    change = members(results / "members") - members(config.parent)
    assert change.any()
    assert np.array_equal(members(results / "increments"), change)
    np.testing.assert_allclose(read(results / "increment.nc", "t"), change.mean(0), atol=1e-6)


def test_files_have_the_same_bits_on_any_number_of_ranks(config):
    results, found = config.parent / "analysis", set()
    for ranks in 1, 2, 3, 7:
        letkf("analyze", config, "--overwrite", ranks=ranks)
        arrays = [
            members(results / "members"),
            read(results / "observations.nc", "analysis_spread"),
        ]
        arrays += [read(results / f"{kind}.nc", "t") for kind in ("mean", "spread", "increment")]
        found.add(b"".join(array.tobytes() for array in arrays))
    assert len(found) == 1


def test_bad_rows_are_counted_and_change_nothing(config):
    letkf("analyze", config)
    clean = members(config.parent / "analysis/members")
    with (config.parent / "obs.csv").open("a") as file:
        file.write("t,10,5,nan,1\nt,10,5,281,0\nt,10,5,281,-1\nt,10,80,281,1\nq,10,5,281,1\n")
    letkf("analyze", config, "--overwrite")
    assert np.array_equal(members(config.parent / "analysis/members"), clean)
    rejected = json.loads((config.parent / "analysis/summary.json").read_text())["observations"][
        "rejected"
    ]
    assert rejected == {
        "missing_value": 1,
        "invalid_error": 2,
        "outside_grid": 1,
        "unknown_variable": 1,
    }


def test_no_observations(config):
    (config.parent / "obs.csv").write_text("variable,lon,lat,value,error\n")
    assert "warning: no observation is assimilated" in letkf("analyze", config, ranks=2).stderr
    assert np.array_equal(members(config.parent / "analysis/members"), members(config.parent))


def test_only_an_earlier_result_is_replaced_and_only_if_asked(config, refused):
    assert cli.run(["analyze", str(config)]) == 0
    assert "Add --overwrite" in refused()
    assert "is not an earlier result" in refused("--overwrite", "--set", "output.directory=.")
    assert "holds the input" in refused(
        "--overwrite", "--set", "ensemble.files=analysis/members/*.nc"
    )
    assert "max_increment" in refused("--overwrite", "--set", "variables.t.max_increment=1e-6")


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("ensemble.files=mem1.nc", ["mem1.nc", "member"]),
        ("ensemble.files=['mem1.nc', 'gone.nc']", ["gone.nc", "no such file"]),
        ("ensemble.variables=['q']", ["mem1.nc", "q"]),
        ("observations.file=gone.csv", ["gone.csv", "no such file"]),
    ],
)
def test_missing_input(refused, setting, words):
    message = refused("--set", setting)
    assert all(word in message for word in words)


@pytest.mark.parametrize(
    "odd", [{"lon": np.arange(0, 360, 20.0)}, {"lon": np.arange(1, 360, 30.0)}, {"name": "q"}]
)
def test_a_member_that_differs_is_named(config, refused, odd):
    write_member(config.parent / "mem3.nc", 0, **odd)
    assert "mem3.nc" in refused()


@pytest.mark.parametrize("value", [np.nan, 1e36])
def test_a_hole_in_one_member(config, refused, value):
    with netCDF4.Dataset(config.parent / "mem3.nc", "a") as file:
        file["t"][4, 1] = value
    message = refused()
    assert all(word in message for word in ("mem3.nc", "t", "4", "partly_missing"))
    assert cli.run(["analyze", str(config), "--set", "analysis.partly_missing=skip"]) == 0
    after, before = members(config.parent / "analysis/members"), members(config.parent)
    assert np.array_equal(after[:, 4, 1], before[:, 4, 1], equal_nan=True)
    assert np.count_nonzero(np.abs(after - 280) < 9) == after.size - 1


def test_every_observation_outside_the_window(config, refused):
    (config.parent / "obs.csv").write_text(
        "variable,lon,lat,value,error,time\nt,1,5,281,1,2001-05-06T07:00\n"
    )
    message = refused("--set", "ensemble.time=2002-01-01T12:00:00", "--set", "window.length=6h")
    assert all(
        time in message for time in ("2001-05-06T07:00", "2002-01-01T06:00", "2002-01-01T12:00")
    )


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_truncated_member_stops_every_rank_with_one_message(config, kind):
    path = config.parent / "mem2.nc"
    write_member(path, 1, format=kind)
    path.write_bytes(path.read_bytes()[:-100])
    (message,) = letkf("analyze", config, ranks=3, status=2).stderr.splitlines()
    assert "mem2.nc" in message
    assert not list(config.parent.glob("*analysis*"))


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_foreign_launcher_is_refused(config, variable):
    assert "each is alone" in letkf("analyze", config, status=2, **{variable: "4"}).stderr


def test_with_no_mpi_library_it_runs_as_one_process(config):
    letkf("analyze", config, MPI4PY_LIBMPI="/no/such/libmpi.so", SLURM_NTASKS="4")
    summary = json.loads((config.parent / "analysis/summary.json").read_text())
    assert (summary["ranks"], summary["versions"]["mpi"]) == (1, None)


def test_four_ranks_compile_once_with_an_unwritable_cache(config, tmp_path):
    """The cache's folder cannot be made, so an empty one in TMPDIR stands in."""
    done = letkf(
        "analyze",
        config,
        ranks=4,
        NUMBA_CACHE_DIR=str(config / "cache"),
        TMPDIR=str(tmp_path),
        NUMBA_DEBUG_CACHE="1",
    )
    saved = [line for line in done.stdout.splitlines() if "data saved to" in line]
    assert len(saved) == len(set(saved)) == len(list(tmp_path.rglob("*.nbc"))) > 0
    assert "f4" not in done.stderr, "the made-up case that compiles them warned the user"


def test_a_terminal_gets_a_progress_bar_through_mpirun(config):
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    subprocess.run(
        command("analyze", config, ranks=2), stdout=terminal, env=environment, check=True
    )
    assert b"\x1b[?25l" in os.read(screen, 4096)


def test_start_up_imports_nothing_heavy():
    check = "import sys, letkf_driver.commands.analyze; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", check], text=True).split()
    assert not {
        "pandas",
        "scipy.spatial",
        "xarray",
        "matplotlib",
        "rich",
        "pint",
        "letkf_models",
    } & set(modules)
