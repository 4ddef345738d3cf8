"""Forecasts by an external program, whose members stay in files.

Each member's forecast is made in a folder of its own, which is renamed once it is complete and
then holds a digest of its start and its results. A forecast that is found done is not made again,
whether an interrupted run left it or another process made it.
"""

import contextlib
import hashlib
import shutil
import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

from letkf_driver import boundary
from letkf_driver.cycling.forecasts import carried
from letkf_driver.cycling.forecasts.coupler import Coupler, ModelCall
from letkf_driver.cycling.forecasts.incremental import IncrementalUpdate, write_increment
from letkf_driver.cycling.forecasts.inspection import OutputCheck, failure
from letkf_driver.cycling.forecasts.placeholders import ModelDate, Values, lengths, named_in
from letkf_driver.cycling.forecasts.runner import Runner
from letkf_driver.cycling.forecasts.settings import Command
from letkf_driver.cycling.schedule import Schedule
from letkf_mpi import notices
from letkf_mpi.ensemble.store import EnsembleStore, EnsembleWriter
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.members import FileStore, Group


@dataclass
class InFiles(Runner[FileStore]):
    """Runs an external program on each member's files."""

    coupler: Coupler
    schedule: Schedule
    directory: Path
    """Holds `work/` and `logs/`."""
    _check_output: OutputCheck = field(default_factory=OutputCheck)
    _made: Counter[Path] = field(default_factory=Counter)

    def load(self, files: FileStore) -> FileStore:
        return self.template.with_files(map(files.paths, range(files.size)), files.time)

    def forecast(
        self,
        start: FileStore,
        times: Sequence[float],
        incremental: IncrementalUpdate | None = None,
    ) -> list[FileStore]:
        start, folder = self.load(start), self._new_folder("forecast", start.time)
        for member in self.mine:
            self._forecast_member(start, incremental, member, times, folder / self.name(member))
        homes = [folder / self.name(member) for member in self._everyone]
        outputs = [name for name, some in self._calls(times).items() for _ in some]
        return [start] + [
            self.template.with_files([self.group(m, at / name) for m, at in enumerate(homes)], time)
            for name, time in zip(outputs, times)
        ]

    @property
    def _everyone(self) -> range:
        return range(self.template.size if self.role == "member" else 1)

    def _calls(self, times: Sequence[float]) -> dict[str, Sequence[float]]:
        """The file that each call writes, and the times that it must hold."""
        whole = self.coupler.settings.calls == "window"
        groups = [times] if whole else [[time] for time in times]
        return {f"output{n}.nc": some for n, some in enumerate(groups, 1)}

    def _forecast_member(
        self,
        start: FileStore,
        incremental: IncrementalUpdate | None,
        member: int,
        times: Sequence[float],
        home: Path,
    ) -> None:
        coupler, calls = self.coupler, self._calls(times)
        source, index = self.load(incremental.origin) if incremental else start, member
        recipe = coupler.settings.words(), [form.text for form in coupler.forms], coupler.linked()
        task = _digests({start.paths(member), source.paths(member)}), start.time, [*times], recipe

        def digest(folder: Path) -> bytes:
            results = _digests({self.group(member, folder / output) for output in calls})
            return hashlib.sha256(repr((task, results)).encode()).digest()

        with contextlib.suppress(FileNotFoundError):
            if (home / "done").read_bytes() == digest(home):
                return
        # A new name, since the program of a run that was killed may still be writing to the last.
        home.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{home.name}.", dir=home.parent))
        folder.chmod(home.parent.stat().st_mode)
        for n, (output, some) in enumerate(calls.items(), 1):
            begin, kept = source.time or 0.0, self.group(member, folder / output)
            span = incremental.within(begin, some[-1]) if incremental else 0.0
            call = ModelCall(
                folder / f"call{n}" if coupler.has_own_folder else folder,
                self._values(member, begin, some, span),
                self.own_names(member),
                kept,
                partial(self._write, source, index),
                partial(write_increment, start, incremental, member, span),
                source.paths(index),
                self._boundary,
                partial(_align_boundary, source, index),
            )
            self._try(call, source, index, member, some)
            if coupler.has_own_folder:
                shutil.rmtree(call.folder)
            source, index = self.template.with_files([kept], some[-1]), 0
        (folder / f"input{kept[0].suffix}").unlink(missing_ok=True)
        (folder / "done").write_bytes(digest(folder))
        shutil.rmtree(home, ignore_errors=True)
        folder.rename(home)

    @cached_property
    def _boundary(self) -> str:
        if (name := self.coupler.settings.boundary) is not None:
            return name
        with self.template as files:
            form = files.catalog(0).profile.boundary
        return form.file if form else ""

    def _values(self, member: int, start: float, times: Sequence[float], span: float) -> Values:
        seconds = {
            "seconds": times[-1] - start,
            "slot_seconds": times[0] - start,
            "elapsed_seconds": start - self.schedule.start,
            "increment_seconds": span or times[-1] - start,  # a model may divide by it
        }
        return (
            self._step_numbers(start, times[-1])
            | {
                "member": 0 if self.role in ("truth", "control") else member + 1,
                "cycle": self.schedule.cycle_after(start),
                "start": self._date(start),
                "end": self._date(times[-1]),
            }
            | lengths(seconds, self.coupler.settings.time_step, self.coupler.used)
        )

    def _step_numbers(self, start: float, end: float) -> Values:
        """As the model counts them since its run began, if they are used."""
        step = self.coupler.settings.time_step
        if not (step and self.coupler.used & {"start_step", "end_step"}):
            return {}
        zero = self.schedule.start - self._first_step * step.seconds
        seconds = {"start_seconds": start - zero, "end_seconds": end - zero}
        steps = lengths(seconds, step, ("start_steps", "end_steps"))
        return {"start_step": steps["start_steps"], "end_step": steps["end_steps"]}

    @cached_property
    def _first_step(self) -> float:
        settings = self.coupler.settings
        if settings.first_step is not None:
            return settings.first_step
        with self.template as files:
            catalog = files.catalog(0)
            if step := catalog.find(catalog.profile.step):
                return float(step.numbers().max())
            count, counter = catalog.count or (0, None)
        if counter and counter.seconds and settings.time_step:
            return count * counter.seconds / settings.time_step.seconds
        raise InputError(
            f"model.first_step is missing: {files.survey.first} does not say how long the model "
            "has run, from which `start_step` and `end_step` would follow"
        )

    def _try(
        self, call: ModelCall, source: FileStore, index: int, member: int, times: Sequence[float]
    ) -> None:
        record = self._log(self.name(member))
        span = f"{self.title(member)}, from {call.values['start']} to {call.values['end']}"
        for left in range(self.coupler.settings.retries, -1, -1):
            mark = record.stat().st_size
            complaint = self.coupler.run(call, record)
            complaint = complaint or self._check_output(source, index, call.kept, times, span)
            if not complaint:
                return
            if left:
                notices.warn(
                    "forecast_retried", "{call}: {cause}; trying again", call=span, cause=complaint
                )
        raise failure(f"{span}: {complaint}", call.folder, record, mark)

    def after_analysis(self, command: Command, analysis: EnsembleStore) -> None:
        """For each of this rank's members; or, if the command names none, on the first rank."""
        time, each = analysis.time or 0.0, named_in(command) & {"member", "analysis"}
        cycle, template = self.schedule.cycle_after(time) - 1, self.coupler.template
        folder = self._work(time)
        if template:  # which is not laid out here
            command = tuple(map(template.find, command))
        for member in self.mine if each else set(self.mine) & {0}:
            files = [str(path) for path in analysis.paths(member)]
            words = [file for w in command for file in (files if w == "{analysis}" else [w])]
            values = {"member": member + 1, "cycle": cycle, "time": self._date(time)}
            record = self._log(self.name(member) if each else "analysis")
            mark = record.stat().st_size
            if complaint := self.coupler.hook(
                "after_analysis", tuple(words), values | {"analysis": files[0]}, folder, record
            ):
                who = f"{self.title(member)}, " if each else ""
                raise failure(f"{who}cycle {cycle}: {complaint}", folder, record, mark)

    def sink(self, background: FileStore) -> EnsembleWriter:
        folder = self._new_folder("analysis", background.time)
        if (self.coupler.settings.carry or self._boundary) and background.members_per_file == 1:
            analysis = background.paths_in(folder)
            for member in self.mine:
                carried.follow(background.paths(member), analysis[member])
        return background.writer(folder)

    def export(self, ensemble: FileStore, member: int, paths: Group) -> None:
        self._write(ensemble, member, paths)
        carried.follow(ensemble.paths(member), paths)

    def _write(self, ensemble: FileStore, member: int, paths: Group) -> None:
        assert ensemble.time is not None
        with ensemble:
            ensemble.export(member, paths, ensemble.time)

    def save(self, ensemble: FileStore, folder: Path) -> list[Path]:
        saved: list[Path] = []
        for member in self.mine:
            paths = self.group(member, folder / f"{self.name(member)}.nc")
            for source, target in zip(ensemble.paths(member), paths):
                carried.link(source, target)
            saved += [*paths, *carried.follow(ensemble.paths(member), paths)]
        return saved

    def restore(self, folder: Path, time: float) -> FileStore:
        groups = [self.group(m, folder.absolute() / f"{self.name(m)}.nc") for m in self._everyone]
        return self.template.with_files(groups, time)

    def tidy(self, time: float | None, keep_forecast: bool = False) -> None:
        work = self.directory / "work"
        if time is None:
            shutil.rmtree(work, ignore_errors=True)
            return
        # The truth and the free run are not analysed, so they go on from their last forecast.
        earlier = sorted(folder for folder in work.glob("*") if folder.name < self._work(time).name)
        for folder in earlier[:-1]:
            shutil.rmtree(folder, ignore_errors=True)
        for folder in earlier[-1:]:
            for members in folder.glob("member-analysis*" if keep_forecast else "member-*"):
                shutil.rmtree(members, ignore_errors=True)

    def _new_folder(self, kind: str, time: float | None) -> Path:
        """All ranks ask in the same order, and so agree on the name."""
        assert time is not None
        stem = self._work(time) / f"{self.role}-{kind}"
        self._made[stem] += 1
        return stem.with_name(f"{stem.name}{self._made[stem]}")

    def _work(self, time: float) -> Path:
        return self.directory.absolute() / "work" / f"{self._date(time):%Y%m%dT%H%M%S}"

    def _log(self, name: str) -> Path:
        path = self.directory.absolute() / "logs" / f"{name}.log"
        path.parent.mkdir(exist_ok=True)
        path.touch()
        return path

    def _date(self, time: float) -> ModelDate:
        return ModelDate(time, self.template.layout.calendar)


def _align_boundary(source: FileStore, member: int, path: Path) -> None:
    assert source.time is not None
    with source:
        boundary.write_aligned(source.catalog(member), source.time, path, path, path)


def _digests(members: set[Group]) -> list[str]:
    """Of their files, and of what they carry, wherever they lie."""
    found = []
    for paths in members:
        for path in *paths, *carried.files_of(paths):
            with path.open("rb") as file:
                found.append(hashlib.file_digest(file, "sha256").hexdigest())
    return sorted(found)
