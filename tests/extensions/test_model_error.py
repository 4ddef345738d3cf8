"""The hybrid, additive inflation and the trained correction, on the Conveyor's files."""

import netCDF4
import numpy as np
import pytest

from cycles import SIZE, members, read, write_series
from letkf_driver.reproduce.experiments import trained
from letkf_driver.sweep.runs import time_mean

GLOBAL = "cycle.count=1", "localization.horizontal=inf"


@pytest.fixture
def library(conveyor):
    """30 states, as a climatology in b.nc."""
    conveyor.states = np.random.default_rng(3).standard_normal((30, SIZE)).cumsum(axis=1)
    write_series(conveyor.path / "states.nc", conveyor.states)
    return covariance(conveyor)


def covariance(folder, *flags):
    files = "--states", str(folder.path / "states.nc"), "--output", str(folder.path / "b.nc")
    return folder.letkf("covariance", flags=[*files, "--overwrite", *flags])


def analysis(folder, *settings):
    return members(folder.cycle(*GLOBAL, *settings, flags=["--overwrite"]).at(1) / "members", "c")


def test_the_hybrid_mean_is_the_kalman_filters_with_the_blended_covariance(library):
    background = np.roll(library.first, 4, axis=1)
    p = 0.7 * np.cov(background.T) + 0.3 * 0.5**2 * np.cov(library.states.T)
    mean = background.mean(0)
    expected = mean + p[:, 1] / (p[1, 1] + 0.5**2) * (1 - mean[1])
    found = analysis(library, 'hybrid={covariance="b.nc",weight=0.3,scale=0.5}')
    np.testing.assert_allclose(found.mean(0), expected, atol=1e-11)


def test_a_hybrid_weight_of_zero_is_the_plain_filter(library):
    plain = analysis(library)
    assert np.array_equal(analysis(library, 'hybrid={covariance="b.nc",weight=0}'), plain)
    nearly = analysis(library, 'hybrid={covariance="b.nc",weight=1e-12}')
    np.testing.assert_allclose(nearly, plain, atol=1e-9)


@pytest.mark.parametrize("rtps", [0.6, 1.0])
def test_the_hybrid_relaxes_to_the_members_own_spread(library, rtps):
    hybrid = 'hybrid={covariance="b.nc",weight=0.5}'
    before, plain = np.roll(library.first, 4, axis=1), analysis(library, hybrid)
    x = 0.8 * (plain - plain.mean(0)) + 0.2 * (before - before.mean(0))
    expected = plain.mean(0) + 1.1 * x * (1 - rtps + rtps * before.std(0) / x.std(0))
    found = analysis(library, hybrid, f"inflation={{rtpp=0.2,rtps={rtps},posterior=1.1}}")
    np.testing.assert_allclose(found, expected, atol=1e-11)


def test_the_hybrid_relaxes_nothing_out_of_reach(library):
    settings = 'hybrid={covariance="b.nc"}', "localization.horizontal=2"
    found = analysis(library, *settings, "inflation={rtps=0.7,posterior=1.1}")
    assert np.array_equal(found[:, 4:10], np.roll(library.first, 4, axis=1)[:, 4:10])


def test_kinds_of_covariance(library):
    def made(*flags):
        return np.cov(read(covariance(library, *flags).path / "b.nc", "c_sample").T)

    states = library.states
    np.testing.assert_allclose(made("--tendencies"), np.cov(np.diff(states, axis=0).T), atol=1e-12)
    values, vectors = np.linalg.eigh(np.cov(states.T))
    leading = vectors[:, -3:] * values[-3:] @ vectors[:, -3:].T
    np.testing.assert_allclose(made("--modes", "3"), leading, atol=1e-10)
    nmc = np.roll(states[:-1], 8, axis=1) - np.roll(states[1:], 4, axis=1)
    np.testing.assert_allclose(made("--leads", "8h", "4h"), np.cov(nmc.T), atol=1e-12)


def test_additive_inflation_gives_each_member_its_own_sample_and_keeps_the_mean(library):
    settings = "model_error.additive=b.nc", "model_error.scale=0.5", "observations.0.use=monitor"
    added = (analysis(library, *settings) - np.roll(library.first, 4, axis=1)) / 0.5
    np.testing.assert_allclose(added.mean(0), 0, atol=1e-12)
    differences = library.states[:, None] - library.states
    for other in added[1:]:
        misfit = np.abs(differences - (other - added[0])).max(axis=2)
        assert misfit.min() < 1e-12 and misfit.diagonal().min() > 0.1


@pytest.mark.parametrize("term", ["mean", "diurnal", "state"])
def test_each_term_of_a_models_error_is_learnt_and_taken_off(conveyor, term):
    rng, hours = np.random.default_rng(4), 4 * np.arange(60)
    forecasts, (mean, pattern, signal) = rng.normal(size=(60, SIZE)), rng.normal(size=(3, SIZE))
    forecasts = forecasts[:, :1] * signal if term == "state" else forecasts

    def error(state, hour):
        amplitude = {"mean": 0, "diurnal": np.sin(2 * np.pi * hour / 24), "state": state @ signal}
        return mean + amplitude[term] * pattern

    errors = np.array([error(*one) for one in zip(forecasts, hours)])
    flags = [] if term == "mean" else [f"--{term}-modes=1"]
    for name, states in ("forecasts", forecasts), ("references", forecasts - errors):
        write_series(conveyor.path / f"{name}.nc", states)
        flags += [f"--{name}={conveyor.path}/{name}.nc"]
    conveyor.letkf("train", flags=[*flags, f"--output={conveyor.path}/error.nc"])
    found = analysis(conveyor, "model_error.correction=error.nc", "observations.0.use=monitor")
    background = np.roll(conveyor.first, 4, axis=1)
    np.testing.assert_allclose(found, background - error(background.mean(0), 4), atol=1e-9)


def test_correction_and_additive_inflation_beat_multiplicative(lorenz):
    def rmse(*settings):
        biased = "cycle.count=100", "twin.model={bias=4,noise=4}", "localization.horizontal=8"
        return time_mean(trained.measure(lorenz.read(*biased, *settings))["analysis_rmse"], 0.3)

    both = rmse('model_error={correction="made.nc",additive="made.nc"}')
    assert both < 0.8 * rmse("inflation.multiplicative=2.2")


def test_files_of_another_kind_or_a_later_version_are_refused(library, capsys):
    library.cycle("model_error.correction=b.nc", status=2)
    assert "holds no correction. Give a file from `letkf train`" in capsys.readouterr().err
    with netCDF4.Dataset(library.path / "b.nc", "a") as file:
        file.letkf_format_version = 99
    library.cycle("hybrid.covariance=b.nc", flags=["--overwrite"], status=2)
    assert "later version" in capsys.readouterr().err
