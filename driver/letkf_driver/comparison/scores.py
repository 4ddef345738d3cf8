"""Twin-experiment scores that only the comparison methods give."""

import numpy as np

from letkf_driver.comparison.scope import impact_lead
from letkf_driver.comparison.vectors import Vectors, columns
from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.history import By, Record
from letkf_mpi.baselines.impact import impact
from letkf_mpi.baselines.methods import Method
from letkf_mpi.baselines.problem import Estimate, Problem
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.observations.table import ObservationTable, Status


class ComparisonScores:
    def __init__(self, experiment: Experiment, method: Method, vectors: Vectors) -> None:
        self.experiment, self.method, self.vectors = experiment, method, vectors
        self.truth: EnsembleStore | None = None
        """At the analysis time of the cycle in hand."""
        self.record: Record = {}

    def take(
        self, cycle: int, table: ObservationTable, problem: Problem, estimate: Estimate
    ) -> dict[str, np.ndarray]:
        """Collective. Makes `record`, and returns more columns for the table."""
        config, method, self.record = self.experiment.config, self.method, {}
        if not self.truth:
            return {}
        if not method.ensemble:  # or one state would be scored as an ensemble with no spread
            self.record["analysis_spread"] = self._rms(estimate.spread)
            self.record["background_spread"] = self._rms(Estimate(problem.background).spread)
        if {"lag", "outer_loops"}.intersection(method.settings):
            lag = config.baseline.lag if "lag" in method.settings else 1
            self._smoothed(self.truth, lag, problem.memory, estimate)
        if lead := impact_lead(config, method):
            return {
                "adjoint_impact": self._impact(self.truth, cycle, lead, table, problem, estimate)
            }
        return {}

    def _smoothed(
        self, truth: EnsembleStore, lag: int, memory: dict[str, np.ndarray], estimate: Estimate
    ) -> None:
        past = list(memory.get("truths", ()))
        if estimate.smoothed is not None and len(past) == lag:
            self.record["smoothed_rmse"] = self._rms(estimate.smoothed - past[0])
        memory["truths"] = np.array([*past, self._vector(truth)][-lag:])

    def _impact(
        self,
        truth: EnsembleStore,
        cycle: int,
        lead: int,
        table: ObservationTable,
        problem: Problem,
        estimate: Estimate,
    ) -> np.ndarray:
        """The truth runs ahead: its noise depends on the time alone, so it will repeat itself."""
        for ahead in range(cycle + 1, cycle + lead + 1):
            truth = self.experiment.forecast(truth, ahead, "truth").background
        end = self.experiment.schedule.time(cycle + lead)
        used, impacts = table.status == Status.ASSIMILATED.value, np.full(len(table), np.nan)
        impacts[used], change = impact(problem, estimate, self._vector(truth), end)
        types = table.type[used]
        sums = np.bincount(types.codes, impacts[used], len(types.names))
        self.record["adjoint_impact"] = By("type", dict(zip(types.names, sums.tolist())))
        self.record["forecast_error_change"] = change
        return impacts

    def _vector(self, truth: EnsembleStore) -> np.ndarray:
        experiment = self.experiment
        mine = {m: self.vectors.of_member(truth, m) for m in experiment.runners["truth"].mine}
        return columns(experiment.comm, mine)[:, 0]

    def _rms(self, x: np.ndarray) -> By:
        parts = self.vectors.parts(x)
        return By("variable", {name: float(np.mean(part**2)) ** 0.5 for name, part in parts})
