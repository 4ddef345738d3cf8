"""A GRIB file as a `Dataset`. A message is decoded only when its values are wanted."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import groupby, product
from pathlib import Path
from typing import Any

import numpy as np

from letkf_mpi.cf.time import EPOCH, GREGORIAN, to_text
from letkf_mpi.cf.vertical_formulas import HYBRID
from letkf_mpi.errors import InputError, require_extra
from letkf_mpi.stores.formats.dataset import Array, Dataset, Index
from letkf_mpi.stores.formats.grib import codec, index
from letkf_mpi.stores.formats.grib.grids import KNOWN, SPECTRAL, GribGrid, grid_of
from letkf_mpi.stores.formats.grib.index import Record
from letkf_mpi.stores.formats.grib.messages import START, Extent, damaged, read_extent, scan

MEMBER = "number"
_LON = {"standard_name": "longitude", "units": "degrees_east"}
_LAT = {"standard_name": "latitude", "units": "degrees_north"}


class GribDataset(Dataset):
    """Variables are ([number], time, [level], *grid). Those that differ in their times, levels or
    grid have dimensions of their own: time, time_2 and so on."""

    suffix = ".grib"

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        return bool(START.search(start))

    @classmethod
    def open(cls, path: Path, writable: bool) -> Dataset:
        require_extra("grib", "eccodes", f"{path}: this is GRIB")
        file = _GribFile(path)
        try:
            return cls(file, index.records_of(scan(path, file.descriptor)))
        except BaseException:
            file.close()
            raise

    def __init__(self, file: "_GribFile", records: list[Record]) -> None:
        super().__init__({})
        self._file, self._records, self.refused = file, records, {}
        self._members = sorted({one.member for one in records})
        self._dimensions: dict[str, list] = {}
        self._variables: dict[str, _GribArray] = {}
        variables = index.variables_of(records)
        self._surface = "ps: sp" if "sp" in variables and "lnsp" not in variables else "lnps: lnsp"
        # The variable with most times comes first, so that its dimension is the one called time.
        for name, some in sorted(variables.items(), key=lambda v: -len({r.time for r in v[1]})):
            if (kind := some[0].keys["gridType"]) in KNOWN:
                self._add_variable(name, some, grid_of(some[0].field, kind))
            else:
                spectral = some[0].keys["gridCode"] in SPECTRAL
                form = (
                    "spectral coefficients, not points"
                    if spectral
                    else f"a grid of the type {kind}"
                )
                self.refused[name] = (
                    f"{some[0].field.place} holds {name} as {form}; put it on a Gaussian or "
                    f"regular grid first, as with `cdo {'sp2gp' if spectral else 'remapbil'}`"
                )
        if not self._variables:
            raise InputError(next(iter(self.refused.values()), f"{file.path}: has no GRIB message"))
        self.arrays |= self._variables
        self.attributes["GRIB_gridType"] = records[0].keys["gridType"]

    def _add_variable(self, name: str, records: list[Record], grid: GribGrid) -> None:
        axes: dict[str, Sequence] = {}
        shared = len({one.member for one in records}) == 1
        if not shared:
            self.arrays[MEMBER] = Array([MEMBER], np.array([n for n, _ in self._members]))
            axes[MEMBER] = self._members
        periods = dict(sorted((one.time, one.keys["period"]) for one in records))
        axes[self._add_time(periods)] = list(periods)
        attributes = index.attributes_of(records, grid.turned)
        if layered := index.has_levels(records):
            levels = dict(sorted({one.level: one for one in records}.items()))
            axes[self._add_levels(levels)] = list(levels)
        dims, attributes["coordinates"] = self._add_grid(grid)
        places = {
            (one.member,) * (not shared) + (one.time,) + (one.level,) * layered: one
            for one in records
        }
        self._variables[name] = _GribArray(name, axes, dims, grid, places, attributes, self._file)

    def _dimension(self, name: str, key: Any) -> tuple[str, bool]:
        """The suffix of the dimension of this name that is at `key`, and whether it is new."""
        known = self._dimensions.setdefault(name, [])
        if new := key not in known:
            known.append(key)
        return f"_{known.index(key) + 1}" if known.index(key) else "", new

    def _add_time(self, periods: dict[float, int]) -> str:
        suffix, new = self._dimension("time", periods)
        if new:
            dim, ends = f"time{suffix}", np.array(list(periods))
            attributes = {"standard_name": "time", "units": EPOCH, "calendar": GREGORIAN}
            if any(periods.values()):
                attributes["bounds"] = f"{dim}_bounds"
                bounds = np.column_stack([ends - list(periods.values()), ends])
                self.arrays[f"{dim}_bounds"] = Array([dim, "bounds"], bounds)
            self.arrays[dim] = Array([dim], ends, attributes)
        return f"time{suffix}"

    def _add_levels(self, levels: dict[float, Record]) -> str:
        kind = next(iter(levels.values())).level_type
        suffix, new = self._dimension(kind, list(levels))
        dim = kind + suffix
        if new:
            attributes = index.TABLES["levels"].get(kind, {"units": "1"})
            self.arrays[dim] = Array([dim], np.array(list(levels)), attributes)
        terms = [index.half_level_mean(one) for one in levels.values() if new and kind == "hybrid"]
        if terms and None not in terms:
            a, b = np.array(terms).T
            formula = f"ap: hyam{suffix} b: hybm{suffix} {self._surface}"
            attributes = {"standard_name": HYBRID, "formula_terms": formula, "positive": "down"}
            self.arrays[f"eta{suffix}"] = Array([dim], a / 101325 + b, attributes)
            self.arrays[f"hyam{suffix}"] = Array([dim], a, {"units": "Pa"})
            self.arrays[f"hybm{suffix}"] = Array([dim], b, {"units": "1"})
            self.arrays[dim].attributes["coordinates"] = f"eta{suffix} hyam{suffix} hybm{suffix}"
        return dim

    def _add_grid(self, grid: GribGrid) -> tuple[list[str], str]:
        """Its dimensions, and the names of its positions."""
        same = next((one for one in self._dimensions.get("grid", ()) if one.lies_at(grid)), grid)
        suffix, _ = self._dimension("grid", same)
        lon, lat = f"longitude{suffix}", f"latitude{suffix}"
        dims = [f"{name}{suffix}" for name in (["cell"] if len(grid.shape) == 1 else "yx")]
        if grid.lon is None or grid.lat is None:
            return dims, ""
        if grid.lon.ndim < len(dims):
            self.arrays |= {lon: Array([lon], grid.lon, _LON), lat: Array([lat], grid.lat, _LAT)}
            return [lat, lon], ""
        self.arrays |= {lon: Array(dims, grid.lon, _LON), lat: Array(dims, grid.lat, _LAT)}
        return dims, f"{lon} {lat}"

    def save(self, path: Path) -> None:
        for variable in self._variables.values():
            variable.redate(self.arrays)
        if self._file.changed:
            self._file.write(path, self._records)

    def extract(self, path: Path, fixed: Mapping[str, int], without: str | None) -> None:
        member = self._members[fixed[MEMBER]] if MEMBER in fixed else None
        times = {list(self.arrays[dim].values)[k] for dim, k in fixed.items() if dim != MEMBER}
        kept = {one for variable in self._variables.values() for one in variable.at(fixed)}
        kept |= {
            one
            for one in self._records
            if one.keys["gridType"] not in KNOWN
            and member in (None, one.member)
            and one.time in times
        }
        self._file.write(path, self._records, kept)

    def close(self) -> None:
        self._file.close()


class _GribArray(Array):
    """`places` are its records, by their values along `axes`, which come before the grid's."""

    def __init__(
        self,
        name: str,
        axes: dict[str, Sequence],
        dims: list[str],
        grid: GribGrid,
        places: dict[tuple, Record],
        attributes: dict[str, Any],
        file: "_GribFile",
    ) -> None:
        self._name, self._axes, self._grid, self._places = name, axes, grid, places
        self.dimensions, self.attributes, self._file = (*axes, *dims), attributes, file
        self.shape, self.dtype = (*map(len, axes.values()), *grid.shape), np.dtype(np.float32)
        self.chunks = (1,) * len(axes) + grid.shape

    def __getitem__(self, at: Index) -> np.ndarray:
        shape, records, inner = self._select(at)
        values = np.empty((len(records), *np.broadcast_to(0, self._grid.shape)[inner].shape), "f4")
        for k, record in enumerate(records):
            values[k] = self._decode(record)[inner]
        return values.reshape(*shape, *values.shape[1:])

    def __setitem__(self, at: Index, raw: np.ndarray) -> None:
        for record, values in self._fields(at, raw):
            self._file.replace(record, self._encode(record, values))

    def encode(self, at: Index, raw: np.ndarray) -> list[bytes | None] | np.ndarray:
        """Messages, if `raw` is whole fields; None for those that have not changed."""
        if raw.shape[-len(self._grid.shape) :] != self._grid.shape:
            return raw
        return [self._encode(record, values) for record, values in self._fields(at, raw)]

    def put(self, at: Index, encoded: list[bytes | None] | np.ndarray) -> None:
        if not isinstance(encoded, list):
            self[at] = encoded
            return
        for record, message in zip(self._select(at)[1], encoded, strict=True):
            self._file.replace(record, message)

    def at(self, fixed: Mapping[str, int]) -> Iterator[Record]:
        """Its records at these indices of the member and of time."""
        wanted = [
            (k, axis[fixed[dim]])
            for k, (dim, axis) in enumerate(self._axes.items())
            if dim in fixed
        ]
        return (one for key, one in self._places.items() if all(key[k] == v for k, v in wanted))

    def redate(self, arrays: Mapping[str, Array]) -> None:
        """If its time coordinate has been set, move the reference times of its messages."""
        dim = next(dim for dim in self._axes if dim != MEMBER)
        shifts = dict(zip(self._axes[dim], arrays[dim].values - self._axes[dim]))
        for record in (one for one in self._places.values() if shifts[one.time]):
            start = index.seconds(record.keys["dataDate"], record.keys["dataTime"])
            date = datetime.fromtimestamp(start + shifts[record.time], UTC)
            if date.second or date.microsecond:
                raise InputError(f"{self._file.path}: GRIB's times are whole minutes, not {date}")
            day, time = int(f"{date:%Y%m%d}"), int(f"{date:%H%M}")
            self._file.replace(record, self._file.call(record, "redate", day, time))

    def _select(self, at: Index) -> tuple[list[int], list[Record], Index]:
        """The shape that an index leaves before the grid's, its records, and its rest."""
        pairs = list(zip(self._axes.values(), at))
        chosen = [axis[k] if isinstance(k, slice) else [axis[k]] for axis, k in pairs]
        shape = [len(some) for some, (_, k) in zip(chosen, pairs) if isinstance(k, slice)]
        return shape, [self._record(key) for key in product(*chosen)], at[len(pairs) :]

    def _record(self, key: tuple) -> Record:
        if key in self._places:
            return self._places[key]
        place = ", ".join(
            f"member number {value[0]}"
            if dim == MEMBER
            else to_text(value, GREGORIAN)
            if dim.startswith("time")
            else f"{dim} {value:g}"
            for dim, value in zip(self._axes, key)
        )
        raise InputError(
            f"{self._file.path}: has no GRIB message of {self._name} for {place}, as it has for "
            "others; look for one that is missing or garbled"
        )

    def _fields(self, at: Index, raw: np.ndarray) -> Iterator[tuple[Record, np.ndarray]]:
        """Each record in an index, with its whole field once `raw` is put in."""
        _, records, inner = self._select(at)
        shape = np.broadcast_to(0, self._grid.shape)[inner].shape
        for record, values in zip(records, np.reshape(raw, (len(records), *shape))):
            if shape != self._grid.shape:
                whole = self._decode(record).copy()
                whole[inner], values = values, whole
            yield record, values

    def _decode(self, record: Record) -> np.ndarray:
        values = self._file.call(record, "decode")
        if values.size != (points := np.prod(self._grid.shape)):
            raise damaged(record.field.place, f"it has {values.size} values for {points} points")
        return self._grid.from_message(values)

    def _encode(self, record: Record, values: np.ndarray) -> bytes | None:
        return self._file.call(record, "encode", self._grid.to_message(values).astype(np.float32))


class _GribFile:
    """The messages of an open file. New ones wait in a temporary file until it is written."""

    def __init__(self, path: Path) -> None:
        self.path, self._stream = path, path.open("rb", buffering=0)
        self.descriptor = self._stream.fileno()
        self.changed: dict[Record, Extent] = {}
        self._spool: Any = None

    def message(self, record: Record) -> bytes:
        if record in self.changed:
            return read_extent(self._spool.fileno(), self.changed[record])
        return record.field.read(self.descriptor)

    def call(self, record: Record, function: str, *arguments: object) -> Any:
        return codec.call(record.field.place, function, self.message(record), *arguments)

    def replace(self, record: Record, message: bytes | None) -> None:
        if message is not None:
            self._spool = self._spool or tempfile.TemporaryFile(dir=self.path.parent)  # noqa: SIM115
            self.changed[record] = self._spool.tell(), len(message)
            self._spool.write(message)
            self._spool.flush()

    def write(self, path: Path, records: list[Record], kept: set[Record] | None = None) -> None:
        """A message that keeps all its fields as they are is copied. Otherwise each of its fields
        becomes a message."""
        with (partial := path.with_name(f".{path.name}.partial")).open("wb") as stream:
            for extent, group in groupby(records, lambda one: one.field.message):
                fields = list(group)
                wanted = [one for one in fields if kept is None or one in kept]
                if wanted == fields and self.changed.keys().isdisjoint(fields):
                    stream.write(read_extent(self.descriptor, extent))
                else:
                    stream.writelines(map(self.message, wanted))
        partial.replace(path)

    def close(self) -> None:
        self._stream.close()
        if self._spool:
            self._spool.close()
