"""The config's run gives the adjoint's impacts. The same run with the LETKF gives EFSO's."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from msgspec.structs import replace

from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.impact.cases import ImpactCase, means
from letkf_driver.impact.norm import Norm
from letkf_driver.sweep import runs
from letkf_mpi.baselines.settings import Baseline
from letkf_mpi.extensions.diagnostics.impact import assimilated, load_forecast
from letkf_mpi.parallel.communicator import Communicator

SPIN_UP = 0.1


def measure(config: CycleConfig) -> runs.Series:
    """The bad station is the last network's only one."""
    first, lead = int(SPIN_UP * config.cycle.count), config.baseline.impact_lead
    adjoint = runs.measure(config)["adjoint_impact.eleventh"][first:]
    ours = replace(config, analysis=replace(config.analysis, method="letkf"), baseline=Baseline())
    with TemporaryDirectory(prefix="letkf-") as scratch:
        efso = _efso(Experiment(Communicator(), ours, Path(scratch)), lead)[first:]
    totals = efso.sum(axis=0)
    return {
        "efso_score": _score(efso[:, -1]),
        "adjoint_score": _score(adjoint),
        "efso_rank": np.array(np.count_nonzero(totals >= totals[-1]), float),
    }


def _score(impacts: np.ndarray) -> np.ndarray:
    return np.array(impacts.mean() / impacts.std(ddof=1) * len(impacts) ** 0.5)


def _efso(experiment: Experiment, lead: int) -> np.ndarray:
    """(cycle, observation)"""
    comm, config, runner = experiment.comm, experiment.config, experiment.runner
    stage, found = experiment.first_stage(), []
    members, nature = stage.members, [experiment.forecast(stage.runs["truth"], 1, "truth")]
    for cycle in range(2, config.cycle.count + lead + 1):
        nature.append(experiment.forecast(nature[-1].background, cycle, "truth"))
    ahead = runner.forecast(members, [experiment.schedule.time(lead)])[-1]
    for cycle in range(1, config.cycle.count + 1):
        table = experiment.observe(experiment.read_observations(cycle), nature[cycle - 1])
        result = experiment.analyze(experiment.forecast(members, cycle), table, {})
        members, end = result.analysis, [experiment.schedule.time(cycle + lead)]
        before, ahead = (runner.forecast(start, end)[-1] for start in (ahead, members))
        state, truth = load_forecast(comm, ahead, config), nature[cycle + lead - 1].background
        earlier, verifying = means(state, before), means(state, truth)
        case = ImpactCase(cycle, assimilated(result, state), state, earlier, verifying)
        found.append(case.evaluate(Norm(), config)[0])
    return np.array(found)
