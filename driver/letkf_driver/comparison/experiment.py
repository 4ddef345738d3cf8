"""An experiment whose analysis is a comparison method's. Every rank makes the whole analysis."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from letkf_driver.comparison import scope
from letkf_driver.comparison.matrices import Sites, Taper
from letkf_driver.comparison.scores import ComparisonScores
from letkf_driver.comparison.vectors import VectorModel, Vectors, columns
from letkf_driver.cycling.experiment import Experiment, Forecast, Stage
from letkf_driver.cycling.forecasts.in_process import InProcess
from letkf_driver.cycling.history import Record
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.cycling.signals import StopRequest
from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.state.column_block import rotation
from letkf_mpi.analysis.step import first_guess
from letkf_mpi.analysis.task import Result, Task
from letkf_mpi.baselines.methods import METHODS
from letkf_mpi.baselines.problem import Estimate, Observations, Problem, check_size, split
from letkf_mpi.baselines.static import Static
from letkf_mpi.ensemble.distributed import Product
from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.observations.slices import extent, whole
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.round_robin import RoundRobin
from letkf_mpi.stores.arrays import ArrayWriter
from letkf_mpi.stores.files.writing.states import read_state


class Comparison(Experiment):
    runner: InProcess

    def __init__(
        self, comm: Communicator, config: CycleConfig, folder: Path, stop: StopRequest | None = None
    ) -> None:
        self.method = METHODS[config.analysis.method]
        scope.check_config(config, self.method)
        super().__init__(comm, config, folder, stop)
        scope.check_model(config, self.method, self.runner.model)
        scope.check_layout(self.runner.template.layout)
        self.vectors = vectors = Vectors(self.runner.template)
        with self.runner.template as files:
            check_size(vectors.size, files.size)
            self._first = self._gather(files)
            self.dynamics = VectorModel(self.runner, vectors, read_state(files, 0))
            self._taper = taper = Taper(config.localization, vectors, files)
        if np.isnan(self._first).any():
            raise InputError('analysis.method: the state has masked or missing values. Use "letkf"')
        if not self.method.ensemble:
            one = files.with_files([files.paths(0)], files.time)
            self.runner = replace(self.runner, template=one, mine=range(comm.rank == 0))
        climate = partial(self.dynamics.climate, config, self._first, self.schedule.start)
        self._static = Static(
            config.baseline, vectors.size, climate, lambda: taper(taper.state, taper.state), {}
        )
        self._sites = Sites(ObservationTable.empty(), files, vectors, taper)
        self._scores = ComparisonScores(self, self.method, vectors)

    def first_stage(self) -> Stage:
        """A method that has no ensemble starts from the ensemble's mean."""
        stage = super().first_stage()
        if self.method.ensemble:
            return stage
        mean = self._first.mean(axis=1, keepdims=True)
        return replace(stage, members=self._scatter(mean, stage.members))

    def observe(self, table: ObservationTable, truth: Forecast | None) -> ObservationTable:
        self._scores.truth = truth.background if truth else None
        return super().observe(table, truth)

    def analyze(
        self,
        forecast: Forecast,
        table: ObservationTable,
        carried: dict[str, np.ndarray],
        products: Mapping[str, Product] = {},
    ) -> Result:
        comm, background = self.comm, forecast.background
        guess = first_guess(
            Task(comm, background, table, ArrayWriter(background), self.config, forecast.window)
        )
        table, Y = whole(comm, guess.table), np.hstack(comm.allgather(guess.prior.members)).T
        with self.comm.timer("solve"):
            used = table.status == Status.ASSIMILATED.value
            problem = self._problem(forecast, table.take(used), Y[used], carried)
            estimate = self._solve(problem)
            extra = self._scores.take(forecast.cycle, table, problem, estimate)
        analysis = self._scatter(estimate.members, forecast.background)
        self._write(products, problem, estimate)
        state, first = guess.state.beside(analysis), extent(comm, len(guess.table))[0]
        after = guess.observer(state)
        after[:, ~guess.observer.direct] = np.nan
        return Result(
            comm=comm,
            background=background,
            analysis=analysis,
            table=guess.table,
            sites=guess.sites,
            prior=guess.prior,
            posterior=Observed.of(after),
            update=None,  # type: ignore[arg-type]
            home=state.home,
            extra={
                name: column[first : first + len(guess.table)] for name, column in extra.items()
            },
        )

    def record(self, result: Result, runs: dict[str, EnsembleStore], carried: object) -> Record:
        return self._scores.record

    def _problem(
        self,
        forecast: Forecast,
        table: ObservationTable,
        observed: np.ndarray,
        carried: dict[str, np.ndarray],
    ) -> Problem:
        config, time = self.config, self.schedule.time(forecast.cycle)
        if not self._sites.serves(table):
            self._sites = Sites(table, forecast.background, self.vectors, self._taper)
        background, sites = self._gather(forecast.background), self._sites
        needs_matrix = "scale" in self.method.settings or scope.impact_lead(config, self.method)
        H = sites.H(background[:, 0]) if needs_matrix else None
        self._static.memory = carried
        return Problem(
            start=self.schedule.time(forecast.cycle - 1),
            time=time,
            previous=self._gather(forecast.window.slots[0]),
            background=background,
            observed=observed,
            observations=Observations(
                table.value, table.error**2, np.nan_to_num(table.time, nan=time), H
            ),
            taper=lambda: sites.taper,
            inflation=config.inflation.multiplicative,
            settings=config.baseline,
            model=self.dynamics,
            static=self._static,
            memory=carried,
            rng=np.random.default_rng([config.analysis.seed, forecast.cycle]),
        )

    def _solve(self, problem: Problem) -> Estimate:
        name, inflation = self.config.analysis.method, self.config.inflation
        try:
            with np.errstate(all="ignore"):
                estimate = self.method.analyze(problem)
        except np.linalg.LinAlgError:
            estimate = Estimate(np.full(1, np.nan))
        if not np.isfinite(estimate.members).all():
            stiff = "steps" in self.method.settings
            cure = "Raise baseline.steps" if stiff else "Try less inflation, or more observations"
            raise LetkfError(f'the "{name}" analysis has blown up. {cure}')
        if "nmc_cycles" in self.method.settings:
            self._static.learn(problem, estimate.members)
        if not self.method.ensemble:
            return estimate
        mean, X = split(estimate.members)
        if inflation.rotate:
            X = X @ rotation(X.shape[1], problem.rng).T
        return replace(estimate, members=mean[:, None] + inflation.posterior * X)

    def _gather(self, ensemble: EnsembleStore) -> np.ndarray:
        return self._of_members(partial(self.vectors.of_member, ensemble))

    def _of_members(self, vector: Callable[[int], np.ndarray]) -> np.ndarray:
        return columns(self.comm, {member: vector(member) for member in self.runner.mine})

    def _scatter(self, members: np.ndarray, like: EnsembleStore) -> EnsembleStore:
        sink = self.runner.sink(like)  # type: ignore[arg-type]
        for member in self.runner.mine:
            for name, values in self.vectors.parts(members[:, member]):
                sink.write(member, name, values.astype(like.layout.fields[name].dtype))
        return sink.close()

    def _write(self, products: Mapping[str, Product], problem: Problem, estimate: Estimate) -> None:
        for index in (
            RoundRobin(len(products), self.comm.size).of(self.comm.rank) if products else ()
        ):
            kind, mean = list(products)[index], estimate.members.mean(axis=1)
            increment = mean - problem.background.mean(axis=1)
            before = Estimate(problem.background).spread
            moments = {"mean": mean, "spread": estimate.spread, "background_spread": before}
            x = (moments | {"increment": increment})[kind]
            for name, values in self.vectors.parts(x):
                with self.comm.timer("write"):
                    products[kind].write(name, values, ALL)
