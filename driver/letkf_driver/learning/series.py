"""States in the user's files, and the model's forecasts from them."""

import argparse
import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import msgspec
import numpy as np

from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document
from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.forecasts.external import InFiles
from letkf_driver.cycling.long_forecast import advance
from letkf_driver.cycling.settings import CycleConfig, read_config
from letkf_mpi.cf.time import Date, to_text
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.model_error.training import Series
from letkf_mpi.extensions.settings import ModelError
from letkf_mpi.extensions.stored import outline, same_outline
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.members import FileStore, groups_of, open_ensemble


@dataclass(frozen=True)
class Snapshot:
    """One state."""

    source: EnsembleStore
    member: int = 0

    def read(self, name: str) -> np.ndarray:
        with self.source:
            return self.source.read(self.member, name).astype(float)

    @property
    def time(self) -> float:
        if self.source.time is None:
            raise InputError(f"{self}: holds no time, by which to pair it with another file")
        return round(self.source.time)

    def __str__(self) -> str:
        return str(next(iter(self.source.paths(0)), "a state"))


def series(states: Sequence[Snapshot], minus: Sequence[Snapshot] = ()) -> Series:
    def read(name: str) -> np.ndarray:
        values = np.array([state.read(name) for state in states])
        for row, other in zip(values, minus):
            row -= other.read(name)
        return values

    return read


def paired(
    first: Sequence[Snapshot], second: Sequence[Snapshot], flags: str
) -> tuple[list[Snapshot], list[Snapshot]]:
    """Those that are valid at the same time; if several are, the first with the first."""
    waiting: dict[float, list[Snapshot]] = {}
    for state in second:
        waiting.setdefault(state.time, []).append(state)
    pairs = [(one, waiting[one.time].pop(0)) for one in first if waiting.get(one.time)]
    if len(pairs) < 2:
        raise InputError(
            f"{flags}: only {len(pairs)} of them are valid at the same time, and at least 2 must "
            "be. Check the times in the files"
        )
    return [one for one, _ in pairs], [other for _, other in pairs]


def read_any_config(args: argparse.Namespace) -> Config | CycleConfig:
    document = Document(args.config, args.set)
    return read_config(document) if "cycle" in document.data else document.parse(Config)


def open_like(settings: EnsembleFiles, patterns: Sequence[str], time: float | None) -> FileStore:
    """Other files with the same variables, at `time`; or else at the first that they hold."""
    settings = msgspec.structs.replace(settings, files=Files(tuple(patterns)), time=None)
    with Catalog(groups_of(settings)[0], settings) as first:
        if first.times:
            date = Date.parse(to_text(first.times[0] if time is None else time, first.calendar))
            settings = msgspec.structs.replace(settings, time=date)
    return open_ensemble(settings, single=True)


def require_same_grid(files: FileStore, layout: Layout) -> None:
    for name in layout.analysed:
        if not same_outline(outline(files.layout.fields[name]), layout.fields[name]):
            raise InputError(
                f"{files.paths(0)[0]}: {name} is on another grid, or other levels, than the "
                f"members' ({layout.fields[name].grid}). Interpolate it to theirs"
            )


@dataclass
class TrainingSetup:
    """A config's grid and, if it has one, its model."""

    config: Config | CycleConfig
    scratch: Path

    @cached_property
    def experiment(self) -> Experiment:
        config = self.config
        if not isinstance(config, CycleConfig):
            raise InputError(
                "the config has no [model] to forecast with. Give the forecasts' files"
            )
        # The files that the config names may be the ones that are about to be made.
        config = msgspec.structs.replace(config, model_error=ModelError(), hybrid=None)
        started = (config.output.directory / "initial").is_dir()
        experiment = Experiment(
            Communicator(), config, config.output.directory if started else self.scratch
        )
        if isinstance(experiment.runner, InFiles):
            experiment.runner.directory = self.scratch
        return experiment

    @cached_property
    def template(self) -> FileStore:
        if isinstance(self.config, CycleConfig):
            return self.experiment.runner.template
        return open_ensemble(self.config.ensemble, single=True)

    def states(self, patterns: Sequence[str]) -> list[Snapshot]:
        """Every time and every member in these files."""
        files, found = open_like(self.template.survey.settings, patterns, None), []
        require_same_grid(files, self.template.layout)
        for group in files.groups:
            one = FileStore(files.survey, [group], files.members_per_file, None)
            times: Sequence[float | None] = one.times or [None]
            found += [Snapshot(one.at(t), m) for t in times for m in range(one.size)]
        return found

    def forecasts(self, starts: Sequence[Snapshot], leads: Sequence[float]) -> list[list[Snapshot]]:
        """For each of the leads, shortest first, the model's forecast from each start."""
        experiment, template = self.experiment, self.template
        found: list[list[Snapshot]] = [[] for _ in leads]
        for n, start in enumerate(starts):
            runner = experiment.runner = replace(experiment.runner, mine=[start.member])
            files = template.with_files([start.source.paths(0)] * start.source.size, start.time)
            state = runner.load(files)
            for lead, results in zip(leads, found):
                state = advance(experiment, Stage(0, state), start.time + lead).members
                paths = runner.group(start.member, self.scratch / f"{n}-{lead}.nc")
                runner.export(state, start.member, paths)
                results.append(Snapshot(template.with_files([paths], state.time)))
            runner.tidy(None)
        return found


@contextlib.contextmanager
def training_setup(config: Config | CycleConfig, beside: Path) -> Iterator[TrainingSetup]:
    """Forecasts are kept beside the output, where there is likelier to be room than in /tmp."""
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".letkf-", dir=beside.absolute().parent)
    except OSError as error:
        raise InputError(
            f"{beside}: cannot be made: {error.strerror}. Choose another --output"
        ) from None
    with scratch as folder:
        yield TrainingSetup(config, Path(folder))
