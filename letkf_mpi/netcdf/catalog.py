"""The variables of one member, whichever of its files they are in."""

import difflib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.netcdf.clock import SAME_TIME, read_clock
from letkf_mpi.netcdf.conventions import MEMBER_DIMENSIONS, TIME_NAMES
from letkf_mpi.netcdf.files import File, Opener, Variable
from letkf_mpi.netcdf.settings import EnsembleFiles
from letkf_mpi.times import GREGORIAN, to_text


def member_dimension(file: File, named: str | None, among: Sequence[str] = ()) -> str | None:
    """The dimension that counts a file's members, if it has one."""
    if named:
        return named if named in file.sizes else None
    for dim in among or file.sizes:
        labels = file.variables.get(dim)
        if MEMBER_DIMENSIONS.fullmatch(dim) or (
            labels and (labels.text("standard_name") == "realization" or labels.text("axis") == "E")
        ):
            return dim
    return None


class Catalog:
    """A member's open files, and any grid files. Call `turn_to` before reading."""

    constants: dict[tuple[int, str], np.ndarray]
    """By file and name, what has been taken from this member as true of them all."""

    def __init__(
        self,
        paths: Sequence[Path],
        settings: EnsembleFiles,
        grid: Sequence[Path] = (),
        mode: str = "r",
        opener: Opener = File,
    ) -> None:
        self._settings, self.constants = settings, {}
        self.files: list[File] = []
        self.grid_files: list[File] = []
        try:
            self.files.extend(opener(path, mode) for path in paths)
            self.grid_files.extend(File(path) for path in grid)
            self.member_dims = {f: dim for f in self.files if (dim := self._member_dim(f))}
            self.choose(0)
            self.clocks = {f: c for f in self.files if (c := read_clock(f, self._field_dims(f)))}
        except BaseException:
            self.close()
            raise
        self.size = min((file.sizes[dim] for file, dim in self.member_dims.items()), default=1)
        clock, seconds = next(iter(self.clocks.values()), (None, np.empty(0)))
        self.calendar = clock.calendar if clock else GREGORIAN
        self.times: list[float] = seconds.ravel().tolist()

    def _field_dims(self, file: File) -> list[str]:
        fields = filter(None, map(file.variables.get, self._settings.variables))
        return [dim for field in fields for dim in field.all_dims]

    def _member_dim(self, file: File) -> str | None:
        return member_dimension(file, self._settings.member_dimension, self._field_dims(file))

    def is_members_own(self, variable: Variable) -> bool:
        """False if all the members in a file share one copy of it."""
        return self.size == 1 or self.member_dims.get(variable.file) in variable.all_dims

    def choose(self, member: int) -> None:
        """Take this index along the member dimension."""
        for file, dim in self.member_dims.items():
            file.fixed[dim] = member

    def turn_to(self, time: float | None) -> float | None:
        """Take the slice at this time, or else the only one. Returns its time."""
        if time is None and len(self.times) > 1:
            raise InputError(
                f"{self.files[0].path}: holds {self._span(self.times)}; "
                "choose one with `ensemble.time`"
            )
        if time is None and self.times:
            time = self.times[0]
        for file, (clock, seconds) in self.clocks.items():
            index = np.unravel_index(self._slice(file, seconds.ravel(), time), seconds.shape)
            file.fixed |= dict(zip(clock.dims, map(int, index)))
        for file in self.files + self.grid_files:
            for dim in filter(TIME_NAMES.fullmatch, file.sizes):
                if file.sizes[dim] == 1 or file in self.grid_files:
                    file.fixed.setdefault(dim, 0)
        return time

    def _slice(self, file: File, times: np.ndarray, time: float | None) -> int:
        assert time is not None
        matches = np.flatnonzero(np.abs(times - time) < SAME_TIME)
        if len(matches) == 1:
            return int(matches[0])
        if len(times) == 1 and self._settings.mixed_times:
            return 0
        wanted = to_text(time, self.calendar)
        if len(matches):
            raise InputError(f"{file.path}: holds {wanted} {len(matches)} times; keep only one")
        raise InputError(
            f"{file.path}: holds {self._span(times.tolist())}, not {wanted}; check the files and "
            "`ensemble.time`, or set `ensemble.mixed_times` if members are meant to differ in time"
        )

    def _span(self, times: list[float]) -> str:
        first, last = (to_text(time, self.calendar) for time in (min(times), max(times)))
        return f"{len(times)} times, from {first} to {last}" if len(times) > 1 else first

    def variables(self, near: File | None = None) -> Iterator[Variable]:
        for file in self._search_order(near):
            yield from file.variables.values()

    def find(self, name: str, near: File | None = None) -> Variable | None:
        return next(
            (f.variables[name] for f in self._search_order(near) if name in f.variables), None
        )

    def _search_order(self, near: File | None) -> list[File]:
        return sorted(self.files + self.grid_files, key=lambda file: file is not near)

    def require(self, name: str, near: File | None = None, purpose: str = "") -> Variable:
        if variable := self.find(name, near):
            if not variable.numeric:
                raise InputError(f"{variable} does not hold numbers{purpose}")
            return variable
        names = {v.name.lower(): v.name for v in self.variables() if v.dims}
        close = difflib.get_close_matches(name.lower(), names, 1)
        hint = (
            f"did you mean {names[close[0]]}?" if close else f"it has {', '.join(names.values())}"
        )
        raise InputError(f"{self}: has no variable {name}{purpose}; {hint}")

    def constant(self, variable: Variable) -> np.ndarray:
        """The values of a coordinate or mask, noted so that other members can be held to them."""
        if variable.file in self.grid_files:
            return variable.numbers()
        key = self.files.index(variable.file), variable.name
        if key not in self.constants:
            self.constants[key] = variable.numbers()
        return self.constants[key]

    def spanned(self, other: Variable, field: Variable) -> tuple[str, ...] | None:
        """The dimensions of a field along which another variable lies; None if it has others.

        A grid file may have its own names for them, and is then matched by shape.
        """
        sizes = dict(zip(field.dims, field.shape))
        own = [(dim, n) for dim, n in zip(other.dims, other.shape) if n != 1 or dim in sizes]
        if all(sizes.get(dim) == n for dim, n in own):
            return tuple(dim for dim, _ in own)
        if other.file not in self.grid_files:
            return None
        shape = tuple(n for _, n in own)
        runs = [slice(k, k + len(shape)) for k in range(len(sizes))]
        matches = [field.dims[run] for run in runs if field.shape[run] == shape]
        return matches[0] if len(matches) == 1 else None

    def close(self) -> None:
        for file in self.files + self.grid_files:
            file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __str__(self) -> str:
        return ", ".join(str(file.path) for file in self.files)
