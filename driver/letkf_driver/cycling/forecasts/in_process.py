"""A model in Python: its members stay in memory from cycle to cycle."""

import traceback
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from types import TracebackType

import numpy as np
from numpy.typing import ArrayLike

from letkf_driver.cycling.forecasts.incremental import IncrementalUpdate
from letkf_driver.cycling.forecasts.runner import Runner, lost
from letkf_driver.cycling.random_streams import stream
from letkf_models.protocol import Model, State
from letkf_mpi.cf.time import to_text
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.layout import ALL, Layout
from letkf_mpi.ensemble.store import Block, EnsembleStore, EnsembleWriter
from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.stores.files.members import FileStore, Group
from letkf_mpi.stores.files.recognition.survey import Survey
from letkf_mpi.stores.files.times import clocks
from letkf_mpi.stores.files.writing.states import read_coordinate, read_state


@dataclass
class States(EnsembleStore):
    """This rank's members as the model's own arrays, which are shared, and so never changed."""

    survey: Survey
    layout: Layout
    size: int
    time: float | None
    states: dict[int, State]

    def read(self, member: int, name: str, rows: slice = ALL, levels: slice = ALL) -> np.ndarray:
        entry = self.survey.entries[name]
        values = entry.storage.from_file(self.states[member][name])
        if entry.mask:
            values = np.where(entry.mask.dry(), np.nan, values)
        if rows is ALL and levels is ALL:
            return values
        return np.ascontiguousarray(values[levels, entry.field.grid.columns(rows)])

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        index = self.survey.entries[name].storage.indices(level, column)
        return f"member {member + 1}: {name}[{', '.join(f'{k}={i}' for k, i in index.items())}]"

    def stored(self, member: int, names: Iterable[str]) -> Iterator[tuple[str, np.ndarray]]:
        return ((name, self.states[member][name]) for name in names if name in self.states[member])

    def writer(self, target: Path | None = None) -> EnsembleWriter:
        return StatesWriter(self)


class StatesWriter(EnsembleWriter):
    def __init__(self, background: States) -> None:
        super().__init__(background)
        states = {member: dict(state) for member, state in background.states.items()}
        self._result = replace(background, states=states)

    def store(self, encoded: tuple[Block, np.ndarray]) -> None:
        (member, name, levels, rows), values = encoded
        entry, state = self._result.survey.entries[name], self._result.states[member]
        if values.size < state[name].size or np.count_nonzero(np.isnan(values)):
            whole = entry.storage.from_file(state[name]).copy()
            place = whole[levels, entry.field.grid.columns(rows)]
            np.copyto(place, values, where=values == values)
            values = whole
        state[name] = entry.storage.to_file(values)

    def close(self) -> States:
        return self._result


@dataclass
class InProcess(Runner[States]):
    """Steps a Python model on this rank's members."""

    model: Model
    seed: int

    def hold(self, states: dict[int, State], time: float | None) -> States:
        template = self.template
        return States(template.survey, template.layout, template.size, time, states)

    def load(self, files: FileStore) -> States:
        with files:
            return self.hold(
                {member: read_state(files, member) for member in self.mine}, files.time
            )

    def forecast(
        self, start: States, times: Sequence[float], incremental: IncrementalUpdate | None = None
    ) -> list[States]:
        assert start.time is not None
        origin = incremental.start if incremental else start.time
        first, *later = ensembles = [self.hold({}, time) for time in (start.time, *times)]
        for member in self.mine:
            state = first.states[member] = self._complete(start, member)
            if incremental:
                part = incremental.part(self._complete(incremental.background, member), state)
                state = self._complete(incremental.origin, member)
            for begin, end, ensemble in zip([origin, *times], times, later):
                for segment in (
                    incremental.segments(begin, end) if incremental else [(begin, end, False)]
                ):
                    if incremental and segment[2]:
                        state = self._add(state, part, incremental.constraints)
                    state = self.step(state, member, *segment[:2])
                ensemble.states[member] = state
        return ensembles

    def _add(self, state: State, part: State, constraints: Constraints) -> State:
        """The state with one part of its increment, within the constraints."""
        added = state | {n: np.asarray(state[n] + part[n], state[n].dtype) for n in part}
        before, after = (self.hold({0: one}, None) for one in (state, added))
        values = {name: after.read(0, name).T.copy() for name in constraints.names}
        interfaces = constraints.interfaces(partial(before.read, 0))
        constraints.apply(values, lambda name: before.read(0, name).T, interfaces)
        writer = StatesWriter(after)
        for name in constraints.limits:
            writer.write(0, name, np.ascontiguousarray(values[name].T))
        return writer.close().states[0]

    def _complete(self, start: States, member: int) -> State:
        """A field of integers is one of floats, with NaN for none, once it is observed; and a
        checkpoint may lack what no model was given when it was written."""
        state, fields = start.states[member], self.template.layout.fields
        whole = self._in_files <= state.keys() and fields.keys() <= state.keys()
        if whole and all(state[name].dtype.kind == "f" for name in fields):
            return state
        with self.template as files:
            first = read_state(files, member)
        state = first | state
        for name in fields:
            if state[name].dtype.kind != "f":
                state[name] = np.where(np.isnan(first[name]), np.nan, state[name])
        return state

    def step(self, state: State, member: int, begin: float, end: float) -> State:
        """One member's forecast. The model gets, and gives, arrays that nothing else holds."""
        try:
            given = self._call(state, member, begin, end)
            result, complaint = self._accept(state, given, member)
        except (Exception, SystemExit) as error:  # or the other ranks would wait for ever
            frames = traceback.format_exception(error.with_traceback(_within_model(error)))
            complaint = "\n" + "".join(frames[-6:]).rstrip()
        if complaint:
            span = (to_text(time, self.template.layout.calendar) for time in (begin, end))
            raise LetkfError(f"{self.title(member)}, from {' to '.join(span)}: {complaint}")
        return result

    def _call(self, state: State, member: int, begin: float, end: float) -> State:
        """A model that misses a coordinate is called again with it. Others never see one, and so
        may treat all of their arrays alike."""
        asked_for = self._asked_for[member]
        while True:
            copy = {name: values.copy() for name, values in (asked_for | state).items()}
            rng = stream(self.seed, self.role, member, begin)
            try:
                return self.model.step(copy, begin, end - begin, rng)
            except KeyError as error:
                name = str(error).strip("'")
                known = name in state or name in asked_for
                if known or (values := self._coordinate(member, name)) is None:
                    raise
                asked_for[name] = values

    def _coordinate(self, member: int, name: str) -> np.ndarray | None:
        """From the member's first files, so never anything that has changed since."""
        files = self.template
        if files.members_per_file == 1:
            files = files.with_files([files.paths(member)], files.time)
        with files:
            variable = files.catalog(0).find(name)
            if variable and variable.name in self._in_files:
                raise InputError(f"the state holds {name} under the name {variable.name!r}")
            if variable and any(clock.variable is variable for clock in clocks(variable.file)):
                raise InputError(f"{name} is not in the state, for `step` is given the time")
        return read_coordinate(files, name)

    def _accept(self, state: State, given: State, member: int) -> tuple[State, str | None]:
        """The next state, and what is wrong with it. What the model leaves out stays as it was."""
        layout, result = self.template.layout, dict(state)
        if not isinstance(given, dict):
            return state, f"the model must return a dict of arrays, not {type(given).__name__}"
        if lacking := [name for name in layout.analysed if name not in given]:
            return state, f"the model returned no {lacking[0]}"
        for name, anything in given.items():
            if name in self._asked_for[member]:
                continue
            values, field = as_array(anything), layout.fields.get(name)
            kinds = "biuf" if field else "biufcSU"  # a checkpoint holds no pickles
            if not isinstance(name, str) or values.dtype.kind not in kinds:
                return state, f"the model's {name!r} must be an array of numbers, named by a string"
            result[name] = values = values.astype(field.dtype if field else values.dtype)
            reshaped = name in state and values.shape != state[name].shape
            if reshaped and (field or name in self._in_files):
                return state, f"{name} has shape {values.shape}, and had {state[name].shape}"
            gaps = field and np.count_nonzero(np.isfinite(values)) < values.size
            if gaps and (complaint := lost(name, state[name], values)):
                return state, complaint
        return result, None

    @cached_property
    def _in_files(self) -> set[str]:
        with self.template as files:
            return set(read_state(files, self.mine[0]))

    @cached_property
    def _asked_for(self) -> dict[int, State]:
        """By member, the coordinates that the model has turned out to need."""
        return defaultdict(dict)

    def sink(self, background: States) -> EnsembleWriter:
        return background.writer()

    def export(self, ensemble: States, member: int, paths: Group) -> None:
        assert ensemble.time is not None
        with self.template as files:
            files.export(member, paths, ensemble.time, ensemble.states[member])

    def save(self, ensemble: States, folder: Path) -> list[Path]:
        paths = [folder / f"{self.name(member)}.npz" for member in self.mine]
        for member, path in zip(self.mine, paths):
            save_arrays(path, ensemble.states[member])
        return paths

    def restore(self, folder: Path, time: float) -> States:
        return self.hold({m: load_arrays(folder / f"{self.name(m)}.npz") for m in self.mine}, time)


def _within_model(error: BaseException) -> TracebackType | None:
    """The traceback, without our own frames."""
    frame = error.__traceback__
    while frame and frame.tb_frame.f_code.co_filename == __file__:
        frame = frame.tb_next
    return frame


def as_array(values: ArrayLike) -> np.ndarray:
    """What a mask hides is NaN."""
    if hasattr(values, "mask") and np.ma.is_masked(values):
        return np.ma.asarray(values, float).filled(np.nan)
    return np.asarray(values)


def save_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """By position, since some names are keywords of `savez`."""
    np.savez(path, *arrays.values(), names=np.array(list(arrays), str))


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    with np.load(path) as file:
        return {name: file[f"arr_{i}"] for i, name in enumerate(file["names"].tolist())}
