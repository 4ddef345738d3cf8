"""One of each thing that another package can add to letkf-mpi."""

import json
from pathlib import Path

import numpy as np

from letkf_mpi.plugins import Array, Dataset, Labels, PointSolver, RawColumns, find_roles

POND = Path(__file__).with_name("pond.toml")


class DEnKF(PointSolver):
    """The deterministic EnKF of Sakov and Oke (2008): perturbations take half of the gain."""

    def solve(self, X, Y, d, precision):
        k = len(X)
        gain = np.linalg.solve((k - 1) * np.eye(k) + (Y * precision) @ Y.T, Y * precision)
        return X + (gain @ d) @ X - 0.5 * (gain @ Y.T) @ X


class JsonReader:
    """Observations as {"reports": [{"variable": ..., "lon": ..., ...}, ...]}."""

    def recognises(self, path, head):
        return head.startswith(b'{"reports"')

    def read(self, path, request):
        reports, columns = json.loads(path.read_text())["reports"], {}
        for name, first in reports[0].items():
            cells = [report[name] for report in reports]
            columns[name] = Labels.of(cells) if isinstance(first, str) else np.array(cells, float)
        return RawColumns(str(path), columns, find_roles(columns, request.settings.columns))


JSON_READER = JsonReader()


class JsonMember(Dataset):
    """A member as {"arrays": {name: [dimensions, values, attributes], ...}}."""

    @classmethod
    def recognises(cls, path, start):
        return start.startswith(b'{"arrays"')

    @classmethod
    def open(cls, path, writable):
        arrays = json.loads(path.read_text())["arrays"].items()
        return cls({name: Array(d, np.array(v, float), a) for name, (d, v, a) in arrays})

    def save(self, path):
        arrays = {
            n: [a.dimensions, a.values.tolist(), a.attributes] for n, a in self.arrays.items()
        }
        path.write_text(json.dumps({"arrays": arrays}))


def emission(columns):
    """The Stefan-Boltzmann law."""
    return 5.67e-8 * columns["tpond"] ** 4
