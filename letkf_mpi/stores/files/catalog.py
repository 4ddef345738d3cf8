"""The variables of one member, whichever of its files they are in."""

import difflib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import COPY_NAMES, MEMBER_DIMENSIONS, TIME_NAMES
from letkf_mpi.cf.time import GREGORIAN, Date, to_text
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.profiles.library import named
from letkf_mpi.profiles.schema import UNKNOWN, ModelProfile
from letkf_mpi.stores.files.domains import Domain, domains_of, may_be_domains, tell_apart
from letkf_mpi.stores.files.parts import join, refuse_unlike, without_headers
from letkf_mpi.stores.files.times import (
    SAME_TIME,
    ElapsedTime,
    TimeVariable,
    clocks,
    counters,
    read_clock,
)
from letkf_mpi.stores.files.variables import File, FileVariable, Opener
from letkf_mpi.stores.formats.views import TILE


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


def _seconds(source: TimeVariable | ElapsedTime) -> np.ndarray:
    """A time variable's values, along the dimensions that are not yet fixed."""
    if isinstance(source, TimeVariable):
        return source.seconds()
    return source.variable.numbers() * (source.seconds or 1)


class Catalog:
    """A member's open files, and any grid files. Call `select_time` before reading."""

    constants: dict[tuple[int, str], np.ndarray]
    """Coordinates and masks, by file and name, which the other members must share."""
    consulted: set[File]
    """The grid files from which something has been read."""
    domains: list[Domain]
    """Usually one, which has all the files."""

    def __init__(
        self,
        paths: Sequence[Path],
        settings: EnsembleFiles,
        grid: Sequence[Path] = (),
        mode: str = "r",
        opener: Opener = File,
    ) -> None:
        self._settings, self.constants, self.consulted = settings, {}, set()
        self._opener = opener
        self._untimely: list[FileVariable] = []
        self.files: list[File] = []
        self.grid_files: list[File] = []
        self.clocks: dict[File, tuple[TimeVariable, np.ndarray]] = {}
        self.counters: dict[File, ElapsedTime] = {}
        try:
            self.files.extend(opener(path, mode) for path in without_headers(paths))
            self.grid_files.extend(map(File, without_headers(grid)))
            self._recognise(named(settings.profile) if settings.profile else None)
            self.member_dims = {f: dim for f in self.files if (dim := self._member_dim(f))}
            self.select_member(0)
            for file in self.files:
                self._read_time(file)
            if len(self.domains) > 1:
                tell_apart(self.domains)
            clock, seconds = next(iter(self.clocks.values()), (None, np.empty(0)))
            self.all_times: list[float] = seconds.ravel().tolist()
            self.times = self._in_use(self.all_times)
        except BaseException:
            self.close()
            raise
        self.size = min((file.sizes[dim] for file, dim in self.member_dims.items()), default=1)
        self.calendar = clock.calendar if clock else GREGORIAN

    def _recognise(self, given: ModelProfile | None) -> None:
        """Join files that are parts of one, and give each its profile, or else its domain's."""
        self.files = join(self.files, given, self._settings.split)
        self.grid_files = join(self.grid_files, given, self._settings.split)
        own = [file.recognised(given) for file in self.files]
        self.domains = [Domain(self.files, self.grid_files)]
        if may_be_domains([file.path for file in self.files], self._settings.split):
            self.domains = domains_of(self.files, self.grid_files, own)
        known = {file: one for file, one in zip(self.files, own) if one is not UNKNOWN}
        self.profile = next(iter(known.values()), UNKNOWN)
        for file in self.files:
            for name in self._settings.variables:
                if (variable := file.find(name)) and variable.name != name:
                    file.rename(variable, name)
        for domain in reversed(self.domains):
            usual = next((known[file] for file in domain.files if file in known), UNKNOWN)
            for file in domain.files + domain.grid_files:
                file.adopt(known.get(file, usual))

    def of_domain(self, domain: Domain, settings: EnsembleFiles) -> "Catalog":
        """One domain's files, opened again as a member of their own, with their own names."""
        grid = settings.grid.paths() if settings.grid else ()
        return Catalog(domain.paths, settings, grid, opener=self._opener)

    def _read_time(self, file: File) -> None:
        dims, settings = self._field_dims(file), self._settings
        clock = read_clock(file, dims)
        found = [] if clock else counters(file, dims)
        found = [
            c
            for c in found
            if not {c.variable.name, *c.dims} & {*settings.variables, *settings.copies}
        ]
        if found and (settings.epoch or file.profile.epoch):
            epoch = settings.epoch or Date.parse(file.profile.epoch)
            for counter in found:
                counter.date(epoch, settings.calendar or file.profile.calendar or GREGORIAN)
            clock = read_clock(file, dims)
        if found:
            self.counters[file] = found[0]
        if clock:
            self.clocks[file] = clock
        for source in [clock[0]] if clock else found[:1]:
            refuse_unlike(source.variable, values=True)

    def _in_use(self, times: list[float]) -> list[float]:
        """The times that count: just one if the file is a restart, or a record is chosen."""
        if len(times) < 2 or self._settings.time or not self._by_record:
            return times
        return [times[self._record(self.files[0], np.array(times))]]

    @property
    def _by_record(self) -> bool:
        return self._settings.record is not None or bool(self.profile.record)

    def _record(self, file: File, times: np.ndarray) -> int:
        """The index of the record that the settings choose, or else of the latest."""
        record = self._settings.record
        if record is None or len(times) == 1:
            return int(np.argmax(times))
        if not -len(times) <= record < len(times):
            raise InputError(
                f"{file.path}: has {len(times)} records, so `ensemble.record` cannot be {record}"
            )
        return record % len(times)

    @property
    def count(self) -> tuple[float, ElapsedTime] | None:
        """The time of the slice and its variable, if the files give it with no epoch."""
        for file, counter in self.counters.items():
            index = file.fixed.get(counter.dims[0], 0) if counter.dims else 0
            return float(counter.values[index]), counter
        return None

    def _field_dims(self, file: File) -> list[str]:
        fields = filter(None, map(file.find, self._settings.variables))
        return [dim for field in fields for dim in field.all_dims]

    def _member_dim(self, file: File) -> str | None:
        return member_dimension(file, self._settings.member_dimension, self._field_dims(file))

    def is_members_own(self, variable: FileVariable) -> bool:
        """False if all the members in a file share one copy of it."""
        return self.size == 1 or self.member_dims.get(variable.file) in variable.all_dims

    def select_member(self, member: int) -> None:
        """Take this index along the member dimension."""
        for file, dim in self.member_dims.items():
            file.fixed[dim] = member

    def select_time(self, time: float | None) -> float | None:
        """Take the slice at this time, or else the only one in use. Returns its time."""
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
        for file, counter in self.counters.items():
            if counter.dims and file not in self.clocks:
                self._select_undated(file, counter)
        for file in self.clocks | self.counters:
            self._select_on_other_axes(file)
        for file in self.files + self.grid_files:
            for dim in filter(TIME_NAMES.fullmatch, file.sizes):
                if file.sizes[dim] == 1 or file in self.grid_files:
                    file.fixed.setdefault(dim, 0)
                elif self._settings.record is not None and self._is_record(file, dim):
                    file.fixed[dim] = self._record(file, np.arange(file.sizes[dim]))
        return time

    def _select_on_other_axes(self, file: File) -> None:
        """Bring any other dimensions of time, as each group may have, to the same time."""
        free = set(filter(TIME_NAMES.fullmatch, file.sizes)) - {*file.fixed, *self._settings.copies}
        if not free:
            return
        dated = file in self.clocks
        own = self.clocks[file][0] if dated else self.counters[file]
        others: Sequence[TimeVariable | ElapsedTime] = clocks(file) if dated else counters(file, ())
        for other in (one for one in others if len(one.dims) == 1 and one.dims[0] in free):
            with suppress(ValueError, OverflowError):
                same = np.flatnonzero(np.isclose(_seconds(other), _seconds(own), rtol=1e-12))
                issued = other.variable.text("standard_name") == "forecast_reference_time"
                if len(same) == 1:
                    file.fixed[other.dims[0]] = int(same[0])
                elif other.dims[0] in self._field_dims(file) and not issued:
                    self._untimely.append(other.variable)

    def _is_record(self, file: File, dim: str) -> bool:
        copies = dim in self._settings.copies or COPY_NAMES.fullmatch(dim)
        return dim not in file.fixed and not copies and dim in self._field_dims(file)

    def _select_undated(self, file: File, counter: ElapsedTime) -> None:
        file.fixed[counter.dims[0]] = self._record(file, counter.values)

    def check_times(self) -> None:
        """Warn of what `select_time` had to guess."""
        for variable in self._untimely:
            notices.warn(
                "analysis_time_not_held",
                "{variable} does not hold the time that is analysed",
                variable=variable,
            )
        for file, counter in self.counters.items():
            chosen = file in self.clocks or self._settings.record is not None or file.profile.record
            if len(counter.values) > 1 and not chosen:
                notices.warn(
                    "latest_record_taken",
                    "{variable} has {count} times and no epoch; the latest, record {record}, is "
                    "analysed. `ensemble.record` chooses another",
                    variable=counter.variable,
                    count=len(counter.values),
                    record=self._record(file, counter.values),
                )

    def _slice(self, file: File, times: np.ndarray, time: float | None) -> int:
        assert time is not None
        matches = np.flatnonzero(np.abs(times - time) < SAME_TIME)
        if len(matches) == 1:
            return int(matches[0])
        if self._settings.mixed_times and (len(times) == 1 or self._by_record):
            return self._record(file, times)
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

    def variables(self, near: File | None = None) -> Iterator[FileVariable]:
        for file in self._search_order(near):
            yield from file.variables.values()

    def find(self, name: str, near: File | FileVariable | None = None) -> FileVariable | None:
        """A variable by name, sought first in the file `near`, or beside that variable."""
        file, group = (near.file, near.group) if isinstance(near, FileVariable) else (near, "")
        return next(filter(None, (f.find(name, group) for f in self._search_order(file))), None)

    def _search_order(self, near: File | None) -> list[File]:
        return sorted(self.files + self.grid_files, key=lambda file: file is not near)

    def require(
        self, name: str, near: File | FileVariable | None = None, purpose: str = ""
    ) -> FileVariable:
        if variable := self.find(name, near):
            if not variable.numeric:
                raise InputError(f"{variable} does not hold numbers{purpose}")
            return variable
        for file in (file for file in self.files if name in file.dataset.refused):
            raise InputError(file.dataset.refused[name])
        names = {v.name.lower(): v.name for v in self.variables() if v.dims}
        close = difflib.get_close_matches(name.lower(), names, 1)
        hint = (
            f"did you mean {names[close[0]]}?" if close else f"it has {', '.join(names.values())}"
        )
        raise InputError(f"{self}: has no variable {name}{purpose}; {hint}")

    def constant(self, variable: FileVariable) -> np.ndarray:
        """The values of a coordinate or mask, noted so that other members can be held to them."""
        if variable.file in self.grid_files:
            self.consulted.add(variable.file)
            return variable.numbers()
        key = self.files.index(variable.file), variable.name
        if key not in self.constants:
            self.constants[key] = variable.numbers()
        return self.constants[key]

    def spanned(self, other: FileVariable, field: FileVariable) -> tuple[str, ...] | None:
        """The dimensions of a field along which another variable lies; None if it has others.

        A grid file may have its own names for them, and is then matched by shape.
        """
        sizes = dict(zip(field.dims, field.shape))
        own = [(dim, n) for dim, n in zip(other.dims, other.shape) if n != 1 or sizes.get(dim) == 1]
        if all(sizes.get(dim) == n for dim, n in own):
            return tuple(dim for dim, _ in own)
        if other.file not in self.grid_files:
            return None
        if any(dim == TILE and sizes.get(dim) != n for dim, n in own):
            return None
        tiled = (TILE,) * any(dim == TILE for dim, _ in own)
        shape = tuple(n for dim, n in own if dim != TILE)
        dims = tuple(dim for dim in field.dims if dim != TILE)
        runs = (dims[k : k + len(shape)] for k in range(len(dims)))
        matches = [run for run in runs if tuple(sizes[dim] for dim in run) == shape]
        # If there are as many levels as rows and columns, the last dimensions are the grid's.
        return tiled + matches[-1] if len(matches) == 1 or (matches and len(shape) > 1) else None

    def close(self) -> None:
        for file in self.files + self.grid_files:
            file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __str__(self) -> str:
        return ", ".join(str(file.path) for file in self.files)
