"""Running in place (Kalnay and Yang 2010), and the outer loop (Yang, Kalnay and Hunt 2012).

Both smooth the ensemble at the window's start, forecast from there, and analyse the same
observations again, for as long as the forecast's departures fall.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from letkf_driver.cycling.experiment import Experiment, Forecast
from letkf_driver.cycling.random_streams import stream
from letkf_driver.cycling.settings import Iteration
from letkf_mpi.analysis import sites
from letkf_mpi.analysis.observe import Observer
from letkf_mpi.analysis.state.workload import distribute
from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.distributed import Product
from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.extensions.fields import Shift, Shifted, means, moments, refuse_hx
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel.sums import total
from letkf_mpi.parallel.transpose import Share, join_blocks


@dataclass(frozen=True)
class IteratedAnalysis:
    """All methods are collective."""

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
        refuse_hx(table, "[iteration]")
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
            start = self._shifted(start, self._noise(start, count))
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
            slots.append(self._shifted(analysis, self._recentring(analysis, central, count)))
        background = slots.pop(experiment.config.cycle.slots - 1)
        return Forecast(forecast.cycle, background, replace(forecast.window, slots=[start, *slots]))

    def _from_mean(self, start: EnsembleStore, times: list[float]) -> list[EnsembleStore]:
        """The mean takes the first member's place, on the first rank."""
        comm, runner = self.experiment.comm, self.experiment.runner
        sink = runner.sink(start)
        for name, mean in means(comm, start).items():
            if comm.rank == 0:
                sink.write(0, name, mean.astype(start.layout.fields[name].dtype))
        with comm.timer("forecast"):
            return replace(runner, mine=range(comm.rank == 0)).forecast(sink.close(), times)

    def _recentring(self, ensemble: EnsembleStore, central: EnsembleStore, count: int) -> Shift:
        comm, moves = self.experiment.comm, {}
        share, noise = Share(ensemble.size, comm.size), self._noise(ensemble, count)
        for name, mean in means(comm, ensemble).items():
            move = (central.read(0, name) - mean).ravel() if comm.rank == 0 else np.empty(0)
            block = comm.exchange(move, share.blocks(len(move)))
            moves[name] = join_blocks(comm, share, block).reshape(mean.shape)
        return lambda member, name: moves[name] + noise(member, name)

    def _noise(self, ensemble: EnsembleStore, count: int) -> Shift:
        comm, seed = self.experiment.comm, self.experiment.config.analysis.seed
        spread = {name: moments(comm, ensemble, name)[1] for name in ensemble.layout.analysed}

        def noise(member: int, name: str) -> np.ndarray:
            rng = stream(seed, f"repeat {count} of {name}", member, ensemble.time or 0)
            return self.settings.noise * spread[name] * rng.standard_normal(spread[name].shape)

        return noise

    def _shifted(self, ensemble: EnsembleStore, shift: Shift) -> EnsembleStore:
        """As the runner keeps ensembles, so that it can forecast from it; and within bounds."""
        comm, layout = self.experiment.comm, ensemble.layout
        constraints = Constraints.of(layout, self.experiment.config.variables)
        sink, source = self.experiment.runner.sink(ensemble), Shifted(ensemble, shift)
        for member in Share(ensemble.size, comm.size, 1 if sink.one_writer else None).of(comm.rank):
            values = {name: _by_column(source, member, name) for name in layout.analysed}
            constraints.apply(values, partial(_by_column, ensemble, member))
            for name, own in values.items():
                sink.write(member, name, own.T)
        written = sink.close()
        comm.barrier()
        return written

    def _write_increment(
        self, background: EnsembleStore, analysis: EnsembleStore, product: Product
    ) -> None:
        comm = self.experiment.comm
        for name in background.layout.analysed:
            increment = moments(comm, analysis, name)[0] - moments(comm, background, name)[0]
            if comm.rank == 0:
                product.write(name, increment, ALL)


def _by_column(ensemble: EnsembleStore, member: int, name: str) -> np.ndarray:
    return ensemble.read(member, name).T
