"""The impacts use the gain of the solve, whatever is done to the members after it."""

import msgspec
import numpy as np
import pytest

from letkf_mpi.extensions.diagnostics.impact import assimilated, impacts, load_forecast
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.parallel.communicator import Communicator
from scenes import ensemble, observations, run, stacked


@pytest.mark.parametrize("method", ["letkf", "ensrf"])
@pytest.mark.parametrize(
    "rules",
    [{"transform": "rank"}, {"log": True}, {"transform": "logit", "max": 12}, {"min": 10}],
    ids=str,
)
def test_the_impacts_add_up_when_the_observed_variable_is_not_linear(rules, method):
    """u is observed and t is verified, at a lead of zero: the sum is then exact."""
    sections = {"localization": {"horizontal_km": np.inf}, "variables": {"u": rules}}
    sections |= {"analysis": {"method": method}, "inflation": {"posterior": 1.1}}
    result = run(ensemble(), observations(12, variable="u"), **sections)
    before, after = (stacked(one, "t").mean(0) - 10 for one in (ensemble(), result.analysis))
    settings = msgspec.convert(sections, FilterSettings)
    forecast = load_forecast(Communicator(), result.analysis, settings)
    mean, gradient = ({"t": forecast.scatter("t", one)} for one in (after + 10, before + after))
    found = impacts(assimilated(result, forecast), forecast, mean, gradient, settings)
    assert found.sum() == pytest.approx((after**2 - before**2).sum(), rel=1e-8)
