"""On real models' grids, the increment is drawn where the observation is."""

import numpy as np
import pytest

from letkf_driver.report.drawing.canvas import BANDS
from letkf_driver.report.products import Products
from letkf_driver.report.writing import write_report
from real_grids import CASES, analyze_here, prepare
from report.pages import Page

QUICK = ("roms", "fesom")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)
def test_the_increment_lies_at_the_observation(shared, tmp_path, name):
    made = prepare(shared, name, tmp_path)
    analyze_here(tmp_path / "letkf.toml")
    image = Page(write_report(tmp_path / "analysis")).shown("Increment of the mean")

    column, canvas = CASES[name].index[-made.lon.ndim :], Products(tmp_path / "analysis").canvas()
    across = (made.lon[column] - canvas.x.start) % 360 / (canvas.x.end - canvas.x.start)
    up = (made.lat[column] - canvas.y.start) / (canvas.y.end - canvas.y.start)
    zero = BANDS // 2
    assert abs(image[int(up * image.shape[0]), int(across * image.shape[1])] - zero) > 2
    assert np.nanmedian(image) == zero
    if made.land.any():
        assert np.isnan(image).mean() > 0.1
