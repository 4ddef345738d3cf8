"""A run that can be stopped, killed and resumed."""

import contextlib
import logging
import time
from pathlib import Path

from letkf_driver import console
from letkf_driver.cycling.departures import LARGE, divergence, runaway
from letkf_driver.cycling.experiment import Experiment
from letkf_driver.cycling.forecasts.external import InFiles
from letkf_driver.cycling.loop import one_cycle
from letkf_driver.cycling.messages import (
    announce_spin_up,
    closing_table,
    opening,
    progress_text,
    warn_of_left_out,
)
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.cycling.signals import Stopped, StopRequest
from letkf_driver.cycling.storage import checkpoint
from letkf_driver.cycling.storage.cycles import cycle_folder, folder_of, write_states
from letkf_driver.cycling.storage.directory import checkpoints, claimed, require_same
from letkf_driver.results.folder import staged
from letkf_mpi import notices
from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")

_WHY_INFLATION_GROWS = (
    "It grows when no spread explains the departures: look for errors that are stated too small, "
    "wrong units or a bias, with `letkf report`; or bound it with adaptive.inflation_limits, or "
    "use inflation.rtps instead"
)


class RunawayInflation(LetkfError):
    """The run stops, because its adaptive inflation grows without bound."""


def run_cycles(
    comm: Communicator,
    config: CycleConfig,
    overwrite: bool = False,
    until: int | None = None,
    kind: type[Experiment] = Experiment,
) -> bool:
    """Collective. Start or resume, and go on to cycle `until`, or else to the last.

    Returns whether the run is finished.
    """
    count = config.cycle.count
    with notices.journal(), StopRequest() as stop, contextlib.ExitStack() as stack:
        comm.barrier()  # whoever sees the lock may count on every rank to stop cleanly
        comm.on_root(lambda: stack.enter_context(claimed(config, overwrite)))
        announce_spin_up(config)
        with comm.guard():
            run = CyclingRun(kind(comm, config, config.output.directory, stop))
        log.info("%s", opening(run.experiment, run.stage.cycle))
        run.advance(count if until is None else min(until, count))
        if run.stage.cycle == count:
            run.finish()
        return run.stage.cycle == count


class CyclingRun:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.comm, self.config = experiment, experiment.comm, experiment.config
        self.stage, self.history = checkpoint.resume(experiment)
        if self.stage.cycle > self.config.cycle.count:
            raise InputError(
                f"{experiment.folder} has reached cycle {self.stage.cycle}, beyond cycle.count = "
                f"{self.config.cycle.count}. Raise it, or start again with --overwrite"
            )
        self._saved, self._saved_at, self._warned = self.stage.cycle, time.monotonic(), False

    def advance(self, last: int) -> None:
        """Whatever ends this, the last finished cycle is kept."""
        try:
            with self.comm.guard(), console.progress(self.comm, "Cycling") as progress:
                while self.stage.cycle < last:
                    self._cycle()
                    progress(
                        self.stage.cycle / self.config.cycle.count, progress_text(self.history)
                    )
        except Exception as failure:
            if not isinstance(failure, Stopped | RunawayInflation):
                self._warn_of_inflation()
            try:
                with self.comm.guard():
                    self._save()
            except (LetkfError, OSError) as error:
                notices.warn(
                    "checkpoint_not_written",
                    "no checkpoint could be written for cycle {cycle}: {cause}",
                    cycle=self.stage.cycle,
                    cause=error,
                )
            raise
        self._save()

    def _cycle(self) -> None:
        experiment, comm = self.experiment, self.comm
        with cycle_folder(experiment, self.stage.cycle + 1) as folder:
            stage, record = one_cycle(experiment, self.stage, folder)
        if stage.cycle == 1:
            warn_of_left_out(experiment, stage.members)
        waited = time.monotonic() - self._saved_at
        due = waited > self.config.output.checkpoint_every.seconds or isinstance(
            experiment.runner, InFiles
        )
        dues, signals = zip(*comm.allgather((due, experiment.stop.received)))
        self.stage = stage  # only now is it known that every rank got this far
        self.history.append(record)
        if not self._warned and comm.rank == 0 and (ratio := divergence(self.history)):
            self._warned = True
            notices.warn(
                "filter_diverged",
                "the filter seems to have diverged by cycle {cycle}: departures are {ratio:.1f} "
                "times what the spread and the observation errors explain. Try more inflation, a "
                "shorter localization radius or more members",
                cycle=len(self.history),
                ratio=ratio,
            )
        if self._adapts_freely and comm.broadcast(runaway(self.history)):
            raise RunawayInflation(
                f"the adaptive inflation has run away, to {record['inflation']:.3g} by cycle "
                f"{stage.cycle}. {_WHY_INFLATION_GROWS}"
            )
        if any(signals) and stage.cycle < self.config.cycle.count:
            raise Stopped(f"{max(signals)} after cycle {stage.cycle}")
        if dues[0]:
            self._save()

    @property
    def _adapts_freely(self) -> bool:
        return bool(self.config.inflation.adaptive and not self.config.adaptive.inflation_limits)

    def _warn_of_inflation(self) -> None:
        """A failure of the model or of the solve does not show that inflation led up to it."""
        first, rho = self.config.inflation.multiplicative, self.history.series("inflation", last=1)
        if self.comm.rank == 0 and len(rho) and rho[0] > LARGE * first:
            notices.warn(
                "inflation_grew",
                "the adaptive inflation had grown from {first:g} to {inflation:.3g} before this "
                "failure, and widens unobserved variables without bound. {advice}",
                first=first,
                inflation=rho[0],
                advice=_WHY_INFLATION_GROWS,
            )

    def _save(self) -> None:
        if self.stage.cycle > self._saved:
            checkpoint.save(self.experiment, self.stage, self.history)
            self._saved, self._saved_at = self.stage.cycle, time.monotonic()
            if self.comm.rank == 0:
                self.experiment.runner.tidy(self.stage.members.time, bool(self.stage.pending))

    def finish(self) -> None:
        experiment, comm = self.experiment, self.comm
        last = folder_of(experiment.folder, self.stage.cycle)
        if not comm.on_root(
            (last / "members").exists
        ):  # the count was lowered to the cycle reached
            with staged(comm, last / ".states") as folder:
                write_states(experiment, folder, self.stage.members, self.stage.runs)
            comm.on_root(lambda: _move_up(last / ".states"))
        if comm.rank == 0:
            experiment.runner.tidy(None)
            log.info("%s\n\nWrote %s", closing_table(self.history), experiment.folder)


def _move_up(folder: Path) -> None:
    for path in sorted(folder.iterdir(), key=lambda path: path.name == "members"):  # those last
        path.replace(folder.with_name(path.name))
    folder.rmdir()


def forecast_member(config: CycleConfig, member: int, until: int | None = None) -> None:
    """Make one member's next forecast, counting from 0, for the run to find when it goes on.

    Any number of these may run at once, between runs that pause. None goes beyond cycle `until`.
    """
    require_same(config)
    with StopRequest() as stop:
        experiment = Experiment(Communicator(), config, config.output.directory, stop)
        runner = experiment.runner
        if not isinstance(runner, InFiles):
            raise InputError("--member applies only to an external model: others stay in memory")
        if member not in runner.mine:
            raise InputError(f"--member {member + 1}: the members are 1 to {len(runner.mine)}")
        runner.mine = [member]
        cycle, members, pending = 0, runner.template, {}
        for newest in checkpoints(experiment.folder)[-1:]:
            if not checkpoint.holds(newest, runner.name(member)):
                notices.warn(
                    "checkpoint_damaged",
                    "{folder} is damaged, so no forecast is made: the run will fall back",
                    folder=newest,
                )
                return
            cycle = int(newest.name)
            members = runner.restore(newest, experiment.schedule.time(cycle))
            pending = checkpoint.pending(experiment, newest)
        if cycle < config.cycle.count and (until is None or cycle < until):
            experiment.forecast(members, cycle + 1, pending=pending)
