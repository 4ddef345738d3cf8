"""Results in the formats that the observations came in, for the tools that read those."""

from pathlib import Path

import numpy as np

from letkf_mpi.observations.formats.detect import format_of
from letkf_mpi.observations.sheet import OFFSET, ROW, SCALE
from letkf_mpi.observations.slices import extent
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator


def write_back(
    folder: Path,
    table: ObservationTable,
    results: dict[str, np.ndarray],
    comm: Communicator | None = None,
) -> list[Path]:
    """Write each obs_seq and IODA input again into `folder`, with the results in its own units.

    With a comm it is collective, and `table` and `results` are this rank's slice. The ranks take
    the files in turn, and each is sent the results of its files alone.
    """
    if not any(origin.written_back for origin in table.origins):
        return []
    comm = comm or Communicator()
    columns = _in_own_units(table, results)
    first, _ = extent(comm, len(table))
    ends = np.clip(np.cumsum([0, *(o.count for o in table.origins)]) - first, 0, len(table))
    targets: list[Path] = []
    mine = []
    for origin, start, stop in zip(table.origins, ends, ends[1:]):
        if origin.count and origin.written_back:
            source, writer = Path(origin.source), len(targets) % comm.size
            name = source.name.removesuffix(".gz")
            targets.append(folder / (f"{len(targets) + 1}_" * (folder / name in targets) + name))
            counts = (stop - start) * (np.arange(comm.size) == writer)
            own = {key: comm.exchange(all_[start:stop], counts) for key, all_ in columns.items()}
            if comm.rank == writer:
                mine.append((source, targets[-1], own))
    for source, target, own in mine:
        folder.mkdir(exist_ok=True)
        if np.isnan(own[ROW]).all():
            del own[ROW]
        format_of(source).write(source, target, own)
    comm.barrier()
    return targets


def _in_own_units(table: ObservationTable, results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    def extra(name: str, blank: float) -> np.ndarray:
        column = np.broadcast_to(np.asarray(table.extra.get(name, blank), float), len(table))
        return np.where(np.isnan(column), blank, column)

    scale, offset = extra(SCALE, 1), extra(OFFSET, 0)
    values = {"value": np.asarray(table.extra.get("input_value", table.value))}
    values |= {name: column for name, column in results.items() if name.endswith("_mean")}
    sizes = {"error": table.error}
    sizes |= {name: column for name, column in results.items() if name.endswith("_spread")}
    return {
        **{name: (column - offset) / scale for name, column in values.items()},
        **{name: column / abs(scale) for name, column in sizes.items()},
        "status": table.status,
        ROW: extra(ROW, np.nan),
    }
