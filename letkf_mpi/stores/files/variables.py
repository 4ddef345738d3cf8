"""An open file of any format, and its variables, seen at one time and for one member."""

import math
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.profiles.library import profile_of
from letkf_mpi.profiles.schema import UNKNOWN, ModelProfile, VariableProfile, matches
from letkf_mpi.stores.files.packing import Packing
from letkf_mpi.stores.formats.dataset import Array, Dataset, format_of, reading, writing
from letkf_mpi.stores.formats.views import TrimmedArray

Window = dict[str, slice]
"""A range along some dimensions."""

STALE_WHEN_WRITTEN = ("checksum",)
"""Attributes that go when a variable's values change. FMS stops at a wrong checksum, and skips an
absent one; which points it sums depends on the model's settings."""
_UNSAID = ("", "none", "unknown")


class File:
    """A `Dataset` with its groups flattened, as its model's profile describes it."""

    fixed: dict[str, int]
    """The index taken along the time and member dimensions, which variables then seem to lack."""

    def __init__(self, path: Path, mode: str = "r", dataset: Dataset | None = None) -> None:
        """A `dataset` stands in for the file, and `path` is then only its name."""
        self.path, self.fixed, self.profile = path, {}, UNKNOWN
        with reading(path) if mode == "r" else writing(path):
            self.dataset = dataset or format_of(path).open(path, mode != "r")
        self.mode, self._unsaved = mode, mode != "r"
        groups = dict(self.dataset.walk())
        defined = Counter(name for group in groups.values() for name in group.sizes)
        held = Counter(name for group in groups.values() for name in group.arrays)
        self.sizes: dict[str, int] = {}
        self.variables: dict[str, FileVariable] = {}
        scopes: dict[str, dict[str, str]] = {}
        for place, group in groups.items():  # a name takes its group's only if it must
            own = {name: place * (defined[name] > 1) + name for name in group.sizes}
            scopes[place] = scopes.get(place[: place.rfind("/", 0, -1) + 1], {}) | own
            self.sizes |= {own[name]: size for name, size in group.sizes.items()}
            for name, stored in group.arrays.items():
                variable = FileVariable(self, name, stored, place, scopes[place])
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
        """A global attribute."""
        return self.dataset.attributes.get(name, default)

    def recognised(self, given: ModelProfile | None) -> ModelProfile:
        """Its model's profile, or the one given, with the cases that apply to this file."""

        def text(name: str) -> str:
            owner, _, attribute = name.rpartition(":")
            if (variable := self.find(owner)) and not attribute and variable.numeric:
                return f"{variable.raw().item():g}" if math.prod(variable.shape) == 1 else ""
            if variable and attribute in variable.stored.attributes:
                return str(variable.stored.attributes[attribute])
            return "" if owner else str(self.attribute(name, ""))

        return profile_of(self.sizes, self._by_path, text, given)

    def adopt(self, profile: ModelProfile) -> None:
        """Take the names, units and ghost cells that a profile supplies."""
        self.profile = profile
        for variable in self.variables.values():
            variable.reconsider()

    def close(self) -> None:
        with writing(self.path):
            try:
                if self._unsaved:
                    self._unsaved = False
                    self.dataset.save(self.path)
            finally:
                self.dataset.close()

    def extract(self, path: Path, without: str | None) -> None:
        """Write the slice that the file is turned to, leaving out the dimension `without`."""
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            self.dataset.extract(path, self.fixed, without)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


Opener = Callable[[Path, str], File]


class FileVariable:
    """An `Array` in a `File`, less the dimensions along which the file has fixed an index."""

    def __init__(
        self, file: File, name: str, stored: Array, group: str, scope: dict[str, str]
    ) -> None:
        self.file, self.stored, self.group, self._scope = file, stored, group, scope
        self.name = self.short = name
        self.path = group + self.short

    def reconsider(self) -> None:
        """Forget what was derived from the file's former profile."""
        for known in ("profile", "attributes"):
            self.__dict__.pop(known, None)
        nameless = self.all_dims and all("phony_dim" in dim for dim in self.all_dims)
        if nameless and len(dims := self.profile.dimensions or ()) == len(self.all_dims):
            halo = (*(self.profile.halo or ()), *[0] * len(dims))[: len(dims)]
            self.stored, self.all_dims = TrimmedArray(self.stored, dims, halo), dims
            self.file.sizes |= dict(zip(dims, self.stored.shape))
            del self.profile

    @cached_property
    def profile(self) -> VariableProfile:
        return self.file.profile.of_variable((self.name, self.path), self.all_dims)

    @cached_property
    def attributes(self) -> dict[str, Any]:
        """The file's, and those that its model's profile supplies."""
        own = dict(self.stored.attributes)
        if self.file.profile is UNKNOWN:
            return own
        known = self.profile
        supplied = {"standard_name": known.standard_name, "units": known.units}
        for name, value in (supplied | (known.attributes or {})).items():
            if value and (known.overrule or str(own.get(name, "")).strip() in _UNSAID):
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
        return frozenset(self.profile.between or ()) & set(self.dims)

    @property
    def numeric(self) -> bool:
        return self.stored.dtype.kind in "fiu"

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
            return self.stored[self.index(window)]

    def block(self, window: Window) -> np.ndarray:
        """As `raw`, for much of a field."""
        with reading(self):
            return self.stored.read_block(self.index(window))

    def numbers(self) -> np.ndarray:
        """As float64, for coordinates: their valid ranges are too often wrong to be heeded."""
        return self.packing().decode(self.raw(), ranged=False).astype(float, copy=False)

    def store(self, raw: np.ndarray, window: Window | None = None) -> None:
        with writing(self.file.path):
            self.stored[self.index(window)] = raw
        self.drop_stale()

    def refuse_linked(self) -> None:
        """A copy of its file would point to the same values, and writing would change the input."""
        with reading(self):
            self.file.dataset.refuse_linked(self.path)

    def drop_stale(self) -> None:
        """Remove the attributes that no longer hold once its values have changed."""
        for name in STALE_WHEN_WRITTEN:
            if self.attributes.pop(name, None) is not None:
                with writing(self.file.path):
                    self.stored.set_attribute(name, None)

    def __str__(self) -> str:
        return f"{self.file.path}: {self.name}"

    def outline(self) -> str:
        return "(" + ", ".join(f"{dim}={size}" for dim, size in zip(self.dims, self.shape)) + ")"


def is_state(variable: FileVariable) -> bool:
    """Whether its profile counts it in the model's state."""
    return matches(variable.file.profile.state, (variable.name, variable.path))
