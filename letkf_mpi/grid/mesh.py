"""Unstructured meshes."""

from functools import cached_property
from typing import Any

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid, Stencil, Team
from letkf_mpi.grid.cells import Cells
from letkf_mpi.grid.space import Space
from letkf_mpi.kernels import tree

# A triangle this many times longer than the spacing of its corners spans land, or a gap.
_TOO_LONG = 3.0
# For each point. The peak of making the cells was measured; what is kept of it, only counted.
_DELAUNAY_BYTES, _FACES_BYTES, _KEPT_BYTES = 640, 270, 60


class Mesh(Grid):
    """Points, joined by `faces` or else by their Delaunay triangles.

    `faces` is (face, corner), in order round each face and padded with -1. Without them, points
    that coincide are seen as their mean, weighted by `shares`.
    """

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        space: Space,
        faces: np.ndarray | None = None,
        shares: np.ndarray | None = None,
    ) -> None:
        self.space, self.shape, self.faces, self.shares = space, x.shape, faces, shares
        self.x, self.y = np.asarray(x, float).ravel(), np.asarray(y, float).ravel()

    @property
    def nbytes(self) -> int:
        return self.x.size * _KEPT_BYTES

    @property
    def building_bytes(self) -> int:
        return self.x.size * (_DELAUNAY_BYTES if self.faces is None else _FACES_BYTES)

    def prepare(self, team: Team) -> None:
        self._corners = team.made_once(lambda: self._corners)
        self.__dict__.pop("_cells", None)
        self._cells.prepare(team)

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        stencil = self._cells.stencil(x, y)
        return self._shared_out(stencil) if self.coincident else stencil

    @cached_property
    def _first(self) -> np.ndarray:
        """For each point, the first that has its position."""
        _, first, which = np.unique(
            self.x + 1j * self.y, return_index=True, return_inverse=True, equal_nan=False
        )
        return first[which]

    @cached_property
    def coincident(self) -> int:
        """How many points of a list lie where an earlier one does."""
        if self.faces is not None or len(self.shape) > 1:
            return 0
        return int(np.count_nonzero(self._first != np.arange(self.x.size)))

    def _shared_out(self, stencil: Stencil) -> Stencil:
        from scipy.sparse import csr_array

        size, first = self.x.size, self._first
        shares = np.ones(size) if self.shares is None else np.fmax(self.shares, 0)
        shares = np.where(np.bincount(first, shares, size)[first] > 0, shares, 1)
        shares = shares / np.bincount(first, shares, size)[first]
        places = csr_array(stencil[::-1], shape=(len(stencil.start) - 1, size))
        points = places @ csr_array((shares, (first, np.arange(size))), shape=(size, size))
        points.eliminate_zeros()
        points.sort_indices()
        return Stencil(points.indptr.astype(np.int64), points.indices.astype(np.int64), points.data)

    def nearest_two(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(2, n) points: for the edge of a cell, those on either side."""
        places = np.nan_to_num(self.space.embed(x, y))
        known, search = self._tree
        return known[search.query(places, 2)[1].reshape(-1, 2).T]

    def spacing_near(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For each position, from the nearest point to the third nearest neighbour of that."""
        if not len(x):
            return np.empty(0)
        _, tree = self._tree
        nearest = tree.data[tree.query(self.space.embed(x, y))[1]]
        return tree.query(nearest, [min(4, tree.n)])[0][:, 0]

    @cached_property
    def _tree(self) -> tuple[np.ndarray, Any]:
        from scipy.spatial import KDTree

        known = np.flatnonzero(np.isfinite(self.x + self.y))
        return known, KDTree(self.space.embed(self.x[known], self.y[known]), balanced_tree=False)

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self, len(self._corners), self._corners.__getitem__)

    @cached_property
    def _corners(self) -> np.ndarray:
        """(cell, 4), with neighbouring cells together."""
        faces = self._triangles() if self.faces is None else self.faces
        quadrilateral = (faces >= 0).sum(axis=1) == 4
        others = faces[~quadrilateral]
        fans = [others[:, [0, k - 1, k, k]] for k in range(2, faces.shape[1])]
        corners = np.concatenate([faces[quadrilateral, :4].reshape(-1, 4), *fans])
        corners = corners[(corners >= 0).all(axis=1)]
        place = np.argsort(tree.bisection_order(self.space.embed(self.x, self.y)))
        return corners[np.argsort(place[corners[:, 0]], kind="stable")].astype(np.int32)

    def _triangles(self) -> np.ndarray:
        from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

        known = np.flatnonzero(np.isfinite(self.x + self.y))
        known = known[self._first[known] == known] if self.coincident else known
        nodes = self.space.embed(self.x[known], self.y[known])
        try:
            if self.space.spherical:
                hull = ConvexHull(nodes)
                triangles = hull.simplices[hull.equations[:, 3] < 0]  # not a region's underside
            else:
                triangles = Delaunay(nodes[:, :2] - nodes[:, :2].mean(axis=0)).simplices
        except QhullError:
            raise InputError(
                f"the {len(known)} points of the mesh are too few, or lie on one line, so "
                "nothing can be interpolated between them; supply `hx` with the observations"
            ) from None
        sides = np.linalg.norm(nodes[triangles] - nodes[np.roll(triangles, 1, axis=1)], axis=2)
        sixth_nearest = KDTree(nodes).query(nodes, [min(7, len(nodes))])[0][:, 0]
        spacing = np.maximum(sixth_nearest[triangles].max(axis=1), np.median(sides))
        return known[triangles[sides.max(axis=1) <= _TOO_LONG * spacing]]

    def __str__(self) -> str:
        if len(self.shape) == 3:
            return "{0} tiles of {2} x {1}, joined by Delaunay triangles".format(*self.shape)
        joined = "Delaunay triangles" if self.faces is None else f"{len(self.faces)} faces"
        return f"mesh of {self.x.size} points, joined by {joined}"
