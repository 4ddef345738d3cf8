"""Unstructured meshes."""

from functools import cached_property

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid, Stencil
from letkf_mpi.grid.cells import Cells
from letkf_mpi.grid.space import Space

# A triangle this many times longer than the spacing of its corners spans land, or a gap.
_TOO_LONG = 3.0


class Mesh(Grid):
    """Points, joined by `faces` or else by their Delaunay triangles.

    `faces` is (face, corner), in order round each face and padded with -1.
    """

    def __init__(
        self, x: np.ndarray, y: np.ndarray, space: Space, faces: np.ndarray | None = None
    ) -> None:
        self.space, self.shape, self.faces = space, x.shape, faces
        self.x, self.y = np.asarray(x, float).ravel(), np.asarray(y, float).ravel()

    def stencil(self, x: np.ndarray, y: np.ndarray) -> Stencil:
        return self._cells.stencil(x, y)

    @cached_property
    def _cells(self) -> Cells:
        faces = self._triangles() if self.faces is None else self.faces
        quadrilateral = (faces >= 0).sum(axis=1) == 4
        others = faces[~quadrilateral]
        fans = [others[:, [0, k - 1, k, k]] for k in range(2, faces.shape[1])]
        corners = np.concatenate([faces[quadrilateral, :4].reshape(-1, 4), *fans])
        return Cells(self, corners[(corners >= 0).all(axis=1)])

    def _triangles(self) -> np.ndarray:
        from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

        known = np.flatnonzero(np.isfinite(self.x + self.y))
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
        joined = "Delaunay triangles" if self.faces is None else f"{len(self.faces)} faces"
        return f"mesh of {self.x.size} points, joined by {joined}"
