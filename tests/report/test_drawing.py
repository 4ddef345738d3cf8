import re

import numpy as np
import pytest

from letkf_driver.report import fields
from letkf_driver.report.drawing.canvas import BANDS, PIXELS, Canvas, paint
from letkf_driver.report.drawing.coasts import SIDE, coast_path
from letkf_driver.report.drawing.plots import Line, curves
from letkf_driver.report.drawing.scales import Scale, number
from letkf_mpi.grid.curvilinear import Curvilinear
from letkf_mpi.grid.mesh import Mesh
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from report.pages import bands

SPHERE = Space(spherical=True)
LON, LAT = (np.arange(170.0, 201, 2) + 180) % 360 - 180, np.arange(30.0, 9, -2)
X, Y = np.meshgrid(LON, LAT)


def canvas_of(grid):
    return Canvas(grid, "", np.ones(grid.x.size, bool))


@pytest.mark.parametrize(
    "grid",
    [Rectilinear(LON, LAT, SPHERE), Curvilinear(X, Y, SPHERE), Mesh(X.ravel(), Y.ravel(), SPHERE)],
    ids=str,
)
def test_a_plane_across_the_date_line_is_drawn_in_place(grid):
    canvas = canvas_of(grid)
    assert (canvas.x.start, canvas.x.end, canvas.y.start, canvas.y.end) == (170, 200, 10, 30)
    pixels = canvas.field(grid.x % 360 + 3 * grid.y)
    up, across = ((np.arange(n) + 0.5) / n for n in pixels.shape)
    expected = 170 + 30 * across + 3 * (10 + 20 * up[:, None])
    assert np.isfinite(pixels).mean() > 0.95
    assert np.nanmax(np.abs(pixels - expected)) < 1e-6


def test_boxes_count_and_average_and_leave_out_what_is_off_the_map():
    canvas = canvas_of(Rectilinear(LON, LAT, SPHERE))
    x, y = np.array([-160.0, 200, 170, 0, np.nan]), np.array([30.0, 30, 10, 20, 20])
    counts, means = canvas.boxes(x, y), canvas.boxes(x, y, np.array([1.0, 2, 7, 9, 9]))
    assert (counts[-1, -1], counts[0, 0], np.nansum(counts)) == (2, 1, 3)
    assert (means[-1, -1], means[0, 0]) == (1.5, 7)


def test_points_that_cannot_be_joined_are_still_drawn():
    line = np.arange(3.0)
    pixels = canvas_of(Mesh(line, line, Space(spherical=False))).field(line)
    assert pixels[np.isfinite(pixels)].tolist() == [0, 1, 2]


def test_zero_is_white_and_north_is_up():
    image = paint(np.array([[-2.0, 0], [np.nan, 2]]), "signed", "K")
    np.testing.assert_array_equal(bands(image.png), [[0, BANDS // 2], [np.nan, BANDS - 1]])
    assert (image.bar.start, image.bar.end, image.remark) == (-2, 2, "range −2 to 2")
    assert min(bytes.fromhex(image.colours[BANDS // 2][1:])) > 240


@pytest.mark.parametrize("kind", ["signed", "size", "value", "count"])
@pytest.mark.parametrize("value", [0.0, 1.0, 1e-30, 3e38, np.nan])
def test_a_flat_field_has_a_colour_bar(kind, value):
    assert paint(np.full((2, 2), value), kind, "").bar.ticks()


def test_the_most_maps_of_pure_noise_fit_in_the_page():
    noise = np.random.default_rng(0).random((PIXELS // 400, 400))
    assert len(paint(noise, "value", "").png) * fields.MOST_MAPS < 8e6


def test_a_long_series_is_averaged():
    values = np.tile([0.0, 1, np.nan, 2], 400)
    plot = curves("", Scale(0, 1600), np.arange(1600), [Line("", values, "")], Scale(0, 4))
    assert {point.split()[1] for point in plot.strokes[0].path.split("L")} == {"75.0"}
    assert plot.note == "Each point is a mean of 4."


def test_numbers():
    values = 1234567, 2e6, -2.5e-5, 0.12345, 1e10, -0.0, 1234.5, np.nan
    texts = "1,234,567", "2e6", "−2.5e−5", "0.123", "1e10", "0", "1230", "–"
    assert tuple(map(number, values)) == texts


@pytest.mark.parametrize("west", [-26, 334])
def test_iceland_is_drawn_in_place(west):
    """Its mainland spans 24.5 to 13.5 degrees west, and 63.4 to 66.5 north."""
    (path,) = coast_path(Scale(west, west + 14), Scale(63, 67)).split("M")[1:]
    x, y = np.array(re.findall(r"-?\d+", path), int).reshape(-1, 2).cumsum(axis=0).T / SIDE
    bounds = -26 + 14 * x.min(), -26 + 14 * x.max(), 67 - 4 * y.max(), 67 - 4 * y.min()
    assert bounds == pytest.approx((-24.5, -13.5, 63.4, 66.5), abs=0.1)


def test_no_coast_crosses_the_world_where_it_is_cut():
    for west in -180, 0:
        path = coast_path(Scale(west, west + 360), Scale(-90, 90))
        steps = [int(n) for line in re.findall("l([^M]*)", path) for n in re.findall(r"\d+", line)]
        assert max(steps) < SIDE / 20 and len(path) < 200_000
