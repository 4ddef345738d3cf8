"""What a member's files hold, going by their attributes alone."""

from letkf_mpi.ensemble.layout import ModelQuantity
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.conventions import long_name, role, standard_name
from letkf_mpi.stores.files.variables import FileVariable


def quantities(catalog: Catalog, settings: EnsembleFiles, rank: int) -> tuple[ModelQuantity, ...]:
    """Those that are analysed come first. `rank` counts the dimensions of the grid."""

    def layered(variable: FileVariable) -> bool:
        copies = {*settings.copies, *variable.file.profile.copies}
        return sum(n > 1 and d not in copies for d, n in zip(variable.dims, variable.shape)) > rank

    found = []
    for known in catalog.profile.quantities:
        names = tuple(name.strip() for name in known.of.split("+"))
        if len(terms := [v for name in names if (v := catalog.find(name))]) == len(names):
            units = terms[0].text("units")
            found.append(
                ModelQuantity(known.standard_name, names, units, layered(terms[0]), known.offset)
            )
    seen = set()
    for v in catalog.variables():
        placed = len(v.dims) >= rank and v.dims != (v.name,) and role(v) not in ("lon", "lat")
        if v.numeric and placed and v.name not in seen:
            seen.add(v.name)
            found.append(
                ModelQuantity(
                    standard_name(v), (v.name,), v.text("units"), layered(v), long_name=long_name(v)
                )
            )
    return tuple(sorted(found, key=lambda one: set(one.fields).isdisjoint(settings.variables)))
