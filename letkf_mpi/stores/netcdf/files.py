"""An open NetCDF file, seen at one time and for one member."""

import fcntl
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np

from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.profiles.library import profile_of
from letkf_mpi.profiles.schema import UNKNOWN, ModelProfile, VariableProfile, matches
from letkf_mpi.stores.netcdf.classic import whole_length
from letkf_mpi.stores.netcdf.packing import Packing
from letkf_mpi.stores.netcdf.stand_ins import Hdf5, Trimmed
from letkf_mpi.stores.netcdf.zarr_store import is_store, open_store

Window = dict[str, slice]
"""A range along some dimensions."""

STALE_WHEN_WRITTEN = ("checksum",)
"""Attributes that go when a variable's values change. FMS stops at a wrong checksum, and skips an
absent one; which points it sums depends on the model's settings."""
_UNSAID = ("", "none", "unknown")
_CANNOT_WRITE = -103


class File:
    fixed: dict[str, int]
    """The index taken along the time and member dimensions, which variables then seem to lack."""

    def __init__(self, path: Path, mode: str = "r", dataset: Any = None) -> None:
        """A `dataset` stands in for the file, and `path` is then only its name."""
        self.path, self.fixed, self.profile = path, {}, UNKNOWN
        self.dataset: netCDF4.Dataset = dataset or _open(path, mode)
        groups = dict(_groups(self.dataset))
        defined = Counter(name for group in groups.values() for name in group.dimensions)
        held = Counter(name for group in groups.values() for name in group.variables)
        self.sizes: dict[str, int] = {}
        self.variables: dict[str, FileVariable] = {}
        scopes: dict[str, dict[str, str]] = {}
        for place, group in groups.items():  # a name takes its group's only if it must
            own = {name: place * (defined[name] > 1) + name for name in group.dimensions}
            scopes[place] = scopes.get(place[: place.rfind("/", 0, -1) + 1], {}) | own
            self.sizes |= {own[name]: len(size) for name, size in group.dimensions.items()}
            for name, stored in group.variables.items():
                variable = FileVariable(self, stored, place, scopes[place])
                variable.name = place * (held[name] > 1) + name
                self.variables[variable.name] = variable
        self._by_path = {variable.path: variable for variable in self.variables.values()}

    def find(self, name: str, group: str = "") -> "FileVariable | None":
        """By its path or its name, looking first in a group."""
        name = name.removeprefix("/")
        return (
            self._by_path.get(group + name) or self._by_path.get(name) or self.variables.get(name)
        )

    def rename(self, variable: "FileVariable", name: str) -> None:
        """Go by the user's spelling of a path."""
        self.variables[name] = self.variables.pop(variable.name)
        variable.name = name

    def attribute(self, name: str, default: Any = None) -> Any:
        """A global one."""
        known = self.dataset.ncattrs() if hasattr(self.dataset, "ncattrs") else ()
        return self.dataset.getncattr(name) if name in known else default

    def recognised(self, given: ModelProfile | None) -> ModelProfile:
        """Its model's profile, or the one given, with the cases that apply to this file."""

        def text(name: str) -> str:
            owner, _, attribute = name.rpartition(":")
            stored = variable.stored if (variable := self.find(owner)) else None
            if stored is not None and attribute in stored.ncattrs():
                return str(stored.getncattr(attribute))
            return "" if owner else str(self.attribute(name, ""))

        return profile_of(self.sizes, self._by_path, text, given)

    def adopt(self, profile: ModelProfile) -> None:
        """Be seen as the profile describes it."""
        self.profile = profile
        for variable in self.variables.values():
            variable.reconsider()

    def close(self) -> None:
        if self.dataset.isopen():
            with writing(self.path):
                self.dataset.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _groups(group: Any, place: str = "") -> Iterator[tuple[str, Any]]:
    """A group and all within it, each with the start of its variables' paths."""
    yield place, group
    for name, inner in getattr(group, "groups", {}).items():
        yield from _groups(inner, f"{place}{name}/")


Opener = Callable[[Path, str], File]


class FileVariable:
    def __init__(self, file: File, stored: Any, group: str, scope: dict[str, str]) -> None:
        self.file, self.stored, self.group, self._scope = file, stored, group, scope
        self.name = self.short = stored.name
        self.path = group + self.short

    def reconsider(self) -> None:
        """Under its file's new profile."""
        for known in ("habits", "attributes"):
            self.__dict__.pop(known, None)
        nameless = self.all_dims and all("phony_dim" in dim for dim in self.all_dims)
        if nameless and len(dims := self.habits.dimensions or ()) == len(self.all_dims):
            halo = (*(self.habits.halo or ()), *[0] * len(dims))[: len(dims)]
            self.stored, self.all_dims = Trimmed(self.stored, dims, halo), dims
            self.file.sizes |= dict(zip(dims, self.stored.shape))
            del self.habits

    @cached_property
    def habits(self) -> VariableProfile:
        return self.file.profile.habits((self.name, self.path), self.all_dims)

    @cached_property
    def attributes(self) -> dict[str, Any]:
        """The file's, and those that its model's profile supplies."""
        own = {name: self.stored.getncattr(name) for name in self.stored.ncattrs()}
        if self.file.profile is UNKNOWN:
            return own
        habits = self.habits
        supplied = {"standard_name": habits.standard_name, "units": habits.units}
        for name, value in (supplied | (habits.attributes or {})).items():
            if value and (habits.overrule or str(own.get(name, "")).strip() in _UNSAID):
                own[name] = value
        return own

    def text(self, attribute: str) -> str:
        return str(self.attributes.get(attribute, "")).strip()

    @cached_property
    def all_dims(self) -> tuple[str, ...]:
        return tuple(self._scope.get(dim, dim) for dim in self.stored.dimensions)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.all_dims if dim not in self.file.fixed)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.file.sizes[dim] for dim in self.dims)

    @property
    def between(self) -> frozenset[str]:
        """Its dimensions along which it lies half a step on from the centres."""
        return frozenset(self.habits.between or ()) & set(self.dims)

    @property
    def numeric(self) -> bool:
        return isinstance(self.stored.datatype, np.dtype) and self.stored.dtype.kind in "fiu"

    @property
    def real(self) -> bool:
        """Whether it holds floats, packed or not."""
        return self.numeric and (self.stored.dtype.kind == "f" or "scale_factor" in self.attributes)

    def packing(self, missing: tuple[float, ...] = ()) -> Packing:
        try:
            return Packing(self.stored.dtype, self.attributes, missing)
        except (TypeError, ValueError, ZeroDivisionError) as error:
            raise InputError(
                f"{self}: its fill, range or packing makes no sense ({error})"
            ) from None

    def index(self, window: Window | None = None) -> tuple[int | slice, ...]:
        chosen = self.file.fixed | (window or {})
        return tuple(chosen.get(dim, slice(0, self.file.sizes[dim])) for dim in self.all_dims)

    def raw(self, window: Window | None = None) -> np.ndarray:
        with reading(self):
            return np.asarray(self.stored[self.index(window)])

    def numbers(self) -> np.ndarray:
        """As float64, for coordinates: their valid ranges are too often wrong to be heeded."""
        return self.packing().decode(self.raw(), ranged=False).astype(float, copy=False)

    def store(self, raw: np.ndarray, window: Window | None = None) -> None:
        with writing(self.file.path):
            self.stored[self.index(window)] = raw
        self.drop_stale()

    def drop_stale(self) -> None:
        """Remove the attributes that no longer hold once its values have changed."""
        for name in STALE_WHEN_WRITTEN:
            if self.attributes.pop(name, None) is not None and hasattr(self.stored, "delncattr"):
                with writing(self.file.path):
                    self.stored.delncattr(name)

    def __str__(self) -> str:
        return f"{self.file.path}: {self.name}"

    def outline(self) -> str:
        return "(" + ", ".join(f"{dim}={size}" for dim, size in zip(self.dims, self.shape)) + ")"


def is_state(variable: FileVariable) -> bool:
    """Whether its profile counts it in the model's state."""
    return matches(variable.file.profile.state, (variable.name, variable.path))


@contextmanager
def reading(place: object) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{place}: cannot be read: {error.strerror}") from None
    except (OSError, RuntimeError, EOFError, IndexError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{place}: is truncated, damaged or not NetCDF ({cause}); write or copy it again"
        ) from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise LetkfError(f"{path}: cannot be written ({cause}); is the disk full?") from None


def _open(path: Path, mode: str) -> Any:
    with reading(path) if mode == "r" else writing(path):
        if is_store(path):
            return open_store(path, mode)
        _check_form(path)
        try:
            dataset = netCDF4.Dataset(path.absolute(), mode)  # type: ignore[arg-type]
        except OSError as error:
            if error.errno == _CANNOT_WRITE:
                return _plain_hdf5(path)
            _refuse_if_unlockable(path)
            raise
    dataset.set_auto_maskandscale(False)
    dataset.set_auto_chartostring(False)
    for _, group in _groups(dataset) if mode != "r" else ():
        for variable in group.variables.values():
            # `Packing` sees to least_significant_digit: the library would round the fills too.
            netCDF4.Variable._has_lsd.__set__(variable, False)  # type: ignore[attr-defined]
    return dataset


def _plain_hdf5(path: Path) -> Hdf5:
    import h5py

    with netCDF4.Dataset(path.absolute()) as seen:
        dataset = Hdf5(seen)
    dataset.attach(h5py.File(path, "r+"))
    return dataset


def _refuse_if_unlockable(path: Path) -> None:
    """HDF5 locks a file to open it, and reports a lock that it cannot take as any other fault."""
    with path.open("rb") as stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            unlocked = os.environ.get("HDF5_USE_FILE_LOCKING") in ("FALSE", "0")
            if unlocked or stream.read(3) == b"CDF":
                return
            busy = isinstance(error, BlockingIOError)
            cause = (
                "another program has it open for writing"
                if busy
                else "its file system has no locks"
            )
            raise InputError(
                f"{path}: cannot be locked, for {cause}; "
                "set HDF5_USE_FILE_LOCKING=FALSE before Python starts"
            ) from None


def _check_form(path: Path) -> None:
    with path.open("rb") as stream:
        start = stream.peek(128)[:128]  # a bulletin's heading may come before the GRIB
        if b"GRIB" in start and not start.startswith((b"CDF", b"\x89HDF")):
            raise InputError(
                f"{path}: is GRIB, not NetCDF; convert it with `cdo -f nc4 copy IN OUT.nc`, "
                "`grib_to_netcdf -o OUT.nc IN` or `wgrib2 IN -netcdf OUT.nc`"
            )
        if stream.peek(4).startswith(b"CDF"):
            needed, length = whole_length(stream), path.stat().st_size
            if length < needed:
                raise EOFError(f"it has {length} of its {needed} bytes")
