"""From a config to the models, runners and networks that stay the same from cycle to cycle."""

from collections.abc import Collection
from itertools import chain
from pathlib import Path

from msgspec.structs import replace

from letkf_driver.cycling.forecasts.coupler import Coupler
from letkf_driver.cycling.forecasts.external import InFiles
from letkf_driver.cycling.forecasts.in_process import InProcess
from letkf_driver.cycling.forecasts.models import build_model
from letkf_driver.cycling.forecasts.runner import Runner
from letkf_driver.cycling.schedule import Schedule
from letkf_driver.cycling.settings import CycleConfig, External
from letkf_driver.cycling.signals import StopRequest
from letkf_driver.cycling.twin.first_states import first_files
from letkf_driver.cycling.twin.nature import NatureRun
from letkf_driver.cycling.twin.network import Stations
from letkf_driver.cycling.twin.reports import fields_read
from letkf_driver.results.control import ROLE, open_control
from letkf_driver.wrf_nests import warn_of_nests
from letkf_models.protocol import Model
from letkf_mpi import notices
from letkf_mpi.analysis.checks.consistency import check_settings
from letkf_mpi.cf.time import GREGORIAN, Date
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.round_robin import RoundRobin
from letkf_mpi.stores.files.members import FileStore, Group, groups_of, open_ensemble

TWIN_START = Date((2000, 1, 1, 0, 0, 0))


class SetUp:
    """Building one is collective. `folder` takes a twin's first states and a program's files."""

    runner: Runner
    nature: NatureRun | None

    def __init__(
        self, comm: Communicator, config: CycleConfig, folder: Path, stop: StopRequest | None = None
    ) -> None:
        self.comm, self.config, self.folder, self.stop = comm, config, folder, stop or StopRequest()
        self.model, truth_model = _models(config)
        with notices.strict(config.analysis.strict):
            template, truth = self._open(truth_model)
        check_settings(config, template.layout, template.size)
        warn_of_nests(template)
        if config.model_error.correction:
            from letkf_mpi.extensions.model_error.correction import check_lead

            check_lead(config.model_error.correction, template.layout, config.cycle.interval)
        if template.time is None:
            raise InputError(f"{template.paths(0)[0]}: holds no time; give it as cycle.start")
        self.schedule = Schedule(template.time, config.cycle)
        mine = RoundRobin(template.size, comm.size).of(comm.rank)
        self.runner = self._runner(self.model, template, mine, "member")
        self.control = self._control(template)
        self.nature = self._nature(truth_model, truth) if truth else None
        self._asked: set[str] = set(template.layout.fields)

    @property
    def runners(self) -> dict[str, Runner]:
        return {"member": self.runner} | self.control | (self.nature.runners if self.nature else {})

    def _open(self, truth_model: Model | None) -> tuple[FileStore, Group | None]:
        """The first members, and the files of the first truth."""
        config, twin, start = self.config, self.config.twin, self.config.cycle.start
        files = config.ensemble
        truth: Group | None = None
        if files is None:
            assert twin
            time, seed = (start or TWIN_START).seconds(GREGORIAN), config.cycle.seed
            folder = self.folder / "initial"
            files, made = first_files(self.comm, folder, self.model, truth_model, twin, time, seed)
            truth = (made,)
        elif twin and twin.truth:
            truth = groups_of(replace(files, files=twin.truth))[0]
        networks = twin.networks if twin else ()
        observed = [name for one in networks if isinstance(one.error, dict) for name in one.error]
        files = files.for_radius(config.localization.horizontal_km)
        files = replace(files, time=start or files.time)
        members = open_ensemble(files, also=observed, comm=self.comm)
        for number, network in enumerate(networks):
            search = fields_read(network, number, members.layout)
            while names := search.missing(members.layout):
                observed = [*observed, *names]
                members = open_ensemble(files, also=observed, comm=self.comm)
        return members, truth

    def _runner(self, model: Model | None, template: FileStore, mine: range, role: str) -> Runner:
        if model is not None:
            return InProcess(template, mine, role, model, self.config.cycle.seed)
        if store := next(filter(Path.is_dir, chain(*template.groups)), None):
            raise InputError(
                f"{store}: is a Zarr store, and an external model is cycled on NetCDF files. "
                "Convert it, as with xarray's to_netcdf, or give the model as a Python class"
            )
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
        if self.comm.rank == 0:
            coupler.warn()
        return coupler

    def _control(self, template: FileStore) -> dict[str, Runner]:
        """The control's runner, by its role, if there is a run to make."""
        settings = self.config.control
        if not settings or settings.analysed:
            return {}
        if settings.file:
            template = open_control(settings, template, template.time)
        elif template.members_per_file > 1:
            raise InputError(
                "control.file is missing: the members share a file, so give it its own"
            )
        else:
            template = template.with_files([template.paths(0)], template.time)
        return {ROLE: self._runner(self.model, template, range(self.comm.rank == 0), ROLE)}

    def _nature(self, truth_model: Model | None, truth: Group) -> NatureRun:
        """The last ranks have the fewest members, so they take the other runs."""
        comm, config, template = self.comm, self.config, self.runner.template
        assert config.twin
        files = template.with_files([truth], template.time)
        runners = {
            "truth": self._runner(truth_model, files, range(comm.rank == comm.size - 1), "truth")
        }
        if config.twin.free_run:
            mine = range(comm.rank == max(0, comm.size - 2))
            runners["free"] = self._runner(self.model, template, mine, "free")
        networks = [
            Stations(network, n, len(config.observations) + n, config.cycle.seed, template.layout)
            for n, network in enumerate(config.twin.networks)
        ]
        return NatureRun(comm, runners | self.control, networks)

    def _layout_with(self, observed: Collection[str]) -> Layout:
        if not self._asked.issuperset(observed):
            self._asked.update(observed)
            settings = self.runner.template.survey.settings
            wider = open_ensemble(settings, also=sorted(self._asked), comm=self.comm)
            self.runner.template = wider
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
