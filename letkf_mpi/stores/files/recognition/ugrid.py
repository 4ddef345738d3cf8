"""The connectivity of meshes: as the UGRID conventions describe it, or as a profile names it."""

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.grid.space import Space
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.variables import FileVariable

_BATCH = 2**14


def topology(catalog: Catalog, field: FileVariable) -> FileVariable | None:
    """The mesh that a field names, or else the only one there is."""
    meshes = [v for v in catalog.variables(field.file) if v.text("cf_role") == "mesh_topology"]
    named = [mesh for mesh in meshes if mesh.name == field.text("mesh")]
    return next(iter(named or (meshes if len(meshes) == 1 else [])), None)


def connectivity(
    catalog: Catalog, mesh: FileVariable, location: str, nodes: int
) -> np.ndarray | None:
    """The nodes of each face or edge, counted from 0 and padded with -1."""
    table = catalog.find(mesh.text(f"{location}_node_connectivity"), mesh.file)
    if table is None or len(table.dims) != 2:
        return None
    index = table.numbers() - float(table.attributes.get("start_index", 0))
    if mesh.text(f"{location}_dimension") == table.dims[1]:
        index = index.T
    index = np.where(index >= 0, index, -1).astype(np.int64)
    if index.max() >= nodes:
        raise InputError(f"{table} names nodes beyond the mesh's {nodes}; check its start_index")
    return index


def triangles(table: FileVariable, points: int) -> np.ndarray | None:
    """From a (triangle, 3) table that counts from 1; None if it is not of these points.

    At the mesh's edge, a corner that is lacking is 0, or one more than there are points.
    """
    if table.shape[1:] != (3,):
        return None
    index = table.raw().astype(np.int32) - 1
    whole = index[((index >= 0) & (index != points)).all(axis=1)]
    return whole if len(whole) and whole.max() < points and 2 * len(whole) > points else None


def polygons(table: FileVariable, x: np.ndarray, y: np.ndarray, space: Space) -> np.ndarray | None:
    """From a (corner, polygon) table that counts from 1, as ICON's of the cells about each vertex;
    None if it is not of these points. Corners may be in any order, lacking or repeated."""
    if len(table.shape) != 2 or not 3 < table.shape[0] < table.shape[1]:
        return None
    index = np.sort(np.maximum(table.raw().T.astype(np.int32) - 1, -1))
    if index.max() != x.size - 1:
        return None
    index[:, 1:][index[:, 1:] == index[:, :-1]] = -1
    index = np.sort(index[(index >= 0).sum(axis=1) >= 3])[:, ::-1].copy()
    for some in np.split(index, range(_BATCH, len(index), _BATCH)):
        known = some >= 0
        corners = space.embed(x[some.ravel()], y[some.ravel()]).reshape(*some.shape, 3)
        centre = corners.mean(axis=1, where=known[..., None], keepdims=True)
        spokes = corners - centre
        across = np.cross(centre / np.linalg.norm(centre, axis=2, keepdims=True), spokes[:, :1])
        angle = np.arctan2((spokes * across).sum(axis=2), (spokes * spokes[:, :1]).sum(axis=2))
        some[:] = np.take_along_axis(some, np.argsort(np.where(known, angle, np.inf)), axis=1)
    return index
