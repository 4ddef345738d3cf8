"""`letkf check --restart`: how much of an increment the model keeps when it starts from it.

The model M runs for its shortest step from a member x, and from x + d. For each variable,

    kept = sum of d (M(x + d) - M(x)) / sum of d^2

is the slope of the regression of the response on the increment. It is near 1 if the model starts
from that variable, and 0 if it starts from another one, or from another record.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from letkf_driver import console
from letkf_driver.boundary import formula_of, leading_variable
from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.forecasts.external import InFiles
from letkf_driver.cycling.forecasts.incremental import IncrementalUpdate
from letkf_driver.cycling.forecasts.runner import Runner
from letkf_mpi import notices
from letkf_mpi.cf.time import Duration
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.limits import UNLIMITED
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.stores.files.members import FileStore

log = logging.getLogger("letkf")

Fields = Mapping[str, np.ndarray]
"""By variable, (level, column)."""

SHARE = 0.25
"""The increment, as a share of the difference between two members."""
ENOUGH = 0.5
"""An increment of which less is kept is lost, unless the model passes it on: given that variable's
alone, some variable then responds by this share of its own increment."""
SLIGHT = 0.1
"""A derived variable's increment is lost if it responds by less than this share of it."""


def check_restart(experiment: Experiment) -> None:
    """Print how much of each variable's increment is kept, and warn of those that are lost."""
    trial = RestartTrial.of(experiment)
    wanted = _difference_of_members(experiment.runner.template)
    increment, response = trial.respond(wanted, constrained=True)
    sizes = {name: size for name, d in increment.items() if (size := _rms(d))}
    rows: list[tuple[object, ...]] = [("", "rms increment", "kept", "correlation", "")]
    lost = {}
    for name, d in increment.items():
        if name not in sizes:
            rows.append((name, 0.0, None, None, "not tested: the members are alike"))
            continue
        kept, correlation = _regression(d, response[name])
        if min(kept, correlation) >= ENOUGH:
            remark = ""
        elif _is_diagnostic(trial.background, name):
            remark = "a diagnostic"
        elif trial.constraints.limits.get(name, UNLIMITED).follows:  # it has no increment alone
            remark = "lost" if _rms(response[name]) < SLIGHT * sizes[name] else "follows others"
        else:  # fast waves may have taken it away, or the response to others may hide it
            alone = trial.respond({name: d}, constrained=False)[1]
            felt = max(_rms(alone[other]) / size for other, size in sizes.items())
            kept, correlation = _regression(d, alone[name])
            remark = "lost" if felt < ENOUGH else "read, and passed on" * (kept < ENOUGH)
        if remark == "lost":
            lost[name] = kept
        rows.append((name, sizes[name], f"{kept:.2f}", f"{correlation:.2f}", remark))
    title = f"Restart: the share of an increment that the model keeps after {trial.length}"
    log.info("\n%s\n%s", title, console.table(rows))
    for name, kept in lost.items():
        notices.warn(
            "increment_lost",
            "the model loses the increment of {variable}, and keeps {kept:.0%} of it. It may start "
            "from another variable, record or file, or work this one out anew",
            variable=name,
            kept=kept,
        )
    if trial.one_step:  # the increment at the edge is meant to fade toward the boundary's next time
        _check_edge(trial, increment, response)
    if not sizes:
        notices.warn("restart_untested", "the members are alike, so no increment could be tried")


def _is_diagnostic(members: EnsembleStore, name: str) -> bool:
    if not isinstance(members, FileStore):
        return False
    with members:
        return bool(members.catalog(0).require(name).profile.diagnostic)


def _check_edge(trial: "RestartTrial", increment: Fields, response: Fields) -> None:
    """The same in the outermost rows, for the variables that a lateral boundary file sets there."""
    kept = {}
    for name in (name for name in _set_by_boundary(trial.background) if name in increment):
        edge = np.ones(trial.background.layout.fields[name].grid.shape, bool)
        edge[1:-1, 1:-1] = False
        d, r = (fields[name][:, edge.ravel()] for fields in (increment, response))
        if _rms(d):
            kept[name] = _regression(d, r)[0]
    if kept:
        log.info("Kept at the edge: %s", ", ".join(f"{n} {k:.2f}" for n, k in kept.items()))
    if lost := [name for name, share in kept.items() if share < ENOUGH]:
        notices.warn(
            "increment_lost_at_edge",
            "the model loses the increment of {variables} in its outermost rows. Its lateral "
            "boundary file must follow the analysis: say where it is in `model.boundary`",
            variables=", ".join(lost),
        )


def _set_by_boundary(members: EnsembleStore) -> list[str]:
    if not isinstance(members, FileStore):
        return []
    with members:
        state = members.catalog(0)
        if not (form := state.profile.boundary):
            return []
        named = (field for key in form.fields for field in key.split() if field.isidentifier())
        formulas = ((field, formula_of(form, field, state)) for field in named)
        return [leading_variable(formula, field) for field, formula in formulas if formula]


@dataclass(frozen=True)
class RestartTrial:
    """Short forecasts of the first member, from a state that the model itself has written."""

    experiment: Experiment
    runner: Runner
    length: Duration
    background: EnsembleStore
    undisturbed: EnsembleStore
    """The forecast from `background`."""

    @classmethod
    def of(cls, experiment: Experiment) -> "RestartTrial":
        runner, cycle = replace(experiment.runner, mine=[0]), experiment.config.cycle
        step = runner.coupler.settings.time_step if isinstance(runner, InFiles) else None
        length = cycle.incremental or step or Duration(cycle.interval.seconds / cycle.slots)
        background = _forecast(runner, runner.load(runner.template), length)
        return cls(experiment, runner, length, background, _forecast(runner, background, length))

    @property
    def one_step(self) -> bool:
        runner = self.runner
        return isinstance(runner, InFiles) and self.length == runner.coupler.settings.time_step

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints.of(self.background.layout, self.experiment.config.variables)

    def respond(self, change: Fields, constrained: bool) -> tuple[Fields, Fields]:
        """The increment as it is written, and the change that it makes to the forecast."""
        background, config, constraints = self.background, self.experiment.config, self.constraints
        with background:
            before = {name: background.read(0, name) for name in background.layout.analysed}
            after = {
                name: (before[name] + d).astype(before[name].dtype) for name, d in change.items()
            }
            if constrained:
                constraints.apply(
                    {n: v.T for n, v in after.items()},
                    lambda n: background.read(0, n).T,
                    constraints.interfaces(lambda n: background.read(0, n)),
                )
            writer = self.runner.sink(background)
            for name, values in after.items():
                writer.write(0, name, values)
            analysis = writer.close()
        gradual = None
        if span := config.cycle.incremental:
            parts = config.cycle.incremental_parts
            gradual = IncrementalUpdate(background, background, span.seconds, parts, constraints)
        forecast = _forecast(self.runner, analysis, self.length, gradual)
        return _minus(analysis, background), _minus(forecast, self.undisturbed)


def _forecast(
    runner: Runner, start: EnsembleStore, length: Duration, gradual: IncrementalUpdate | None = None
) -> EnsembleStore:
    return runner.forecast(start, [(start.time or 0) + length.seconds], gradual)[-1]


def _difference_of_members(members: EnsembleStore) -> Fields:
    """An increment that is as balanced as an analysis's, which is a sum of such differences."""
    names = members.layout.analysed
    with members:
        for other in range(1, members.size):
            found = _minus(members, members, other)
            if any(found[name].any() for name in names):
                break
    return {name: SHARE * found[name] for name in names}


def _minus(one: EnsembleStore, other: EnsembleStore, member: int = 0) -> Fields:
    """A member of one less the first of the other; 0 where either is missing."""
    with one, other:
        return {
            name: np.nan_to_num(one.read(member, name).astype(float) - other.read(0, name))
            for name in one.layout.analysed
        }


def _regression(increment: np.ndarray, response: np.ndarray) -> tuple[float, float]:
    """The slope through the origin and the correlation, to two decimals."""
    product, size = float(np.mean(increment * response)), _rms(increment)
    correlation = product / size / (_rms(response) or np.inf)
    return round(product / size**2, 2) + 0.0, round(correlation, 2) + 0.0


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
