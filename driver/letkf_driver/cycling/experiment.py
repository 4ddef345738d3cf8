"""All that stays the same from cycle to cycle, and the steps that a cycle is made of."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from letkf_driver.cycling.forecasts.coupler import Coupler
from letkf_driver.cycling.forecasts.external import InFiles
from letkf_driver.cycling.forecasts.in_process import InProcess
from letkf_driver.cycling.forecasts.incremental import Gradual
from letkf_driver.cycling.forecasts.models import build_model
from letkf_driver.cycling.forecasts.runner import Runner
from letkf_driver.cycling.history import By, Record
from letkf_driver.cycling.schedule import Schedule
from letkf_driver.cycling.settings import CycleConfig, External
from letkf_driver.cycling.signals import StopRequest
from letkf_driver.cycling.twin.first_states import first_files
from letkf_driver.cycling.twin.nature import Nature
from letkf_driver.cycling.twin.network import Stations
from letkf_driver.results.control import ROLE, from_elsewhere, open_control
from letkf_driver.results.summary import departures, estimates_in_brief, label, parameters_in_brief
from letkf_models.protocol import Model
from letkf_mpi.analysis.consistency import check_settings
from letkf_mpi.analysis.state.ensemble import Product
from letkf_mpi.analysis.task import Beside, Result
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble import Layout, Source
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.chain import analyze
from letkf_mpi.netcdf.members import FileEnsemble, Group, groups_of, open_ensemble
from letkf_mpi.observations.reading.sets import read_observations
from letkf_mpi.observations.slices import even
from letkf_mpi.observations.table import Table, concatenate
from letkf_mpi.parallel.team import Team
from letkf_mpi.parallel.transpose import Share
from letkf_mpi.times import GREGORIAN, Date

TWIN_START = Date((2000, 1, 1, 0, 0, 0))


@dataclass(frozen=True)
class Stage:
    """All that one cycle hands to the next, and so all that a checkpoint holds."""

    cycle: int
    members: Source
    runs: dict[str, Source] = field(default_factory=dict)
    """In a twin experiment "truth", and perhaps "free"; and in any, perhaps "control"."""
    carried: dict[str, np.ndarray] = field(default_factory=dict)
    """All else that is remembered; the same on every rank. Replace arrays, never change them."""
    pending: dict[str, Source] = field(default_factory=dict)
    """With incremental updating, the forecast that has yet to take the increment: "background",
    and "origin" if it starts again from an earlier slot."""


@dataclass(frozen=True)
class Forecast:
    """One ensemble through one cycle's window."""

    cycle: int
    background: Source
    """At the analysis time."""
    window: Window
    """Its slots are all the other times, the first being the forecast's start."""
    control: "Forecast | None" = None

    def at(self, time: float) -> Source:
        return next(one for one in (self.background, *self.window.slots) if one.time == time)

    def within(self) -> list[Source]:
        """In order of time, the slots whose observations belong to this cycle."""
        slots = sorted([*self.window.slots, self.background], key=lambda slot: slot.time or 0)
        return [slot for slot in slots if (slot.time or 0) > self.window.start]


class Experiment:
    """Building one is collective. `folder` takes a twin's first states and a program's files."""

    runner: Runner
    nature: Nature | None

    def __init__(
        self, team: Team, config: CycleConfig, folder: Path, stop: StopRequest | None = None
    ) -> None:
        self.team, self.config, self.folder, self.stop = team, config, folder, stop or StopRequest()
        if type(self) is Experiment:  # any other method comes as a subclass
            config.analysis.refuse_comparison()
        self.model, truth_model = _models(config)
        template, truth = self._open(truth_model)
        check_settings(config, template.layout, template.size)
        if config.model_error.correction:
            from letkf_mpi.extensions.model_error.correction import check_lead

            check_lead(config.model_error.correction, template.layout, config.cycle.interval)
        if template.time is None:
            raise InputError(f"{template.paths(0)[0]}: holds no time; give it as cycle.start")
        if config.cycle.incremental and self.model is None and template.layout.parameters:
            raise InputError(
                f"cycle.incremental: {next(iter(template.layout.parameters))} is a parameter, and "
                "a program's increment file holds only fields. Leave out one or the other"
            )
        self.schedule = Schedule(template.time, config.cycle)
        mine = Share(template.size, team.size).of(team.rank)
        self.runner = self._runner(self.model, template, mine, "member")
        self.control = self._control(template)
        self.nature = self._nature(truth_model, truth) if truth else None
        self._asked: set[str] = set(template.layout.fields)

    @property
    def runners(self) -> dict[str, Runner]:
        return {"member": self.runner} | self.control | (self.nature.runners if self.nature else {})

    def first_stage(self) -> Stage:
        runs = {role: runner.load(runner.template) for role, runner in self.runners.items()}
        return Stage(0, runs.pop("member"), runs)

    def read_observations(self, cycle: int) -> Table:
        """Collective: this rank's slice of those in files. Call it before the forecast, which then
        holds every field that they need."""
        runner, sets = self.runner, self.config.observations
        if not sets:
            return Table.empty()
        size, calendar = runner.template.size, runner.template.layout.calendar
        time = self.schedule.time(cycle)
        with self.team.clock("read"):
            return read_observations(
                sets, self._layout_with, time, range(size), size, calendar, team=self.team
            )

    def forecast(
        self, start: Source, cycle: int, role: str = "member", pending: Mapping[str, Source] = {}
    ) -> Forecast:
        """From the previous analysis time through this cycle's window. Not collective."""
        gradual, again = self._gradual(pending), self.schedule.again(cycle - 1) if pending else []
        with self.team.clock("forecast"):
            slots = self.runners[role].forecast(start, again + self.schedule.slots(cycle), gradual)
        del slots[1 : 1 + len(again)]
        background = slots.pop(self.config.cycle.slots)
        return Forecast(cycle, background, Window(*self.schedule.window(cycle), slots))

    def _gradual(self, pending: Mapping[str, Source]) -> Gradual | None:
        settings = self.config.cycle
        if not (pending and settings.incremental):
            return None
        background, span = pending["background"], settings.incremental.seconds
        bounds = {name: one.limits[:2] for name, one in background.layout.fields.items()}
        for name, rule in self.config.variables.items():
            if (rule.min, rule.max) != (None, None):
                bounds[name] = rule.min, rule.max
        origin = pending.get("origin", background)
        return Gradual(background, origin, span, settings.incremental_parts, bounds)

    def aim(self, background: Source) -> None:
        """Collective: place the targeted networks for this cycle."""
        for network in self.nature.networks if self.nature else ():
            if network.settings.targeted:
                network.aim(self.team, background, self.config.localization)

    def observe(self, table: Table, truth: Forecast | None) -> Table:
        """Collective: `table`, and what the networks see of the truth."""
        if not (self.nature and truth):
            return table
        with self.team.clock("observe"):
            seen = self.nature.observe(truth.within(), truth.background)
            both = concatenate([table, seen]) if len(table) and len(seen) else seen or table
            return even(self.team, both)

    def analyze(
        self,
        forecast: Forecast,
        table: Table,
        carried: dict[str, np.ndarray],
        products: Mapping[str, Product] = {},
    ) -> Result:
        """Collective. What is to be remembered goes into `carried`; the forecast stays as it is."""
        background = forecast.background
        result = analyze(
            self.team,
            background,
            table,
            self.runner.sink(background),
            self.config,
            window=forecast.window,
            products=products,
            cycle=forecast.cycle,
            estimates=dict(carried),
            scratch=self.folder,
            beside=self._beside(forecast),
        )
        carried.update(result.estimates)
        return result

    def after_analysis(self, analysis: Source) -> None:
        """Collective: an external model's commands, which may change the members' files."""
        if isinstance(self.runner, InFiles) and isinstance(analysis, FileEnsemble):
            for command in self.runner.coupler.settings.commands("after_analysis"):
                analysis.close()
                self.team.barrier()
                with self.team.clock("forecast"):
                    self.runner.after_analysis(command, analysis)
                self.team.barrier()

    def smooth(
        self, result: Result, ensemble: Source, products: Mapping[str, Product] = {}
    ) -> Source:
        """Collective: the no-cost smoother. `ensemble` is the forecast at another time."""
        return result.update.apply(ensemble, self.runner.sink(ensemble), products)

    def record(self, result: Result, runs: dict[str, Source], carried: object) -> Record:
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

    def _open(self, truth_model: Model | None) -> tuple[FileEnsemble, Group | None]:
        """The first members, and the files of the first truth."""
        config, twin, start = self.config, self.config.twin, self.config.cycle.start
        files = config.ensemble
        truth: Group | None = None
        if files is None:
            assert twin
            time, seed = (start or TWIN_START).seconds(GREGORIAN), config.cycle.seed
            folder = self.folder / "initial"
            files, made = first_files(self.team, folder, self.model, truth_model, twin, time, seed)
            truth = (made,)
        elif twin and twin.truth:
            truth = groups_of(replace(files, files=twin.truth))[0]
        networks = twin.networks if twin else ()
        observed = [name for one in networks if isinstance(one.error, dict) for name in one.error]
        files = files.for_radius(config.localization.horizontal_km)
        return open_ensemble(replace(files, time=start or files.time), also=observed), truth

    def _runner(
        self, model: Model | None, template: FileEnsemble, mine: range, role: str
    ) -> Runner:
        if model is not None:
            return InProcess(template, mine, role, model, self.config.cycle.seed)
        coupler = self._coupler(len(template.paths(0)), role)
        return InFiles(template, mine, role, coupler, self.schedule, self.folder)

    def _coupler(self, files: int, role: str) -> Coupler:
        if role != "member":
            assert isinstance(self.runner, InFiles)
            return self.runner.coupler
        settings = self.config.model
        assert isinstance(settings, External)
        coupler = Coupler(settings, files, self.config.output.directory, self.stop)
        if self.config.cycle.incremental and not coupler.takes_increment:
            raise InputError(
                "cycle.incremental: the model is never handed the increment. Say where it reads "
                "it, in model.increment, or pass it {increment}"
            )
        if self.team.rank == 0:
            coupler.warn()
        return coupler

    def _control(self, template: FileEnsemble) -> dict[str, Runner]:
        """The control's runner, by its role, if there is a run to make."""
        if (settings := self.config.control) and self.config.iteration:
            raise InputError("[control] does not apply beside [iteration], which analyses again")
        if not settings or settings.analysed:
            return {}
        if settings.file:
            template = open_control(settings, template, template.time)
        elif template.per_group > 1:
            raise InputError(
                "control.file is missing: the members share a file, so give it its own"
            )
        else:
            template = template.with_files([template.paths(0)], template.time)
        return {ROLE: self._runner(self.model, template, range(self.team.rank == 0), ROLE)}

    def _beside(self, forecast: Forecast) -> dict[str, Beside]:
        if (settings := self.config.control) and settings.analysed:
            return from_elsewhere(settings, self.runner.template, forecast.background.time)
        if not (run := forecast.control):
            return {}
        return {ROLE: Beside(run.background, run.window, self.control[ROLE].sink(run.background))}

    def _nature(self, truth_model: Model | None, truth: Group) -> Nature:
        """The last ranks have the fewest members, so they take the other runs."""
        team, config, template = self.team, self.config, self.runner.template
        assert config.twin
        files = template.with_files([truth], template.time)
        runners = {
            "truth": self._runner(truth_model, files, range(team.rank == team.size - 1), "truth")
        }
        if config.twin.free_run:
            mine = range(team.rank == max(0, team.size - 2))
            runners["free"] = self._runner(self.model, template, mine, "free")
        networks = [
            Stations(network, n, len(config.observations) + n, config.cycle.seed, template.layout)
            for n, network in enumerate(config.twin.networks)
        ]
        return Nature(team, runners | self.control, networks)

    def _layout_with(self, observed: Collection[str]) -> Layout:
        if not self._asked.issuperset(observed):
            self._asked.update(observed)
            settings = self.runner.template.survey.settings
            self.runner.template = wider = open_ensemble(settings, also=sorted(self._asked))
            for one in self.control.values():
                one.template = wider.with_files(one.template.groups, one.template.time)
        return self.runner.template.layout


def _models(config: CycleConfig) -> tuple[Model | None, Model | None]:
    """The members' and the truth's. None stands for the external program."""
    changes = config.twin.model if config.twin else {}
    if isinstance(config.model, External):
        if changes and "name" not in changes:
            raise InputError("twin.model.name is missing: the truth's model must then be in Python")
        return None, build_model(changes, "twin.model") if changes else None
    model = build_model(config.model, "model")
    if not changes:
        return model, model
    return model, build_model(
        changes if "name" in changes else config.model | changes, "twin.model"
    )
