"""Results in the formats that the observations came in, for the tools that read those."""

from pathlib import Path

import numpy as np

from letkf_mpi.observations.formats.detect import format_of
from letkf_mpi.observations.table import Origin, Table


def write_back(folder: Path, table: Table, results: dict[str, np.ndarray]) -> list[Path]:
    """Write each obs_seq and IODA input again into `folder`, with the results in its own units."""
    columns = results | {
        "value": table.extra.get("input_value", table.value),
        "error": table.error,
        "status": table.status,
    }
    written: list[Path] = []
    start = 0
    for origin in table.origins:
        source, rows = Path(origin.source), slice(start, start := start + origin.count)
        if origin.count and source.is_file() and hasattr(kind := format_of(source), "write"):
            target = folder / source.name
            if target in written:
                target = folder / f"{len(written) + 1}_{source.name}"
            folder.mkdir(exist_ok=True)
            own = {name: np.array(column[rows]) for name, column in columns.items()}
            kind.write(source, target, _unconverted(own, origin))
            written.append(target)
    return written


def _unconverted(columns: dict[str, np.ndarray], origin: Origin) -> dict[str, np.ndarray]:
    for rows, scale, offset in origin.conversions:
        for name, column in columns.items():
            if name.endswith(("value", "_mean")):
                column[rows] = (column[rows] - offset) / scale
            elif name.endswith(("error", "_spread")):
                column[rows] /= scale
    return columns
