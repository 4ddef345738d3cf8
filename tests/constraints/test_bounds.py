"""Bounds hold wherever a member is changed."""

import sys
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest

from cycles import Folder
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.limits import Limits

ICE = """\
model = { name = "drifting:Drift" }
ensemble = { files = "m?.nc", variables = ["ice"], copies = ["ncat"] }
cycle = { start = 2020-01-01T00:00:00, interval = "2h", count = 2 }
observations = [{ file = "obs.csv", columns = { time = "" } }]
localization = { horizontal = 0.9 }
variables.ice = { min = 0, max = 1, max_sum = 1 }
output = { directory = "run" }
"""

HANDED = []


class Drift:
    """Moves the ice one cell an hour, which keeps every bound."""

    def step(self, state, time, seconds, rng):
        HANDED.append(state["ice"])
        return {"ice": np.roll(state["ice"], round(seconds / 3600), axis=-1)}


@pytest.mark.parametrize(
    "settings",
    [
        ("cycle.incremental=2h", "cycle.incremental_parts=2"),
        ("iteration.method=running-in-place", "iteration.noise=1"),
    ],
)
def test_the_model_is_handed_no_more_than_full_cover(tmp_path, monkeypatch, settings):
    monkeypatch.setitem(sys.modules, "drifting", SimpleNamespace(Drift=Drift))
    rng = np.random.default_rng(0)
    for member in range(6):
        with netCDF4.Dataset(tmp_path / f"m{member}.nc", "w") as file:
            file.createDimension("ncat", 2)
            file.createVariable("x", "f8", file.createDimension("x", 16))[:] = np.arange(16)
            cover = np.minimum(np.tile([0.4, 0.98], 8) + 0.1 * rng.normal(size=16), 1)
            file.createVariable("ice", "f8", ("ncat", "x"))[:] = [cover / 2, cover / 2]
    rows = "".join(f"ice,{x},0.9,0.05\n" for x in range(16))
    (tmp_path / "obs.csv").write_text("variable,x,value,error\n" + rows)
    HANDED.clear()
    Folder(tmp_path, ICE).cycle(*settings)
    assert len(HANDED) > 12
    assert np.min(HANDED) >= 0
    assert np.sum(HANDED, axis=1).max() <= 1


def test_a_value_that_has_not_changed_is_the_models_own():
    field = Field("q", None, None, 2, np.dtype("f4"), copies=2)
    before = np.array([[1, 1], [-1, 1], [3, 3], [3, 0], [np.nan, np.nan]], "f4")
    values = np.array([[-1, 2], [-1, 2], [3, 3], [3, 3], [np.nan, np.nan]], "f4")
    moved = Constraints({"q": field}, {"q": Limits(min=0, max_sum=4)}).apply(
        {"q": values}, lambda _: before
    )
    np.testing.assert_allclose(values, [[0, 2], [-1, 2], [3, 3], [2, 2], [np.nan] * 2], rtol=1e-6)
    assert moved == {"q": 3}
