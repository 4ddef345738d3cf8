"""Single precision and interpolated vertical weights, with the filter's other options."""

import numpy as np
import pytest

from letkf_mpi.analysis.solvers import letkf
from scenes import LOCAL, ensemble, observations, run, stacked

OPTIONS = {
    "plain": {},
    "relaxation": {"inflation": {"multiplicative": 1.2, "rtps": 0.7, "rtpp": 0.3, "rotate": True}},
    "unobserved": {"inflation": {"multiplicative": 1.2, "unobserved": True}},
    "cap": {"localization": {"max_observations": 4}},
    "types": {"localization": {"types": {"u": {"vertical": 0.3, "horizontal_km": 2000}}}},
    "coupling": {"localization": {"variables": {"u": {"t": 0.5, "ps": 0}}}},
    "gaussian": {"localization": {"taper": "gaussian"}},
    "stride": {"analysis": {"weight_stride": 2}},
    "ensrf": {"analysis": {"method": "ensrf"}},
    "rules": {"variables": {"t": {"log": True}, "u": {"max": 10.5}, "ps": {"level": 1000}}},
}


def analysis(background, table, sections, precision="double", vertical="exact"):
    sections = sections | {
        "analysis": sections.get("analysis", {}) | {"precision": precision},
        "localization": LOCAL | sections.get("localization", {}) | {"vertical_weights": vertical},
    }
    result = run(background, table, **sections)
    return np.hstack([stacked(result.analysis, name) for name in ("t", "u", "ps")])


@pytest.mark.parametrize("option", OPTIONS)
def test_on_levels_they_change_nothing_but_rounding(option):
    """With 16 members, some points are solved in each space."""
    level = np.random.default_rng(2).choice([1000.0, 700, 400, 200], 150)
    case = ensemble(k=16), observations(150, level=level), OPTIONS[option]
    plain = analysis(*case)
    assert np.abs(analysis(*case, vertical="interpolated") - plain).max() < 1e-9
    for vertical in "exact", "interpolated":
        assert 1e-9 < np.abs(analysis(*case, "single", vertical) - plain).max() < 5e-5


def test_sharing_the_sums_of_common_layers_changes_nothing_but_rounding(monkeypatch):
    level = np.random.default_rng(2).uniform(200, 1000, 1200)
    level[::2] = 850
    case = ensemble(k=16, moving=True), observations(1200, level=level), OPTIONS["types"]
    shared = analysis(*case)
    monkeypatch.setattr(letkf, "COMMON", 2)
    assert 0 < np.abs(analysis(*case) - shared).max() < 1e-10


def test_between_moving_levels_interpolation_changes_a_little():
    case = ensemble(k=16, moving=True, dtype="f4"), observations(150), {}
    plain, before = analysis(*case), np.hstack([stacked(case[0], n) for n in ("t", "u", "ps")])
    change = np.std(analysis(*case, "single", "interpolated") - plain) / np.std(plain - before)
    assert 1e-3 < change < 0.3
