"""The extensions beside each other: on any ranks, through a resume, and with a program."""

import subprocess
import sys

import numpy as np
import pytest

from clusters import Case, bits, compile_step
from cycles import write_series
from program import letkf, small_case
from small_twin import run

LEARNING = (
    'adaptive={errors=["*"],bias={state=["constant"]}}',
    'model_error={additive="b.nc",correction="error.nc",scale=0.02}',
)
SETS = {
    "hybrid": (
        'hybrid={covariance="b.nc",scale=0.1}',
        "inflation.adaptive=local",
        "diagnostics={sensitivity=true,next_sites={state=2}}",
    ),
    "smoother": (
        "adaptive.correction.rate=0.2",
        "cycle.smoother=true",
        "inflation.adaptive=amb-omb",
        "diagnostics={sensitivity=true,weights=true,impact=true}",
    ),
    "running in place": ("iteration.method=running-in-place", "inflation.adaptive=omb2"),
    "outer loop": ("iteration.method=outer-loop", "inflation.adaptive=local"),
}


def learn(config, size):
    """b.nc and error.nc, beside the config."""
    states = config.with_name("states.nc")
    write_series(states, np.random.default_rng(0).normal(2, 0.2, (12, size)), "state", hours=24)
    small = config.with_name("small.nc")
    write_series(small, np.random.default_rng(1).normal(2, 0.2, (12, size)), "state", hours=24)
    assert run("covariance", config, "--states", states, "--output", config.with_name("b.nc")) == 0
    files = "--forecasts", states, "--references", small, "--output", config.with_name("error.nc")
    assert run("train", config, *files, "--state-modes=1") == 0


@pytest.mark.parametrize("name", SETS)
def test_the_bits_are_the_same_on_three_ranks_after_a_resume(lorenz, name):
    settings = (
        *LEARNING,
        *SETS[name],
        "twin.members=5",
        "twin.networks.0={error=1,count=20,targeted=true}",
    )
    learn(lorenz.config, 40)
    expected = bits(lorenz.cycle(*settings).run)
    assert any("estimates.nc" in key for key in expected)
    lorenz.cycle(*settings, flags=["--overwrite", "--until", "1"])
    letkf("cycle", lorenz.config, *(f"--set={one}" for one in settings), ranks=3)
    found = bits(lorenz.run)
    assert [key for key in expected | found if expected.get(key) != found.get(key)] == []


def test_impacts_are_the_same_on_three_ranks(lorenz):
    words = lorenz.config, "--set=diagnostics.impact=true", "--lead=6h", "--overwrite"
    lorenz.cycle("diagnostics.impact=true").letkf("impact", flags=words[1:])
    expected = bits(lorenz.run / "impact")
    letkf("impact", *words, ranks=3)
    assert bits(lorenz.run / "impact") == expected


@pytest.mark.parametrize("name", SETS)
def test_a_program_may_be_the_model(tmp_path, name):
    case = Case(tmp_path / "case", compile_step(tmp_path, "cc"), count=2)
    learn(case.config, 40)
    expected = case.run(*LEARNING, *SETS[name]).bits()
    case.run(*LEARNING, *SETS[name], overwrite=True, until=1)
    assert case.run(*LEARNING, *SETS[name]).bits() == expected
    plain = case.run(overwrite=True).bits()
    assert plain[last := "cycles/000002/mean.nc:state"] != expected[last]


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        (["hybrid.covariance=b.nc", "analysis.method=ensrf"], ["[hybrid]", "ensrf"]),
        (["hybrid.covariance=b.nc", "cycle.smoother=true"], ["[hybrid]", "cycle.smoother"]),
        (["hybrid.covariance=b.nc", "diagnostics.impact=true"], ["[hybrid]", "diagnostics.impact"]),
        (["hybrid.covariance=b.nc", "variables.state.log=true"], ["[hybrid]", "log"]),
        (["inflation.adaptive=local", "analysis.method=ensrf"], ["local", "letkf"]),
        (["diagnostics.weights=true", "analysis.method=ensrf"], ["diagnostics.weights", "ensrf"]),
        (["iteration.method=outer-loop", "diagnostics.impact=true"], ["[iteration]", "impact"]),
        (["cycle.smoother=true", "analysis.method=ekf"], ["cycle.smoother", "ekf"]),
        (["adaptive.inflation_drift=0.1"], ["[adaptive]", "inflation.adaptive"]),
        (["adaptive.resume=estimates.nc"], ["adaptive.resume"]),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(lorenz, capsys, settings, names):
    lorenz.cycle(*settings, status=2)
    said = capsys.readouterr().err
    assert all(name in said for name in names) and not lorenz.run.exists()


def test_a_plain_analysis_imports_nothing_that_is_off(tmp_path):
    program = "import sys; from letkf_driver import cli; cli.run(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", program, "analyze", small_case(tmp_path)]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "letkf_mpi.analysis.step" in modules
    optional = [name for name in modules if ".extensions." in name or ".baselines." in name]
    assert all(name.endswith((".settings", ".chain")) for name in optional), optional
