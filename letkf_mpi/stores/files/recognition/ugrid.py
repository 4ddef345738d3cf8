"""Meshes as the UGRID conventions describe them."""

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
