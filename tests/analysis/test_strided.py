"""Interpolated weights beside a coast, and at ghost cells."""

import numpy as np
import pytest

from letkf_mpi.analysis.solvers.strided import Coarse
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.grid.rectilinear import Rectilinear
from letkf_mpi.grid.space import Space
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.stores.arrays import ArrayStore
from scenes import run, stacked

DEPTHS = np.array([0.0, 30, 1000])


def sea(dry):
    """On 7 by 7 columns, with a depth that is missing where the temperature is."""
    rng, grid = np.random.default_rng(0), Rectilinear(np.arange(7.0), np.arange(7.0), Space(False))
    vertical = Vertical("depth", "m", lambda read: read("depth").astype(float), down=True)
    fields = {name: Field(name, grid, vertical, 3, np.dtype(float)) for name in ("t", "depth")}
    depth = np.where(dry.reshape(3, -1), np.nan, DEPTHS[:, None])
    members = {m: {"t": rng.normal(size=(3, 49)) + 0 * depth, "depth": depth} for m in range(6)}
    return ArrayStore(Layout(fields, ("t",)), 6, members, 0.0)


@pytest.mark.parametrize(
    "land", [np.s_[:, :, 0], np.s_[:, ::3, ::3], np.s_[2:, :, 3], np.s_[1:, 3, 3]], ids=str
)
def test_a_node_with_no_depth_does_not_undo_vertical_localization(land):
    dry = np.zeros((3, 7, 7), bool)
    dry[land] = True
    background, table = (
        sea(dry),
        ObservationTable.of("t", x=[1.5], y=[1.5], level=[0], value=[3], error=0.3),
    )

    def analysis(stride):
        sections = {"localization": {"horizontal": 9, "vertical": 50}}
        result = run(background, table, analysis={"weight_stride": stride}, **sections)
        return stacked(result.analysis, "t").reshape(6, 3, 7, 7)

    before, plain, strided = stacked(background, "t").reshape(6, 3, 7, 7), analysis(1), analysis(3)
    np.testing.assert_array_equal(strided[:, 2], before[:, 2])
    assert np.array_equal(np.isnan(strided[0]), dry)
    assert np.nanmin(np.abs(strided - before)[:, :2].max(axis=0)) > 0
    for level in 0, 1:  # between dry nodes a column has its own solve; elsewhere, interpolation
        same = np.array_equal(strided[:, level, 1, 2], plain[:, level, 1, 2])
        assert same == dry[level, :4:3, :4:3].any()


def test_a_ghost_cell_has_the_nodes_of_its_original():
    grid = Rectilinear(np.arange(8.0), np.arange(2.0), Space(False))
    grid.originals = np.array([6, 1, 2, 3, 4, 5, 6, 1, 14, 9, 10, 11, 12, 13, 14, 9])
    ghosts, originals = (Coarse.of(grid, np.array(some), 3) for some in ([7, 8], [1, 14]))
    assert np.array_equal(ghosts.nodes[ghosts.corners], originals.nodes[originals.corners])
    assert np.array_equal(ghosts.shares, originals.shares)


def test_levels_that_follow_a_steep_floor_keep_their_localization():
    """The last level lies at 20 m on the shelf, in reach of the surface, and at 1000 m off it."""
    background = sea(np.zeros((3, 7, 7), bool))
    for fields in background.members.values():
        fields["depth"] = np.where(np.arange(49) % 7, 1, 0.02) * fields["depth"]
    table = ObservationTable.of("t", x=[1.5], y=[1.5], level=[0], value=[3], error=0.3)

    def analysis(stride):
        sections = {"localization": {"horizontal": 9, "vertical": 50}}
        result = run(background, table, analysis={"weight_stride": stride}, **sections)
        return stacked(result.analysis, "t").reshape(6, 3, 7, 7)

    before, plain, strided = stacked(background, "t").reshape(6, 3, 7, 7), analysis(1), analysis(3)
    np.testing.assert_array_equal(strided[:, 2, :, 1:], before[:, 2, :, 1:])
    np.testing.assert_allclose(strided[:, 1:, :, 1:3], plain[:, 1:, :, 1:3], atol=1e-12)
    assert not np.allclose(strided[:, 0, :, 1:3], plain[:, 0, :, 1:3])  # flat, so interpolated
