"""The steps of a cycle (forecast, observe, analyse, smooth), and the state between cycles."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from letkf_driver.cycling.forecasts.external import InFiles
from letkf_driver.cycling.forecasts.incremental import IncrementalUpdate
from letkf_driver.cycling.history import By, Record
from letkf_driver.cycling.setting_up import SetUp
from letkf_driver.cycling.settings import CycleConfig
from letkf_driver.cycling.signals import StopRequest
from letkf_driver.results.control import ROLE, from_elsewhere
from letkf_driver.results.summary import departures, estimates_in_brief, label, parameters_in_brief
from letkf_mpi import notices
from letkf_mpi.analysis.features import Feature, Option
from letkf_mpi.analysis.task import DeterministicRun, Result
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.distributed import Product
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.extensions.chain import analyze
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.schema.times import TimeContext
from letkf_mpi.observations.slices import even
from letkf_mpi.observations.table import ObservationTable, concatenate
from letkf_mpi.parallel.communicator import Communicator


@dataclass(frozen=True)
class Stage:
    """The state between two cycles, which is what a checkpoint holds."""

    cycle: int
    members: EnsembleStore
    runs: dict[str, EnsembleStore] = field(default_factory=dict)
    """In a twin experiment "truth", and perhaps "free"; and in any, perhaps "control"."""
    carried: dict[str, np.ndarray] = field(default_factory=dict)
    """Adaptive estimates, the same on every rank. Replace the arrays, never change them."""
    pending: dict[str, EnsembleStore] = field(default_factory=dict)
    """With incremental updating, the forecast that has yet to take the increment: "background",
    and "origin" if it starts again from an earlier slot."""


@dataclass(frozen=True)
class Forecast:
    """One ensemble through one cycle's window."""

    cycle: int
    background: EnsembleStore
    """At the analysis time."""
    window: Window
    """Its slots are all the other times, the first being the forecast's start."""
    control: "Forecast | None" = None

    def at(self, time: float) -> EnsembleStore:
        return next(one for one in (self.background, *self.window.slots) if one.time == time)

    def within(self) -> list[EnsembleStore]:
        """In order of time, the slots whose observations belong to this cycle."""
        slots = sorted([*self.window.slots, self.background], key=lambda slot: slot.time or 0)
        return [slot for slot in slots if (slot.time or 0) > self.window.start]


class Experiment(SetUp):
    def __init__(
        self, comm: Communicator, config: CycleConfig, folder: Path, stop: StopRequest | None = None
    ) -> None:
        if type(self) is Experiment:  # any other method comes as a subclass
            config.check_options(Option("this command", needs={Feature.FILTER}))
        super().__init__(comm, config, folder, stop)

    def first_stage(self) -> Stage:
        runs = {role: runner.load(runner.template) for role, runner in self.runners.items()}
        return Stage(0, runs.pop("member"), runs)

    def read_observations(self, cycle: int) -> ObservationTable:
        """Collective: this rank's slice of those in files. Call it before the forecast, which then
        holds every field that they need."""
        runner, sets = self.runner, self.config.observations
        if not sets:
            return ObservationTable.empty()
        size, calendar = runner.template.size, runner.template.layout.calendar
        time = self.schedule.time(cycle)
        with self.comm.timer("read"), notices.strict(self.config.analysis.strict):
            context = TimeContext(time, calendar)
            files = ObservationFiles(sets, context, range(size), size, comm=self.comm)
            while names := files.fields.missing(runner.template.layout):
                self._layout_with(names)
            return files.to_table(runner.template.layout)

    def forecast(
        self,
        start: EnsembleStore,
        cycle: int,
        role: str = "member",
        pending: Mapping[str, EnsembleStore] = {},
    ) -> Forecast:
        """From the previous analysis time through this cycle's window. Not collective."""
        incremental, again = (
            self._incremental(pending),
            self.schedule.again(cycle - 1) if pending else [],
        )
        with self.comm.timer("forecast"):
            slots = self.runners[role].forecast(
                start, again + self.schedule.slots(cycle), incremental
            )
        del slots[1 : 1 + len(again)]
        background = slots.pop(self.config.cycle.slots)
        return Forecast(cycle, background, Window(*self.schedule.window(cycle), slots))

    def _incremental(self, pending: Mapping[str, EnsembleStore]) -> IncrementalUpdate | None:
        settings = self.config.cycle
        if not (pending and settings.incremental):
            return None
        background, span = pending["background"], settings.incremental.seconds
        constraints = Constraints.of(background.layout, self.config.variables)
        origin = pending.get("origin", background)
        return IncrementalUpdate(background, origin, span, settings.incremental_parts, constraints)

    def aim(self, background: EnsembleStore) -> None:
        """Collective: place the targeted networks for this cycle."""
        for network in self.nature.networks if self.nature else ():
            if network.settings.targeted:
                network.aim(self.comm, background, self.config.localization)

    def observe(self, table: ObservationTable, truth: Forecast | None) -> ObservationTable:
        """Collective: `table`, and what the networks see of the truth."""
        if not (self.nature and truth):
            return table
        with self.comm.timer("observe"):
            seen = self.nature.observe(truth.within(), truth.background)
            read = len(table) or table.origins  # an empty file counts, for all ranks know of it
            both = concatenate([table, seen]) if read and len(seen) else seen or table
            return even(self.comm, both)

    def analyze(
        self,
        forecast: Forecast,
        table: ObservationTable,
        carried: dict[str, np.ndarray],
        products: Mapping[str, Product] = {},
    ) -> Result:
        """Collective. What is to be remembered goes into `carried`; the forecast stays as it is."""
        background = forecast.background
        result = analyze(
            self.comm,
            background,
            table,
            self.runner.sink(background),
            self.config,
            window=forecast.window,
            products=products,
            cycle=forecast.cycle,
            estimates=dict(carried),
            scratch=self.folder,
            deterministic=self._beside(forecast),
        )
        carried.update(result.estimates)
        return result

    def after_analysis(self, analysis: EnsembleStore) -> None:
        """Collective: an external model's commands, which may change the members' files."""
        if isinstance(self.runner, InFiles):
            for command in self.runner.coupler.settings.commands("after_analysis"):
                analysis.close()
                self.comm.barrier()
                with self.comm.timer("forecast"):
                    self.runner.after_analysis(command, analysis)
                self.comm.barrier()

    def smooth(
        self, result: Result, ensemble: EnsembleStore, products: Mapping[str, Product] = {}
    ) -> EnsembleStore:
        """Collective: the no-cost smoother. `ensemble` is the forecast at another time."""
        return result.update.apply(ensemble, self.runner.sink(ensemble), products)

    def record(self, result: Result, runs: dict[str, EnsembleStore], carried: object) -> Record:
        """What the extensions add to the cycle's history; complete on the first rank."""
        record: Record = {}
        for name, entry in estimates_in_brief(result).items():
            dimension = "type" if name == "estimated_error" else "predictor"
            record[name] = By(dimension, entry) if isinstance(entry, dict) else entry
        for score in ("mean", "spread") if result.parameters else ():
            values = {
                name: one[f"analysis_{score}"] for name, one in parameters_in_brief(result).items()
            }
            record[f"parameter_{score}"] = By("parameter", values)
        if "sensitivity" in result.extra:
            sums = {label(one): one["sensitivity"] for one in departures(result)}
            record["sensitivity"] = By("group", {k: v for k, v in sums.items() if v is not None})
        return record

    def _beside(self, forecast: Forecast) -> dict[str, DeterministicRun]:
        if (settings := self.config.control) and settings.analysed:
            return from_elsewhere(settings, self.runner.template, forecast.background.time)
        if not (run := forecast.control):
            return {}
        return {
            ROLE: DeterministicRun(
                run.background, run.window, self.control[ROLE].sink(run.background)
            )
        }
