"""The connectivity of meshes: as the UGRID conventions describe it, or as a profile names it."""

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.variables import FileVariable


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
