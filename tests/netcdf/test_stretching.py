"""The stretched vertical coordinates, at points where every term counts."""

from functools import partial

import numpy as np
import pytest

from netcdf.samples import AXES, noise, state


def heights(folder, name, terms, levels, **variables):
    lev = {"lev": ("lev", levels, {"standard_name": name, "formula_terms": terms})}
    ensemble = state(folder, AXES | {"t": ("lev lat lon", noise(0, 2, 3, 4))} | lev | variables)
    return ensemble.layout.fields["t"].vertical.levels(partial(ensemble.read, 0))


@pytest.mark.parametrize("b", [0.0, 0.3, 1.0])
def test_ocean_s_coordinate(tmp_path, b):
    """With a = ln 16, the hyperbolic functions at s = -3/4 and -1/4 are plain fractions."""
    depth = np.linspace(100, 1200, 12)
    s, surface, bottom = np.array([[-0.75, -0.25], [-42 / 85, -8 / 85], [-0.84, -0.16]])[..., None]
    found = heights(
        tmp_path,
        "ocean_s_coordinate",
        "s: lev eta: eta depth: h a: a b: b depth_c: hc",
        s.ravel(),
        eta=("lat lon", np.full((3, 4), 2.0)),
        h=("lat lon", depth.reshape(3, 4), {"units": "m"}),
        a=("", np.log(16)),
        b=("", b),
        hc=("", 20.0),
    )
    stretching = (1 - b) * surface + b * bottom
    np.testing.assert_allclose(found, [[-14.5], [-3.5]] + (depth - 20) * stretching)


def test_sleve_lets_small_hills_fade_faster_than_large_ones(tmp_path):
    large, small = np.full((3, 4), 1000.0), np.tile([0.0, 200, -200, 0], (3, 1))
    found = heights(
        tmp_path,
        "atmosphere_sleve_coordinate",
        "a: lev b1: b1 b2: b2 ztop: top zsurf1: large zsurf2: small",
        [0.01, 0.25],
        b1=("lev", [0.9, 0.5]),
        b2=("lev", [0.7, 0.1]),
        top=("", 20000.0, {"units": "m"}),
        large=("lat lon", large, {"units": "m"}),
        small=("lat lon", small, {"units": "m"}),
    )
    np.testing.assert_allclose(found[:, :3], [[1100, 1240, 960], [5500, 5520, 5480]])
