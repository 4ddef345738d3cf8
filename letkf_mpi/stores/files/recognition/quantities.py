"""What a member's files hold, going by their attributes alone."""

import numpy as np

from letkf_mpi.cf.quantities import time_method
from letkf_mpi.cf.units import seconds_in
from letkf_mpi.ensemble.layout import ModelQuantity
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.conventions import long_name, role, standard_name
from letkf_mpi.stores.files.variables import FileVariable
from letkf_mpi.stores.formats.views import TILE


def quantities(catalog: Catalog, settings: EnsembleFiles, rank: int) -> tuple[ModelQuantity, ...]:
    """Those that are analysed come first. `rank` counts the dimensions of the grid."""

    def layered(variable: FileVariable) -> bool:
        copies = {*settings.copies, *variable.file.profile.copies}
        return sum(n > 1 and d not in copies for d, n in zip(variable.dims, variable.shape)) > rank

    def described(variable: FileVariable) -> ModelQuantity:
        methods = variable.text("cell_methods")
        edges = variable.text("location") == "edge" or any(
            "edge" in d.lower() for d in variable.dims
        )
        return ModelQuantity(
            standard_name(variable),
            (variable.name,),
            variable.text("units"),
            layered(variable),
            long_name=long_name(variable),
            cell_methods=methods,
            span=_span(catalog, variable) if time_method(methods) in ("mean", "sum") else None,
            sums=settings.sums.get(variable.name, ""),
            on_edges=TILE in variable.dims or (rank == 1 and edges),
        )

    found = []
    for known in catalog.profile.quantities:
        names = tuple(name.strip() for name in known.of.split("+"))
        if len(terms := [v for name in names if (v := catalog.find(name))]) == len(names):
            summed = {"standard_name": known.standard_name, "fields": names, "offset": known.offset}
            found.append(described(terms[0])._replace(**summed))  # type: ignore[arg-type]
    seen = set()
    for v in catalog.variables():
        placed = len(v.dims) >= rank and v.dims != (v.name,) and role(v) not in ("lon", "lat")
        if v.numeric and placed and v.name not in seen:
            seen.add(v.name)
            found.append(described(v))
    return tuple(sorted(found, key=lambda one: set(one.fields).isdisjoint(settings.variables)))


def _span(catalog: Catalog, variable: FileVariable) -> tuple[float, float] | None:
    """The bounds of its time, in seconds from that time."""
    if variable.file not in catalog.clocks:
        return None
    time = catalog.clocks[variable.file][0].variable
    bounds, step = (
        variable.file.find(time.text("bounds")),
        seconds_in(time.text("units").split(" ")[0]),
    )
    if not (bounds and step and bounds.numeric and time.numeric) or bounds.shape != (2,):
        return None
    first, last = np.sort(step * (bounds.numbers() - time.numbers())).round(3).tolist()
    return (first, last) if first < last else None
