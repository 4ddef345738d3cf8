"""Writing results: observations.nc, and copies of obs_seq and IODA inputs with results added."""

import contextlib
import re
from pathlib import Path

import netCDF4
import numpy as np

from letkf_mpi.cf.time import EPOCH
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.observations.readers.interface import OFFSET, ROW, SCALE
from letkf_mpi.observations.readers.registry import candidates
from letkf_mpi.observations.slices import extent
from letkf_mpi.observations.table import (
    DISTANCE_GAP,
    HEIGHT_GAP,
    TIME_GAP,
    Column,
    Labels,
    ObservationTable,
    Status,
)
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.writing import cf
from letkf_mpi.stores.formats.dataset import writing

FORMAT_VERSION = 1
_FILL = netCDF4.default_fillvals["f8"]
# Characters are far quicker to write than strings, but one long label would pad every row.
_WIDEST_CHARACTERS = 64

_MEANINGS = {
    "variable": "observed variable",
    "level": "position on the vertical coordinate of the variable",
    "value": "observed value",
    "error": "standard deviation of the observation error",
    "type": "observation type",
    "use": "whether to assimilate or only to monitor",
    "status": "what became of the observation",
    TIME_GAP: "time of the observation less the nearest that the members span",
    DISTANCE_GAP: "mean distance to the points that H reads, by their weights",
    HEIGHT_GAP: "elevation of the station less the model's ground",
}
_IN_VALUE_UNITS = re.compile(r"(input_)?(value|error)|(background|analysis)_(mean|spread|crps)")


def write_observations(
    path: Path,
    table: ObservationTable,
    results: dict[str, np.ndarray],
    layout: Layout,
    comm: Communicator | None = None,
) -> None:
    """Write a CF point file, which is itself a valid observation table.

    With a comm it is collective: the first rank writes each rank's slice as it comes.
    """
    comm = comm or Communicator()
    columns, (first, count) = columns_of(table, results, layout, comm), extent(comm, len(table))
    own = {name: _width(one) for name, one in columns.items() if isinstance(one, Labels)}
    widths = comm.allgather(own)
    with writing(path), contextlib.ExitStack() as stack:
        if comm.rank == 0:
            file = stack.enter_context(netCDF4.Dataset(path, "w"))
            widest = {name: max(one[name] for one in widths) for name in own}
            _define(file, count, columns, widest, _attributes(table, layout))
        comm.in_turn((first, columns), lambda one: _write(file, *one))


def _define(
    file: netCDF4.Dataset,
    count: int,
    columns: dict[str, Column],
    widths: dict[str, int],
    attributes: dict[str, dict],
) -> None:
    coordinates = [name for name in ("time", "lat", "lon", "y", "x") if name in attributes]
    file.setncatts(
        {
            **cf.globals_of("Observations, and the ensemble at them"),
            "featureType": "point",
            "letkf_format_version": np.int32(FORMAT_VERSION),
        }
    )
    file.createDimension("obs", count)
    for name, column in columns.items():
        if isinstance(column, Labels):
            variable = _define_text(file, name, widths[name])
        elif column.dtype.kind == "f":
            variable = file.createVariable(name, "f8", ("obs",), fill_value=_FILL)
        else:
            dtype = np.int8 if column.dtype == bool else column.dtype
            variable = file.createVariable(name, dtype, ("obs",), fill_value=False)
        variable.long_name = _MEANINGS.get(name, name.replace("_", " "))
        variable.setncatts(attributes.get(name, {}))
        if _IN_VALUE_UNITS.fullmatch(name):
            variable.setncatts(attributes["value"])
        if name not in coordinates:
            variable.coordinates = " ".join(c for c in coordinates if c in columns)
    file.set_auto_chartostring(False)
    file.set_auto_maskandscale(False)


def columns_of(
    table: ObservationTable, results: dict[str, np.ndarray], layout: Layout, comm: Communicator
) -> dict[str, Column]:
    x, y = ("lon", "lat") if layout.space.spherical else ("x", "y")
    monitored = (table.status == Status.MONITORED).astype(np.int32)
    columns: dict[str, Column] = {
        "variable": table.variable,
        x: table.x,
        y: table.y,
        "level": table.level,
        "value": table.value,
        "error": table.error,
        "time": table.time,
        "use": table.extra.get("use", Labels(monitored, ("assimilate", "monitor"))),
        "type": table.type,
        "station": table.station,
        "status": table.status,
        **results,
    }
    taken = {"obs", "hx", *columns}
    for name, column in table.extra.items():
        if name not in ("use", *results):
            columns[_free_name(name, taken)] = column
    if all(comm.allgather(np.isnan(table.time).all())):
        del columns["time"]
    return columns


def _free_name(name: str, taken: set[str]) -> str:
    """A name that NetCDF and CF accept, and that is not yet taken."""
    name = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")[:64]
    if not name[:1].isalpha():
        name = f"column_{name}"
    while name in taken:
        name = f"input_{name}"
    taken.add(name)
    return name


def _attributes(table: ObservationTable, layout: Layout) -> dict[str, dict]:
    fields = [layout.fields.get(name) for name in table.variable.names]
    position: dict[str, dict] = {"x": {}, "y": {}}
    if layout.space.spherical:
        position = dict(zip(("lon", "lat"), cf.GEOGRAPHIC))
    return position | {
        "time": {"standard_name": "time", "units": EPOCH, "calendar": layout.calendar},
        "period": {"units": "s"},
        "level": _common({f.vertical.units for f in fields if f and f.vertical}),
        "value": _common({f.units if f else "" for f in fields}),
        TIME_GAP: {"units": "s"},
        DISTANCE_GAP: _common({"km" if layout.space.spherical else layout.space.units}),
        HEIGHT_GAP: {"units": "m"},
        "status": {
            "flag_values": np.array(list(Status), np.int8),
            "flag_meanings": " ".join(status.name.lower() for status in Status),
        },
    }


def _common(units: set[str]) -> dict[str, str]:
    """A column has units only if all its rows have the same."""
    return {"units": cf.udunits(units.pop())} if len(units) == 1 and all(units) else {}


def _define_text(file: netCDF4.Dataset, name: str, width: int) -> netCDF4.Variable:
    if width > _WIDEST_CHARACTERS:
        return file.createVariable(name, str, ("obs",))
    if (dimension := f"characters{width}") not in file.dimensions:
        file.createDimension(dimension, width)
    variable = file.createVariable(name, "S1", ("obs", dimension))
    variable.setncattr("_Encoding", "utf-8")
    return variable


def _width(column: Labels) -> int:
    return max((len(label.encode(errors="replace")) for label in column.names), default=1) or 1


def _write(file: netCDF4.Dataset, first: int, columns: dict[str, Column]) -> None:
    for name, column in columns.items():
        variable, rows = file.variables[name], slice(first, first + len(column))
        if not len(column):
            continue
        if isinstance(column, np.ndarray):
            floats = column.dtype.kind == "f"
            variable[rows] = np.where(np.isnan(column), _FILL, column) if floats else column
        elif variable.ndim == 1:
            variable[rows] = column.strings()
        else:
            width = variable.shape[1]
            encoded = np.array([one.encode(errors="replace") for one in column.names], f"S{width}")
            variable[rows] = encoded[column.codes].view("S1").reshape(-1, width)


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
        next(candidates(source)).write(source, target, own)  # type: ignore[attr-defined]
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
