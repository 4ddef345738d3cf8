"""Opening NetCDF files, and reading variables as columns whose rows are one variable's cells."""

import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from letkf_mpi.cf.units import compass
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.columns import is_among, to_number
from letkf_mpi.observations.readers.interface import MOST_OBSERVATIONS, check_count
from letkf_mpi.observations.table import Column, Labels, join
from letkf_mpi.stores.files.packing import Packing
from letkf_mpi.stores.formats.dataset import reading
from letkf_mpi.stores.formats.netcdf.classic import whole_length
from letkf_mpi.stores.formats.netcdf.dataset import open_netcdf
from letkf_mpi.text import is_gzip, read_bytes

_SLAB = 2**21
"""About the most cells that are read at once."""
_STRINGS = 2**16


class CellReader:
    """The cells of `value`, flattened: all of them, or those that `cells` is set to.

    `others` are searched for the variables that link dimensions in CF's ragged layouts.
    `fills` are integers that stand for none as a packed variable stores them.
    """

    def __init__(
        self,
        source: object,
        value: netCDF4.Variable,
        others: Iterable[netCDF4.Variable] = (),
        fills: Sequence[float | str] = (),
    ) -> None:
        self._source, self._value, self._fills = source, value, fills
        self.sizes = dict(zip(value.dimensions, value.shape))
        self.cells: range | np.ndarray = range(math.prod(value.shape))
        self._index: dict[str, np.ndarray] = {}
        self._links: dict[str, Callable[[], np.ndarray]] = {}
        self._roots: dict[str, str] = {}
        others = [other for other in others if other.ndim]
        self._follow(others)
        self._pair_with_time(others)

    @property
    def count(self) -> int:
        return len(self.cells)

    def dimensions(self, variable: netCDF4.Variable) -> tuple[str, ...]:
        """A variable's dimensions, less that along which its characters run."""
        names = tuple(map(self._as_own, variable.dimensions, variable.shape))
        spelt = variable.dtype == "S1" and names and not self._reaches(names[-1])
        return names[:-1] if spelt else names

    def covers(self, variable: netCDF4.Variable) -> bool:
        """Whether each row has a cell of this variable."""
        names = self.dimensions(variable)
        return len(set(names)) == len(names) and all(map(self._reaches, names))

    def is_single(self, variable: netCDF4.Variable) -> bool:
        return math.prod(variable.shape[: len(self.dimensions(variable))]) == 1

    def varies_along(self, variable: netCDF4.Variable) -> set[str]:
        """Those of the value's dimensions along which a variable may change."""
        names = {self._roots.get(name, name) for name in self.dimensions(variable)}
        return {name for name in names if self.sizes.get(name, 1) != 1}

    def column(self, variable: netCDF4.Variable) -> Column | None:
        """Repeated along the dimensions that it lacks; None if it has others, or an odd type."""
        column = self._column(variable)
        if self._fills and isinstance(column, np.ndarray):
            column[is_stored_as(variable, column, self._fills)] = np.nan
        return column

    def like(self, variable: netCDF4.Variable, values: np.ndarray) -> np.ndarray:
        """The column of numbers that have the shape of this variable."""
        if values.size == 1:
            return np.full(self.count, values.item())
        index = [self._along(name) for name in variable.dimensions]
        return np.where(np.min(index, axis=0) >= 0, values[tuple(index)], np.nan)

    def _column(self, variable: netCDF4.Variable) -> Column | None:
        check_count(self._source, self.count)
        names = self.dimensions(variable)
        if not self.covers(variable):
            only = flat(variable, (slice(0, 1),) * len(names)) if self.is_single(variable) else None
            return None if only is None else only[np.zeros(self.count, int)]
        if flat(variable, (slice(0, 0),) * len(names)) is None:
            return None
        if not names:
            return _read(variable, ())[np.zeros(self.count, int)]
        if isinstance(self.cells, range) and names == tuple(self.sizes) and len(names) == 1:
            return _run(variable, self.cells)
        index = [self._along(name) for name in names]
        in_order = set(names) <= self.sizes.keys()
        known = np.logical_and.reduce([along >= 0 for along in index])
        if known.all():
            return _cells(variable, index, in_order)
        found = _cells(variable, [along[known] for along in index], in_order)
        blank = Labels.full(1) if isinstance(found, Labels) else np.full(1, np.nan)
        return join([found, blank])[np.where(known, np.cumsum(known) - 1, len(found))]

    def keep_filled(self, is_empty: Callable[[np.ndarray], np.ndarray]) -> None:
        """Keep the cells that hold a value. They are sought in slabs, and cost no more."""
        if self.count > 200 * MOST_OBSERVATIONS:
            check_count(self._source, self.count)
        found, count = [np.empty(0, int)], 0
        for first, box in self._slabs():
            slab = numbers(self._value, box).ravel()
            cells = np.flatnonzero(~np.isnan(slab))
            empty = is_empty(slab[cells]) | is_stored_as(self._value, slab[cells], self._fills)
            found.append(first + cells[~empty])
            check_count(self._source, count := count + len(found[-1]))
        self.cells = np.concatenate(found)

    def _slabs(self) -> Iterator[tuple[int, tuple]]:
        """Runs of cells, each as the number of its first and as an index, along whole chunks."""
        shape = self._value.shape
        axis = next(k for k in range(len(shape)) if math.prod(shape[k + 1 :]) <= _SLAB)
        step = _SLAB // max(1, math.prod(shape[axis + 1 :]))
        if isinstance(chunks := self._value.chunking(), list) and chunks[axis] <= 8 * step:
            step = max(1, step // chunks[axis]) * chunks[axis]
        for outer in np.ndindex(shape[:axis]):
            for start in range(0, shape[axis] if self.count else 0, step):
                corner = *outer, start, *[0] * (len(shape) - axis - 1)
                yield int(np.ravel_multi_index(corner, shape)), (*outer, slice(start, start + step))

    def _as_own(self, name: str, size: int) -> str:
        """The value's name for a dimension of another group.

        Plain HDF5 names no dimensions, and the library makes up names for each group anew.
        """
        if name.startswith("phony_dim") and name not in self.sizes:
            alike = [own for own, length in self.sizes.items() if length == size]
            return alike[0] if len(alike) == 1 else name
        return name if self.sizes.get(name, size) == size else f"{name}={size}"

    def _reaches(self, dimension: str) -> bool:
        return dimension in self.sizes or dimension in self._links

    def _along(self, dimension: str) -> np.ndarray:
        """Each row's index along a dimension; -1 where it has none."""
        if dimension in self._index:
            return self._index[dimension]
        if dimension in self._links:
            return self._index.setdefault(dimension, self._links[dimension]())
        cells = self.cells
        cells = np.arange(cells.start, cells.stop) if isinstance(cells, range) else cells
        stride = math.prod(self._value.shape[list(self.sizes).index(dimension) + 1 :])
        index = cells // max(stride, 1) % max(self.sizes[dimension], 1)
        return self._index.setdefault(dimension, index)

    def _follow(self, variables: list[netCDF4.Variable]) -> None:
        """From samples to profiles to stations, as far as links lead."""
        counts = [v for v in variables if attribute(v, "sample_dimension") and v.ndim == 1]
        owners = {}
        for _ in variables:
            known = len(self._links)
            for link in variables:
                instance = attribute(link, "instance_dimension")
                if instance and not self._reaches(instance) and self.covers(link):
                    self._link(instance, link.dimensions[0], partial(self._indexed, link, instance))
            for link in counts:
                sample, (instance,) = attribute(link, "sample_dimension"), link.dimensions
                if self._reaches(sample) and not self._reaches(instance):
                    self._link(instance, sample, partial(self._contiguous, link, sample))
                    owners[instance] = link
            if len(self._links) == known:
                break
        for link in counts:
            sample, (instance,) = attribute(link, "sample_dimension"), link.dimensions
            if not self._reaches(sample) and instance in owners:
                self._link(sample, instance, partial(self._beside, link, owners[instance]))

    def _pair_with_time(self, variables: list[netCDF4.Variable]) -> None:
        """OceanSITES gives the longitudes and latitudes of its times a dimension each."""
        for time in (name for name in self.sizes if name.lower() == "time"):
            for variable in variables:
                name, fits = variable.name, variable.shape == (self.sizes[time],)
                own = variable.dimensions == (name,) and not self._reaches(name)
                if own and fits and name.lower() in ("longitude", "latitude"):
                    self._link(name, time, partial(self._along, time))

    def _link(self, dimension: str, source: str, index: Callable[[], np.ndarray]) -> None:
        self._links[dimension], self._roots[dimension] = index, self._roots.get(source, source)

    def _indexed(self, link: netCDF4.Variable, instance: str) -> np.ndarray:
        index = np.asarray(self.column(link), float)
        if ((index < 0) | (index >= _length(link, instance))).any():
            raise self._misfit(link)
        return np.nan_to_num(index, nan=-1).astype(int)

    def _contiguous(self, link: netCDF4.Variable, sample: str) -> np.ndarray:
        index = self._along(sample)
        return np.where(index < 0, -1, np.searchsorted(self._edges(link), index, "right") - 1)

    def _beside(self, link: netCDF4.Variable, own: netCDF4.Variable) -> np.ndarray:
        """Ocean archives give each variable a dimension. A cast has all its levels or none."""
        cast, index = (
            self._along(own.dimensions[0]),
            self._along(attribute(own, "sample_dimension")),
        )
        theirs, ours = self._edges(link), self._edges(own)
        alike = (np.diff(theirs) == np.diff(ours))[cast] & (cast >= 0)
        return np.where(alike, index - ours[cast] + theirs[cast], -1)

    def _edges(self, link: netCDF4.Variable) -> np.ndarray:
        """Where each instance's samples begin, and where the last end."""
        counts = np.nan_to_num(numbers(link))
        if counts.sum() != _length(link, attribute(link, "sample_dimension")) or (counts < 0).any():
            raise self._misfit(link)
        return np.r_[0, np.cumsum(counts.astype(int))]

    def _misfit(self, link: netCDF4.Variable) -> InputError:
        return InputError(f"{self._source}: {link.name} does not fit the dimensions it links")


def _length(variable: netCDF4.Variable, dimension: str) -> int:
    return len(variable.group().dimensions.get(dimension, ()))


def _read(variable: netCDF4.Variable, box: tuple[slice, ...]) -> Column:
    column = flat(variable, box)
    assert column is not None
    return column


def _run(variable: netCDF4.Variable, cells: range) -> Column:
    """Text comes as an object for each cell, so few are read at once."""
    step = _STRINGS if variable.dtype in (str, "S1") else max(len(cells), 1)
    starts = cells[::step] or [cells.start]
    parts = [_read(variable, (slice(start, min(start + step, cells.stop)),)) for start in starts]
    return parts[0] if len(parts) == 1 else join(parts)


def _cells(variable: netCDF4.Variable, index: list[np.ndarray], in_order: bool) -> Column:
    """From the box that holds them all; or, if that is large, from the boxes of each half."""
    if not len(index[0]):
        return _read(variable, (slice(0, 0),) * len(index))
    box = tuple(slice(int(along.min()), int(along.max()) + 1) for along in index)
    shape = [side.stop - side.start for side in box]
    if in_order and math.prod(shape) > (_STRINGS if variable.dtype is str else _SLAB):
        halves = zip(*(np.array_split(along, 2) for along in index))
        return join([_cells(variable, list(half), in_order) for half in halves])
    inside = [along - side.start for along, side in zip(index, box)]
    return _read(variable, box)[np.ravel_multi_index(inside, shape)]


_FLAG = re.compile("(?i)qc|flag|quality")
_FILLS = ("missing", "fill_value", "FillValue")
# CF's attributes as HDF-EOS, GEOMS and ISTP call them: in lower case, with no underscores.
_ALSO_CALLED = {
    "units": ("units", "unit", "varunits"),
    "long_name": ("longname", "title", "vardescription", "catdesc"),
    "missing_value": ("missingvalue", "varfillvalue", "fillval", "missingdata"),
    "scale_factor": ("scalefactor",),
}
_UNITS_ALSO_CALLED = {
    "MJD2K": "days since 2000-01-01 UTC",
    "MJD": "days since 1858-11-17 UTC",
    **dict.fromkeys(("NoUnits", "none", "None"), ""),
}
_SCALING = ("scale_factor", "add_offset")
_NUMERIC = (*_SCALING, *_FILLS, "missing_value", "valid_min", "valid_max", "valid_range")


def is_netcdf(head: bytes) -> bool:
    return head.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"))


@contextmanager
def opened(path: Path) -> Iterator[netCDF4.Dataset]:
    with reading(path), _unzipped(path) if is_gzip(path) else open_netcdf(path) as dataset:
        dataset.set_auto_maskandscale(True)
        yield dataset


def _unzipped(path: Path) -> netCDF4.Dataset:
    data = read_bytes(path)
    with reading(path):
        if data.startswith(b"CDF") and len(data) < whole_length(
            io.BufferedReader(io.BytesIO(data))
        ):
            raise EOFError("its end is missing")
        # The library reads the header in blocks, which may reach beyond a short file.
        dataset = netCDF4.Dataset(path.name, memory=data + bytes(4096))
    dataset.set_auto_chartostring(False)
    return dataset


def attributes_of(variable: netCDF4.Variable) -> dict[str, Any]:
    """With those of other conventions under CF's names too."""
    said = dict(variable.__dict__)
    plain = {key.lower().replace("_", ""): value for key, value in said.items()}
    for name, others in _ALSO_CALLED.items():
        for other in (other for other in others if other in plain):
            said.setdefault(name, plain[other])
    if "ScaleFactor" in said and "Offset" in said:
        said.setdefault("add_offset", said["Offset"])
    if isinstance(units := said.get("units"), str):
        said["units"] = _UNITS_ALSO_CALLED.get(units.strip(), units)
    return said


def attribute(variable: netCDF4.Variable, name: str) -> str:
    if name in _ALSO_CALLED:
        return str(attributes_of(variable).get(name, "")).strip()
    return str(variable.getncattr(name)).strip() if name in variable.ncattrs() else ""


def variables_in(group: netCDF4.Dataset) -> dict[str, netCDF4.Variable]:
    """Those of all the groups below it too, by their paths from it."""
    found = dict(group.variables)
    for name, inner in group.groups.items():
        found |= {f"{name}/{path}": variable for path, variable in variables_in(inner).items()}
    return found


def numbers(variable: netCDF4.Variable, index: Any = ...) -> np.ndarray:
    """Unpacked, as float64, with NaN for fill values."""
    said = _numeric_attributes(variable)
    fills = tuple(fill for key in _FILLS for fill in said.get(key, ()))
    packing = Packing(np.dtype(variable.dtype), said, fills)
    # The valid range of a position is too often that of a smaller network, as in MADIS; and a flag
    # outside its range is a bad one, not a missing one.
    position = bool(compass(attribute(variable, "units"))) and not packing.packed
    flag = _FLAG.search(variable.name) and np.dtype(variable.dtype).kind in "iu"
    variable.set_auto_maskandscale(False)
    values = packing.decode(np.array(variable[index]), ranged=not (position or flag))
    types = [said[key].dtype for key in _SCALING if key in said]
    if types and np.result_type(variable.dtype, *types) == np.float32:
        values = values.astype(np.float32)  # so that 900 tenths of a degree are not beyond the pole
    values = values.astype(float, copy=False)
    return np.where(np.abs(values) <= 900, values, np.nan) if position else values


def _numeric_attributes(variable: netCDF4.Variable) -> dict[str, Any]:
    """With arrays for those that should be numbers, which some writers store as text."""
    said = attributes_of(variable)
    for key in said.keys() & set(_NUMERIC):
        if isinstance(text := said[key], str):
            words = (to_number(word.rstrip("fF")) for word in re.findall(r"[^\s,;()\[\]]+", text))
            said[key] = [number for number in words if number is not None]
        said[key] = np.ravel(said[key])
        if key in _SCALING and not (len(said[key]) and np.isfinite(said[key][0])):
            raise InputError(
                f"{variable.group().filepath()}: the {key} of {variable.name} is no number"
            )
    return said


def step_of(variable: netCDF4.Variable) -> float:
    """The scale factor of a packed variable, and 0 for any other."""
    packed = "scale_factor" in attributes_of(variable) and np.dtype(variable.dtype).kind in "iu"
    return float(_numeric_attributes(variable)["scale_factor"][0]) if packed else 0.0


def is_stored_as(
    variable: netCDF4.Variable, values: np.ndarray, listed: Iterable[float | str]
) -> np.ndarray:
    """Whether each of a packed variable's values was one of these integers in the file."""
    if np.dtype(variable.dtype).kind not in "iu" or set(_SCALING).isdisjoint(
        attributes_of(variable)
    ):
        return np.zeros(len(values), bool)
    packing = Packing(np.dtype(variable.dtype), _numeric_attributes(variable))
    return is_among(np.rint((values - packing.offset) / packing.scale), listed)


def flat(variable: netCDF4.Variable, box: tuple[slice, ...]) -> Column | None:
    """The values in a box of a variable's first dimensions; any further one spells text."""
    count = math.prod(side.stop - side.start for side in box)
    if variable.dtype is str:
        return Labels.of(np.ravel(np.asarray(variable[*box, ...], object)) if count else [])
    if not isinstance(variable.datatype, np.dtype | netCDF4.EnumType):
        return None
    if variable.dtype != "S1":
        return numbers(variable, (*box, ...)).ravel() if count else np.empty(0)
    variable.set_auto_mask(False)
    width = math.prod(variable.shape[len(box) :])
    if not (width and count):
        return Labels.full(count)
    letters = np.ascontiguousarray(variable[*box, ...]).reshape(-1, width)
    words = Labels.of(letters.view(f"S{width}")[:, 0])
    return words.rename(word.decode(errors="replace").strip("\0 ") for word in words.names)  # type: ignore[attr-defined]
