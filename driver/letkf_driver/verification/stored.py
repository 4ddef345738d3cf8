"""The states that one analysis or a run has stored, by the time for which they are valid."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from letkf_driver.config.analysis import Config
from letkf_driver.cycling.long_forecast import stored_leads, stored_members
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.cycling.storage.directory import require_same
from letkf_driver.experiments import kind_of
from letkf_driver.report.products import read_product
from letkf_driver.single_analysis import read_inputs
from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.files.members import FileStore


class StateKey(NamedTuple):
    """What is scored."""

    run: str
    state: str
    """The background, analysis, forecast or control; or a baseline, "persistence" or "free"."""
    lead: float
    """In seconds."""


@dataclass(frozen=True)
class StoredState:
    members: EnsembleStore
    """All of them, if they were kept; or else their mean alone."""
    spread: Path | None = None
    """The file of the spread, beside a mean alone."""
    as_mean: bool = False
    """Whether to score the members' mean as a single state."""


class StoredMean(EnsembleStore):
    """A result's mean, as an ensemble of one, whose members were not kept."""

    def __init__(self, like: EnsembleStore, folder: Path, time: float, background: bool) -> None:
        self.layout, self.time, self.size = like.layout, time, 1
        self._like, self._folder, self._background = like, folder, background
        self._latest: dict[str, np.ndarray] = {}

    def read(self, member: int, name: str, rows: slice = ALL, levels: slice = ALL) -> np.ndarray:
        if name not in self._latest:  # a field is asked for level by level
            self._latest = {name: self._whole(name)}
        field = self.layout.fields[name]
        part = self._latest[name].reshape(field.levels, field.grid.shape[0], -1)[levels, rows]
        return np.array(part.reshape(len(part), -1), field.dtype, order="C")

    def _whole(self, name: str) -> np.ndarray:
        field = self.layout.fields[name]
        if name in self.layout.analysed:
            mean = read_product(self._folder / "mean.nc", field)
            if not self._background:
                return mean
            return mean - read_product(self._folder / "increment.nc", field)
        # Only what is alike in the first members, such as the terrain, holds at all times.
        values, other = self._like.read(0, name), self._like.read(1, name)
        return values if np.array_equal(values, other, True) else np.full_like(values, np.nan)

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        return f"{self._folder / 'mean.nc'}: {name}"


class StoredAnalysis:
    """The folder of `letkf analyze`. Nothing here is collective."""

    folders: dict[float, Path]
    """Of each analysis, by its time."""
    interval = 0.0

    def __init__(self, name: str, config: Config) -> None:
        self.name, self.config, folder = name, config, config.output.directory
        if not (folder / "summary.json").is_file():
            raise InputError(f"{folder} holds no analysis. Run `letkf analyze` first")
        self.template, self._table, _ = read_inputs(Communicator(), config)
        self.folders = {self.template.time or 0.0: folder}

    @property
    def times(self) -> list[float]:
        return list(self.folders)

    def read_observations(self, time: float) -> ObservationTable:
        """The config's, as the analysis read them."""
        return self._table

    def states(self, time: float) -> dict[StateKey, StoredState]:
        members = self.template.written_to(self.template.paths_in(self.folders[time] / "members"))
        return {
            StateKey(self.name, "background", 0): StoredState(self.template),
            StateKey(self.name, "analysis", 0): StoredState(members),
        }

    def truth(self, time: float) -> EnsembleStore | None:
        raise InputError("--truth: a single analysis has no truth of its own; name a file")


class StoredRun:
    """The folder of `letkf cycle`, with its forecasts. Nothing here is collective."""

    def __init__(self, name: str, config: CycleConfig) -> None:
        self.name, self.config, directory = name, config, config.output.directory
        cycles = sorted(path.parent for path in directory.glob("cycles/[0-9]*/summary.json"))
        if not cycles:
            raise InputError(f"{directory} holds no cycle. Run `letkf cycle` first")
        require_same(config)
        self._experiment = kind_of(config)(Communicator(), config, directory)
        self.interval, self.time_of = config.cycle.interval.seconds, self._experiment.schedule.time
        self.folders = {self.time_of(int(folder.name)): folder for folder in cycles}
        self._forecasts: dict[float, dict[float, Path]] = defaultdict(dict)
        for cycle, lead, folder in stored_leads(directory):
            self._forecasts[self.time_of(cycle) + lead][lead] = folder

    @property
    def template(self) -> FileStore:
        return self._experiment.runner.template

    @property
    def times(self) -> list[float]:
        return sorted({*self.folders, *self._forecasts})

    def read_observations(self, time: float) -> ObservationTable:
        """The config's files, as the analysis at this time read them."""
        return self._experiment.read_observations(int(self.folders[time].name))

    def states(self, time: float) -> dict[StateKey, StoredState]:
        found: dict[tuple[str, float], StoredState | None] = {}
        if folder := self.folders.get(time):
            mean = StoredMean(self.template, folder, time, background=True)
            found["background", self.interval] = StoredState(mean, folder / "background_spread.nc")
            found["analysis", 0] = self._ensemble(folder, time)
        for lead, where in sorted(self._forecasts.get(time, {}).items()):
            found["forecast", lead] = self._ensemble(where, time)
        for lead in sorted({lead for _, lead in found} - {0}):
            found["persistence", lead] = self._persistence(time - lead)
        for role in ("control", "free") if folder else ():
            if run := self._single(role, folder, time):
                found[role, 0] = StoredState(run)
        return {StateKey(self.name, *key): one for key, one in found.items() if one}

    def truth(self, time: float) -> EnsembleStore | None:
        if not self.config.twin:
            raise InputError(f"--truth: {self.name} is no twin experiment; name a file or a result")
        folders = self.folders.get(time), *self._forecasts.get(time, {}).values()
        return self._single("truth", next(filter(None, folders), None), time)

    def _ensemble(self, folder: Path, time: float) -> StoredState:
        if (folder / "members").exists():
            return StoredState(stored_members(self._experiment.runner, folder, time))
        return StoredState(StoredMean(self.template, folder, time, False), folder / "spread.nc")

    def _persistence(self, start: float) -> StoredState | None:
        """The mean of the analysis that the forecast started from."""
        if start == self.time_of(0):
            return StoredState(self.template, as_mean=True)
        if start not in self.folders:
            return None
        return StoredState(self._ensemble(self.folders[start], start).members, as_mean=True)

    def _single(self, role: str, folder: Path | None, time: float) -> EnsembleStore | None:
        if not (folder and (runner := self._experiment.runners.get(role))):
            return None
        files = runner.group(0, folder / f"{role}.nc")
        return runner.template.with_files([files], time) if files[0].exists() else None


StoredResult = StoredAnalysis | StoredRun


def open_results(configs: dict[Path, Config | CycleConfig]) -> list[StoredResult]:
    """Each is named for its config: by the file's stem, if that tells them apart."""
    distinct = len({path.stem for path in configs}) == len(configs)
    names = [path.stem if distinct else str(path) for path in configs]
    return [
        StoredAnalysis(name, one) if isinstance(one, Config) else StoredRun(name, one)
        for name, one in zip(names, configs.values())
    ]
