"""The comparison methods in the cycling loop."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import small_twin
from letkf_driver.comparison.matrices import Sites
from letkf_driver.config.document import Document
from letkf_driver.cycling.settings import read_config
from letkf_driver.sweep.runs import measure
from letkf_mpi.baselines.methods import METHODS
from letkf_mpi.errors import InputError, LetkfError
from program import letkf, read

FEW = ("baseline.samples=60", "baseline.runs=1")
GLOBE = ("model.name=small_twin:Globe",)
WATER = ("model.name=shallow-water", "model.size=4", "twin.networks.0.error={phi=200}")


def measured(path, settings):
    return measure(read_config(Document(path, settings)))


@pytest.fixture
def config(tmp_path):
    return small_twin.write(tmp_path)


@pytest.fixture
def series(config):
    return lambda method, *more: measured(config, [f"analysis.method={method}", *more])


def same(ours, theirs, names=("analysis_rmse", "analysis_spread"), rtol=1e-8):
    for name in names:
        assert_allclose(ours[name], theirs[name], rtol=rtol, equal_nan=False)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "kf"])
def test_every_method_keeps_track_of_lorenz96(series, method):
    """The observations' error is 1, and a run that has lost track is near 5."""
    found = series(method, *FEW, "cycle.count=40", "inflation.multiplicative=1.2")
    assert found["analysis_rmse"][20:].mean() < 0.8


def test_all_methods_see_one_truth_and_the_same_observations(tmp_path):
    seen = []
    for method in "letkf", "enkf", "3dvar":
        (tmp_path / method).mkdir()
        config = small_twin.write(tmp_path / method)
        settings = [f"analysis.method={method}", *FEW * (method == "3dvar")]
        assert small_twin.run("cycle", config, settings=settings) == 0
        last = config.parent / "run/cycles/000006"
        seen.append([read(last / "truth.nc", "state"), read(last / "observations.nc", "value")])
    assert_array_equal(seen[0], seen[1])
    assert_array_equal(seen[0], seen[2])


def test_the_etkf_is_the_letkf_with_no_localization(series):
    settings = (
        "cycle.slots=3", "cycle.window=centred", "twin.networks.0.times=scattered",
        "inflation.multiplicative=1.2", "inflation.posterior=1.1", "quality.background_check=1.5",
    )  # fmt: skip
    ours, theirs = series("etkf", *settings), series("letkf", *settings)
    same(ours, theirs, ("analysis_rmse", "analysis_spread", "departure_ratio", "rejected"))
    assert ours["rejected"].sum() > 0


@pytest.mark.parametrize("where", ["ring", "sphere", "levels"])
def test_the_local_eakf_is_the_serial_square_root_filter(tmp_path, where):
    """That one is compiled, and has its own distances."""
    text = small_twin.CONFIG
    settings = ["cycle.count=3", "twin.networks.0.count=6", "twin.networks.0.moving=true"]
    if where == "ring":
        settings += ["localization.horizontal=4", "localization.taper=gaussian"]
    elif where == "sphere":
        text, settings = (
            text.replace("horizontal = inf", "horizontal_km = 9000"),
            [*settings, *GLOBE],
        )
    else:
        text = text.replace('"lorenz96"\nsize = 10', '"qg"\nnx = 8\nny = 4\nlayers = 3')
        settings += ["localization.horizontal=8000", "localization.vertical=1", "twin.members=3"]
    path = small_twin.write(tmp_path, text=text)
    methods = ([*settings, f"analysis.method={method}"] for method in ("eakf", "ensrf"))
    same(*(measured(path, one) for one in methods), rtol=1e-6)


@pytest.mark.parametrize("method", ["ks", "rrsqrt", "seek"])
def test_on_shallow_water_full_rank_filters_are_the_kalman_filter(series, method):
    settings = (*WATER, "baseline.samples=40", "baseline.runs=40", "baseline.rank=12")
    names = [f"analysis_{score}.{name}" for score in ("rmse", "spread") for name in ("u", "phi")]
    same(series(method, *settings), series("kf", *settings), names, rtol=1e-6)


def test_3dvar_is_oi_on_a_network_that_moves(series):
    settings = (*FEW, "twin.networks.0.count=5", "twin.networks.0.moving=true")
    same(series("3dvar", *settings), series("oi", *settings), ["analysis_rmse"], rtol=1e-2)


def test_a_method_with_one_state_starts_from_the_mean_and_claims_no_spread(series):
    one, many = series("3dvar", *FEW, *WATER), series("etkf", *WATER)
    assert one["background_rmse.phi"][0] == pytest.approx(many["background_rmse.phi"][0])
    assert np.isnan(one["analysis_spread.phi"]).all()


def test_the_smoother_beats_the_filter_at_the_same_times(series):
    found = series("ks", *FEW, "cycle.count=40", "baseline.lag=4", "inflation.multiplicative=1.1")
    assert np.isnan(found["smoothed_rmse"][:4]).all()
    assert found["smoothed_rmse"][4:].mean() < 0.9 * found["analysis_rmse"][:-4].mean()


def test_adjoint_impacts_sum_to_the_change_and_blame_a_bad_network(series):
    networks = 'twin.networks=[{error=1, type="good"}, {error=1, count=1, bias=5, type="bad"}]'
    found = series("etkf", networks, "baseline.impact_lead=2", "cycle.count=20")
    good, bad = found["adjoint_impact.good"], found["adjoint_impact.bad"]
    assert np.corrcoef(good + bad, found["forecast_error_change"])[0, 1] > 0.99
    assert good.sum() < 0 < bad.sum()


@pytest.mark.parametrize(
    "settings",
    [
        ("analysis.method=ks", "baseline.lag=2", *FEW),
        ("analysis.method=3dvar-bred", "baseline.nmc_cycles=4", *FEW),
        ("analysis.method=enkf", "inflation.rotate=true"),
    ],
)
def test_a_resumed_run_has_the_same_bits(config, settings):
    assert small_twin.run("cycle", config, settings=settings) == 0
    parts = [*settings, "output.directory=parts"]
    assert small_twin.run("cycle", config, "--until=3", settings=parts) == 0
    assert small_twin.run("cycle", config, settings=parts) == 0
    histories = (config.parent / folder / "history.nc" for folder in ("run", "parts"))
    assert_array_equal(*(read(path, "analysis_rmse") for path in histories))


@pytest.mark.parametrize("method", ["oi", pytest.param("enkf", marks=pytest.mark.slow)])
def test_two_ranks_give_the_same_bits(config, method):
    settings = [f"analysis.method={method}", *(*FEW, "baseline.impact_lead=1") * (method == "oi")]
    assert small_twin.run("cycle", config, settings=settings) == 0
    letkf("cycle", config, *(f"--set={s}" for s in [*settings, "output.directory=two"]), ranks=2)
    for file, name in ("history.nc", "analysis_rmse"), ("cycles/000006/spread.nc", "state"):
        assert_array_equal(*(read(config.parent / run / file, name) for run in ("run", "two")))


def test_tuning_that_a_method_has_no_use_for_is_named(series, notices):
    series("etkf", "localization.horizontal=3", "baseline.steps=2", "inflation.posterior=1.1")
    keys = notices("settings_unused_by_method")[0].values["keys"]
    assert keys == "baseline.steps, localization.horizontal"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (("etkf", "inflation.rtps=0.5"), "inflation.rtps does not apply"),
        (("eakf", "variables.state.min=0"), r"\[variables\] does not apply"),
        (("oi", "quality.background_check=3"), "quality.background_check does not apply"),
        (("4dvar", "cycle.window=centred"), "cycle.window"),
        (("kf", *FEW), "needs a linear model"),
        (("ekf", *GLOBE), "`tangent` and `adjoint`"),
        (("oi", *GLOBE, "model.clock=true"), "changes clock"),
        (("ekf", "model.size=6000", "twin.members=2", "twin.networks.0.count=1"), "6000 x 6000"),
    ],
)
def test_refusals(series, settings, message):
    with pytest.raises(InputError, match=message):
        series(*settings)


def test_a_matrix_for_h_refuses_sums_over_a_period(series, monkeypatch):
    made = Sites.__init__

    def with_periods(self, *arguments):
        made(self, *arguments)
        self.table.extra["period"] = np.full(len(self.table), 21600.0)

    monkeypatch.setattr(Sites, "__init__", with_periods)
    with pytest.raises(InputError, match="means or sums over a period"):
        series("oi", *FEW)


def test_a_stiff_flow_fails_with_its_cure(series):
    with pytest.raises(LetkfError, match=r"Raise baseline\.steps"):
        series("br10", "twin.networks.0.error=0.01", "baseline.steps=10")


def test_analyze_loads_none_of_this():
    code = "import sys, letkf_driver.commands.analyze; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    ours = [
        m for m in loaded if {"baselines", "comparison", "sweep", "reproduce"} & {*m.split(".")}
    ]
    assert sorted(ours) == ["letkf_mpi.baselines", "letkf_mpi.baselines.settings"]
