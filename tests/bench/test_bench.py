"""The benchmark measures the right things. How fast they are is no concern of a test."""

import json
import platform
import sys
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest

from letkf_driver import cli
from letkf_driver.bench import enkf_c, solves
from letkf_driver.bench.blas import blas_of
from letkf_driver.bench.cases import (
    CASES,
    ERROR,
    SPREAD,
    error_of,
    errors,
    read_fields,
    read_state,
    write_case,
)
from letkf_driver.bench.harness import Bench
from letkf_driver.bench.partition import PRODUCTION, Simulation
from letkf_driver.commands import bench as command
from letkf_mpi.analysis.state import memory
from program import letkf

SMALL = CASES["small"]


@pytest.mark.parametrize("case", [SMALL, replace(SMALL, vertical=None, clustered=0.5)])
def test_observations_are_the_truth_plus_noise(case, tmp_path):
    write_case(case, tmp_path)
    members = [read_fields(path, case.variables) for path in (tmp_path / "background").iterdir()]
    assert np.std(members, axis=0, ddof=1).mean() == pytest.approx(SPREAD, rel=0.1)

    for copy in "a.nc", "b.nc":  # two members that are the truth
        (tmp_path / copy).write_bytes((tmp_path / "truth.nc").read_bytes())
    letkf("analyze", tmp_path / "letkf.toml", '--set=ensemble.files=["a.nc", "b.nc"]')
    with netCDF4.Dataset(tmp_path / "analysis/observations.nc") as file:
        noise = file["value"][:] - file["background_mean"][:]
    assert noise.count() == case.observations
    assert np.sqrt(np.mean(noise**2)) == pytest.approx(ERROR, rel=0.05)
    assert error_of(read_fields(tmp_path / "analysis/mean.nc", case.variables), case, tmp_path) == 0


@pytest.mark.parametrize("name", ["regional", "orca", "mesh"])
def test_a_restart_case_observes_its_truth(name, tmp_path, monkeypatch):
    write_case(case := replace(CASES[name].scaled(0.01), members=1), tmp_path)
    monkeypatch.chdir(tmp_path)
    for copy in "a.nc", "b.nc":
        Path(copy).write_bytes(Path("truth.nc").read_bytes())
    assert cli.run(["analyze", "letkf.toml", '--set=ensemble.files=["a.nc", "b.nc"]']) == 0
    with netCDF4.Dataset("analysis/observations.nc") as file:
        noise = (file["value"][:] - file["background_mean"][:]) / file["error"][:]
    assert noise.count() > 0.99 * len(noise) > 0.3 * case.observations
    assert np.sqrt(np.mean(noise**2)) == pytest.approx(1, rel=0.1)
    found = errors(read_state(Path("analysis/mean.nc"), case), case, tmp_path)
    assert found["error"] == 0
    assert found["background_error"] == pytest.approx(2**0.5 * SPREAD, rel=0.2)


@pytest.mark.skipif(sys.platform != "linux", reason="needs ldd")
def test_a_rivals_blas_and_its_kernel_are_named(monkeypatch):
    from scipy.linalg import cython_lapack

    assert blas_of(sys.executable) == "unknown"
    if "OpenBLAS" not in blas_of(cython_lapack.__file__) or platform.machine() != "x86_64":
        pytest.skip("needs SciPy's own OpenBLAS, on x86")
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Nehalem")
    assert blas_of(cython_lapack.__file__).endswith(", Nehalem")


@pytest.mark.parametrize(
    ("setting", "stride"),
    [
        ("threads=2", 1),
        ("weight_stride = 3", 3),
        ("weight_spacing=0.2", 1),
        ("weight_spacing=0.45", 2),
    ],
)
def test_enkf_c_solves_as_far_apart_as_we_do(setting, stride):
    """`ocean` has a step of 111 km, and a radius of 500."""
    assert enkf_c.stride_for([f"analysis.{setting}"], CASES["ocean"]) == stride


def test_the_two_kernels_do_the_same_job():
    problem = solves.SolveProblem(members=9, observations=30, points=11)
    assert (problem.weights > 0).all()
    assert np.abs(problem.ours() - problem.eigen()).max() < 1e-10
    assert 1e-10 < np.abs(problem.ours("single") - problem.eigen()).max() < 1e-4
    assert np.abs(problem.ours() - problem.state).max() > 0.1


def test_jobs_take_turns_and_the_best_run_counts(tmp_path):
    times = iter([3, 5, 6, 2, 4, 1])  # a, b; b, a; a, b
    jobs = dict.fromkeys("ab", lambda: {"seconds": next(times)})
    best = Bench(tmp_path, [1], "", [], 1.0, repeats=3).fastest(jobs)
    assert best == {"a": {"seconds": 2}, "b": {"seconds": 1}}


def test_a_simulated_halo_holds_what_reaches_the_rank():
    simulation = Simulation(replace(SMALL, nx=96, ny=48, horizontal_km=800))
    alone, many = simulation.worst_rank(1), simulation.worst_rank(16)
    assert (alone["halo_observations"], alone["imbalance"]) == (SMALL.observations, 1)
    assert SMALL.observations / 16 < many["halo_observations"] < SMALL.observations / 4
    assert many["work"] == pytest.approx(many["imbalance"] * alone["work"] / 16)


def test_no_simulated_rank_holds_a_continent(monkeypatch):
    case = replace(PRODUCTION, nx=180, ny=80, observations=20_000, horizontal_km=500)
    simulation = Simulation(case, real_ocean=True)
    free = simulation.worst_rank(512)
    monkeypatch.setattr(memory, "SMALL_BYTES", 0)
    bounded = simulation.worst_rank(512)
    assert bounded["memory_mb"] < free["memory_mb"] - 10
    assert bounded["work"] < 1.15 * free["work"]


def test_clustered_observations_are_shared_out_by_work():
    simulation = Simulation(replace(CASES["clustered"], observations=20_000))
    by_area = simulation.counted_work.reshape(16, -1).sum(axis=1)
    assert by_area.max() / by_area.mean() > 2
    assert simulation.worst_rank(16)["imbalance"] < 1.15


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["kernels"], "there is no part 'kernels'"),
        (["--launcher", "mpirun"], "must hold {ranks}"),
        (["--launcher", "no-such-launcher -n {ranks}"], "no such launcher"),
        (["--launcher", "'mpirun -n {ranks}"], "quotation"),
        (["--scale", "0"], "must be positive"),
        (["--enkf-c", "."], "has no enkf_prep"),
        (["--petsc", "."], "libpetsc.so"),
        (["--against", "/"], "neither a checkout"),
        (["--against", "no-such-python"], "neither a checkout"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message, tmp_path, capsys):
    assert cli.run(["bench", *arguments, "--output", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def bench(folder, *arguments):
    letkf("bench", *arguments, "--repeats=1", "--output", folder)
    record = json.loads((folder / "bench.json").read_text())
    files = {"bench.json", *(f"{part}.png" for part in record["parts"])}
    assert {path.name for path in folder.iterdir()} == files
    return record


def test_a_run_leaves_figures_and_plots(tmp_path):
    record = bench(tmp_path, "cases", "--case=small", "--ranks=2")
    assert record["machine"]["numba"]
    ours, floor = record["parts"]["cases"]
    assert (ours["ranks"], floor["program"]) == (2, "I/O floor")
    assert ours["error"] < 0.7 * SPREAD
    assert "--overwrite" in letkf("bench", "--output", tmp_path, status=2).stderr


def test_errors_by_level_show_what_the_whole_hides(tmp_path):
    write_case(case := replace(SMALL, members=2, deflate=1), tmp_path)
    with netCDF4.Dataset(tmp_path / "background/mem001.nc") as file:
        assert file["t"].filters()["complevel"] == 1
    truth = read_fields(tmp_path / "truth.nc", case.variables)
    members = [read_fields(path, case.variables) for path in (tmp_path / "background").iterdir()]
    found = errors(truth + np.array([0, 0, 0, 0, 5])[:, None, None], case, tmp_path)
    assert found["error_by_level"] == pytest.approx([0, 0, 0, 0, 5])
    assert found["background_error"] == pytest.approx(error_of(sum(members) / 2, case, tmp_path))
    assert found["error"] == pytest.approx(5**0.5)


@pytest.mark.slow
def test_another_install_and_variants_run_side_by_side(tmp_path):
    """The other is a stand-in that runs this program with a shorter radius."""
    other = tmp_path / "other/driver/letkf_driver"
    other.mkdir(parents=True)
    (other / "__init__.py").write_text(f"__path__.append({str(Path(cli.__file__).parent)!r})\n")
    (other / "__main__.py").write_text(
        "import sys\nfrom letkf_driver import cli\n"
        "sys.exit(cli.run([*sys.argv[1:], '--set=localization.horizontal_km=500']))\n"
    )
    options = "--against", tmp_path / "other", "--variant", "analysis.threads=2", "--deflate=1"
    record = bench(tmp_path / "out", "cases", "--case=small", "--ranks=1", *options)
    ours, theirs, variant, _ = record["parts"]["cases"]
    assert ours["error"] < theirs["error"] < theirs["background_error"]
    assert (variant["program"], variant["difference"]) == ("analysis.threads=2", 0)
    assert theirs["difference"] > 0.1
    assert variant["increment_change"] == 0 and 0.3 < theirs["increment_change"] < 1.5
    assert ours["speed_up"] == pytest.approx(theirs["seconds"] / ours["seconds"])


@pytest.mark.slow
def test_every_part_runs(tmp_path):
    record = bench(tmp_path, "all", "--case=small", "--scale=0.1")
    assert list(record["parts"]) == list(command.PARTS)
    assert all(row["difference"] < 1e-9 for row in record["parts"]["kernel"])
