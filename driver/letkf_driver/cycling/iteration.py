"""Running in place (Kalnay and Yang 2010), and the outer loop (Yang, Kalnay and Hunt 2012).

Both smooth the ensemble at the window's start, forecast from there, and analyse the same
observations again, for as long as the forecast's departures fall.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from letkf_driver.cycling.experiment import Experiment, Forecast
from letkf_driver.cycling.random_streams import stream
from letkf_driver.cycling.settings import Iteration
from letkf_mpi.analysis import sites
from letkf_mpi.analysis.observe import Observer
from letkf_mpi.analysis.state.workload import distribute
from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.distributed import DistributedEnsemble, Product
from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.sums import total


@dataclass(frozen=True)
class IteratedAnalysis:
    """The repeated analysis of one cycle. All methods are collective."""

    experiment: Experiment
    settings: Iteration

    def analyze(
        self,
        forecast: Forecast,
        table: ObservationTable,
        carried: dict[str, np.ndarray],
        products: Mapping[str, Product],
    ) -> tuple[EnsembleStore, Result, int]:
        """The last forecast's start, the result, and how many analyses it took.

        Departures and estimates are the first analysis's: later forecasts have seen the data.
        """
        experiment, settings, known = self.experiment, self.settings, dict(carried)
        again = self._ensemble if settings.method == "running-in-place" else self._mean
        others = {kind: product for kind, product in products.items() if kind != "increment"}
        first = result = experiment.analyze(forecast, table, carried, others)
        background, misfit, count = forecast.background, self._misfit(forecast, first.table), 1
        while count < settings.limit:
            trial = again(forecast, result, count)
            if not (now := self._misfit(trial, first.table)) < (1 - settings.improvement) * misfit:
                break
            forecast, misfit, count = trial, now, count + 1
            result = experiment.analyze(forecast, table, dict(known), others)
        if "increment" in products:
            self._write_increment(background, result.analysis, products["increment"])
        last = {name: getattr(result, name) for name in ("analysis", "posterior", "update")}
        last["parameters"] = {
            name: replace(one, analysis=result.parameters[name].analysis)
            for name, one in first.parameters.items()
        }
        return forecast.window.slots[0], replace(first, **last), count

    def _misfit(self, forecast: Forecast, table: ObservationTable) -> float:
        """The mean of (departure / error)^2."""
        comm, config = self.experiment.comm, self.experiment.config
        with comm.timer("observe"):
            located = sites.locate(table, 0, forecast.background, config)[table.in_use]
            state = distribute(comm, forecast.background, config, located, self.experiment.folder)
            mean = Observer(state, table, forecast.window).background().mean
        used = (table.status == Status.ASSIMILATED.value) & np.isfinite(mean)
        count, squares = total(comm, ((table.value - mean)[used] / table.error[used]) ** 2)
        return squares / max(count, 1)

    def _ensemble(self, forecast: Forecast, result: Result, count: int) -> Forecast:
        start = self.experiment.smooth(result, forecast.window.slots[0])
        if self.settings.noise:
            start = self._perturbed(result, start, count)
        return self.experiment.forecast(start, forecast.cycle)

    def _mean(self, forecast: Forecast, result: Result, count: int) -> Forecast:
        """The analysed perturbations at each time, round one forecast from the smoothed mean."""
        experiment, slots = self.experiment, []
        start = experiment.smooth(result, forecast.window.slots[0])
        trajectory = self._from_mean(start, experiment.schedule.slots(forecast.cycle))
        for central in trajectory[1:]:
            if central.time == forecast.background.time:
                analysis = result.analysis
            else:
                slot = next(one for one in forecast.window.slots if one.time == central.time)
                analysis = experiment.smooth(result, slot)
            slots.append(self._perturbed(result, analysis, count, central))
        background = slots.pop(experiment.config.cycle.slots - 1)
        return Forecast(forecast.cycle, background, replace(forecast.window, slots=[start, *slots]))

    def _from_mean(self, start: EnsembleStore, times: list[float]) -> list[EnsembleStore]:
        """The mean takes the first member's place, on the first rank."""
        comm, runner = self.experiment.comm, self.experiment.runner
        sink = runner.sink(start)
        for name in start.layout.analysed:
            mean = _gathered_mean(comm, start, name)
            if comm.rank == 0:
                sink.write(0, name, mean.astype(start.layout.fields[name].dtype))
        with comm.timer("forecast"):
            return replace(runner, mine=range(comm.rank == 0)).forecast(sink.close(), times)

    def _perturbed(
        self,
        result: Result,
        ensemble: EnsembleStore,
        count: int,
        central: EnsembleStore | None = None,
    ) -> EnsembleStore:
        """With noise added, recentred on any `central` forecast, and within its constraints."""
        comm, names = self.experiment.comm, ensemble.layout.analysed
        constraints = Constraints.of(ensemble.layout, self.experiment.config.variables)
        state = result.update.load(ensemble, {*names, *constraints.names})
        moves = dict.fromkeys(names, np.zeros(()))
        moments = {name: state.moments(name) for name in names}
        for name in names if central else ():
            assert central
            centre = state.scatter(name, None if comm.rank else central.read(0, name))
            moves[name] = centre - moments[name][0]
        interfaces = constraints.on(state).interfaces
        for member, noise in enumerate(self._noise(state, count)):
            before, after = state.member(member), {}
            for name in names:
                change = moves[name] + self.settings.noise * moments[name][1] * noise[name]
                after[name] = (before(name) + change).astype(ensemble.layout.fields[name].dtype)
            constraints.apply(after, before, interfaces)
            for name in names:
                state.field(name)[member] = after[name]
        return state.write(self.experiment.runner.sink(ensemble))

    def _noise(self, state: DistributedEnsemble, count: int) -> Iterator[dict[str, np.ndarray]]:
        """Each member's standard normal fields at this rank's columns. The ranks draw a member
        each at a time, over the whole grid, so the numbers do not depend on the subdomains."""
        comm, seed, time = state.comm, self.experiment.config.analysis.seed, state.source.time or 0

        def draw(member: int, name: str) -> np.ndarray:
            field = state.layout.fields[name]
            rng = stream(seed, f"repeat {count} of {name}", member, time)
            return rng.standard_normal((field.levels, field.grid.x.size))

        for first in range(0, state.size, comm.size):
            members = range(first, min(first + comm.size, state.size))
            drawn = {
                (m, name): draw(m, name) for m in members[comm.rank :][:1] for name in state.names
            }
            for member in members:
                yield {name: state.scatter(name, drawn.get((member, name))) for name in state.names}

    def _write_increment(
        self, background: EnsembleStore, analysis: EnsembleStore, product: Product
    ) -> None:
        comm = self.experiment.comm
        for name in background.layout.analysed:
            increment = _gathered_mean(comm, analysis, name) - _gathered_mean(
                comm, background, name
            )
            if comm.rank == 0:
                product.write(name, increment, ALL)


def _gathered_mean(comm: Communicator, ensemble: EnsembleStore, name: str) -> np.ndarray:
    """Collective: (level, column) on the first rank."""
    state = DistributedEnsemble.evenly(comm, ensemble, [name])
    return state.gather(name, state.mean(name))
