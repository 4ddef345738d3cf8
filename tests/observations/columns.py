"""Models that are one column everywhere, so that what H should give can be worked out by hand."""

from dataclasses import replace

import numpy as np

from letkf_mpi.ensemble.layout import Field, Layout, ModelQuantity
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.kernels.columns import ColumnValues
from letkf_mpi.observations.operators.members import MemberFields
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.settings import Files
from observations.toy import GRID

P = np.array([1000.0, 850, 700, 500, 200])
PRESSURE = Vertical("level", "hPa", P, 100.0, down=True)


class Model:
    """Each variable is (standard name, units, value or profile[, offset]). The first is analysed,
    and the others are opened only when they are asked for."""

    def __init__(self, vertical=PRESSURE, **variables):
        self.values, self.fields, quantities = {}, {}, []
        for name, (meaning, units, values, *offset) in variables.items():
            levels = np.size(values)
            self.values[name] = np.tile(np.reshape(values, (-1, 1)).astype(float), GRID.x.size)
            own = vertical if np.ndim(values) else None
            self.fields[name] = Field(name, GRID, own, levels, np.dtype(float), units)
            quantities.append(ModelQuantity(meaning, (name,), units, bool(own), *offset))
        first = next(iter(variables))
        self.layout = Layout({first: self.fields[first]}, (first,), quantities=tuple(quantities))

    def h(self, variable, settings=None, hx=None, **columns):
        """H at rows with these columns. Their table and operator are kept."""
        count = max(np.size(column) for column in (variable, *columns.values()))
        rows = {"variable": variable, "lon": 1.0, "lat": 41.0, "error": 1.0}
        rows |= {"value": np.full(count, 0.5)} | columns | ({} if hx is None else {"hx": hx})
        settings = ObservationSet(Files(()), **settings or {})
        size = None if hx is None else hx.shape[1]
        files = ObservationFiles([settings], members=range(size or 0), size=size, frames={0: rows})
        while names := files.fields.missing(self.layout):
            more = {name: self.fields[name] for name in names if name in self.fields}
            self.layout = replace(self.layout, fields=self.layout.fields | more)
        self.table = files.to_table(self.layout)
        self.operator = Operator(self.table, self.layout)
        return applied(self.operator, self.layout, self.values)


def applied(operator, layout, values):
    """H of one member. Several at once, with ghost columns, must get what each would alone."""
    found, rng = operator(values.__getitem__), np.random.default_rng(0)
    if not any(one.vertical and callable(one.vertical.levels) for one in layout.fields.values()):
        members = {n: v * rng.normal(1, 1e-3, (3, *v.shape)) for n, v in values.items()}

        def together(name):
            return ColumnValues(*np.split(members[name].swapaxes(1, 2), [2], axis=1))

        singly = [operator({n: v[k] for n, v in members.items()}.__getitem__) for k in range(3)]
        np.testing.assert_array_equal(operator.of(MemberFields(together, 3)), singly)
    return found
