"""A solver in plain NumPy behind the interface, and the check of which options go together."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from letkf_mpi.analysis import features
from letkf_mpi.analysis.settings import SOLVERS
from letkf_mpi.analysis.solvers.interface import PointSolver
from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.extensions.settings import FilterSettings
from scenes import LOCAL, ensemble, observations, run, stacked


class Etkf(PointSolver):
    def solve(self, X, Y, d, precision):
        k = len(X)
        eigenvalues, Q = np.linalg.eigh((k - 1) * np.eye(k) + (Y * precision) @ Y.T)
        w = (Q / eigenvalues) @ Q.T @ (Y * precision) @ d
        return ((Q * np.sqrt((k - 1) / eigenvalues)) @ Q.T + w) @ X


class Broken(PointSolver):
    def solve(self, X, Y, d, precision):
        return X * np.nan


@pytest.fixture(autouse=True)
def installed(monkeypatch):
    added = {"numpy": f"{__name__}:Etkf", "broken": f"{__name__}:Broken"}
    monkeypatch.setitem(SOLVERS.__dict__, "installed", added)


@pytest.mark.parametrize(
    "sections",
    [
        {
            "inflation": {
                "multiplicative": 9,
                "fade": True,
                "rtpp": 0.2,
                "rtps": 0.4,
                "posterior": 1.1,
            }
        },
        {"localization": LOCAL | {"max_observations": 3, "variables": {"u": {"t": 0.5}}}},
        {"inflation": {"multiplicative": 2, "unobserved": True, "adaptive": "local"}},
    ],
)
def test_a_numpy_etkf_gives_the_compiled_letkfs_analysis(sections):
    background, table = ensemble(moving=True), observations(20)
    for member in background.members.values():
        member["t"][2:, :5] = np.nan
    ours, theirs = (
        run(background, table, analysis={"method": name}, **sections) for name in ("letkf", "numpy")
    )
    for name in "t", "ps":
        expected = stacked(ours.analysis, name)
        np.testing.assert_allclose(stacked(theirs.analysis, name), expected, atol=1e-10)


def test_a_solver_that_returns_nan_is_named():
    with pytest.raises(LetkfError, match=r"Broken\.solve must return finite values"):
        run(ensemble(), observations(), analysis={"method": "broken"})


def test_an_option_that_needs_what_a_solver_lacks_is_refused():
    sections = {"analysis": {"method": "numpy"}, "diagnostics": {"weights": True}}
    with pytest.raises(msgspec.ValidationError, match=r'diagnostics\.weights .* = "numpy"'):
        msgspec.convert(sections, FilterSettings)


def test_supplied_h_is_refused_before_a_member_is_read():
    unreadable = replace(ensemble(), members={})
    table = observations(3, hx=np.ones((7, 3)))
    with pytest.raises(InputError, match="does not go with observations that bring their own"):
        run(unreadable, table, analysis={"method": "getkf"})


def test_every_feature_decides_some_pair():
    from letkf_driver.cycling.settings import ExternalConfig
    from letkf_driver.tuning.run import TUNE

    methods = [features.of_solver(name, SOLVERS[name].provides) for name in SOLVERS.built_in]
    inputs = features.SUPPLIED_H, features.PARAMETER, features.COMPARISON_METHOD, TUNE
    found = list(features.conflicts([*ExternalConfig.options(), *methods, *inputs]))
    assert {feature for _, feature, _ in found} == set(features.Feature)
    assert not any(one is other for one, _, other in found)
