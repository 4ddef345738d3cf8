"""A model that is a program: its members stay in files.

Each member's forecast is made in a folder of its own, which is renamed once it is complete and
then holds a digest of its start and its results. A forecast that is found done is not made again,
whether an interrupted run left it or another process made it.
"""

import contextlib
import hashlib
import logging
import os
import re
import shlex
import shutil
import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from letkf_driver.cycling.forecasts.program import execute, tail
from letkf_driver.cycling.forecasts.runner import Runner, lost
from letkf_driver.cycling.settings import External
from letkf_driver.cycling.signals import StopRequest
from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.netcdf.catalog import Catalog
from letkf_mpi.netcdf.clock import SAME_TIME
from letkf_mpi.netcdf.members import FileEnsemble
from letkf_mpi.netcdf.writing.extract import set_time
from letkf_mpi.netcdf.writing.members import MemberWriter
from letkf_mpi.netcdf.writing.states import write_state
from letkf_mpi.times import to_date, to_text

log = logging.getLogger("letkf")


@dataclass
class InFiles(Runner[FileEnsemble]):
    settings: External
    directory: Path
    """Holds `work/` and `logs/`."""
    stop: StopRequest
    _made: Counter[Path] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.directory = self.directory.absolute()
        try:
            self._launcher = shlex.split(self.settings.launcher or "")
        except ValueError as error:
            raise InputError(f"model.launcher cannot be split into words: {error}") from None
        for key, words in ("command", self.settings.command), ("launcher", self._launcher):
            if words and not shutil.which(words[0]):
                there = Path(words[0]).is_file()
                cause = "is not executable; use chmod +x" if there else "is not found"
                raise InputError(f"model.{key}: the program {words[0]} {cause}")

    def load(self, files: FileEnsemble) -> FileEnsemble:
        return self.template.with_files(map(files.paths, range(files.size)), files.time)

    def forecast(self, start: FileEnsemble, times: Sequence[float]) -> list[FileEnsemble]:
        start, folder = self.load(start), self._new_folder("forecast", start.time)
        for member in self.mine:
            self._forecast_member(start, member, times, folder / self.name(member))
        homes = [folder / self.name(member) for member in range(start.size)]
        if self.role != "member":
            homes = homes[:1]
        outputs = [name for name, some in self._calls(times).items() for _ in some]
        return [start] + [
            self.template.with_files([home / output for home in homes], time)
            for output, time in zip(outputs, times)
        ]

    def _calls(self, times: Sequence[float]) -> dict[str, Sequence[float]]:
        """The file that each call writes, and the times that it must hold."""
        groups = [times] if self.settings.calls == "window" else [[time] for time in times]
        return {f"output{n}.nc": some for n, some in enumerate(groups, 1)}

    def _forecast_member(
        self, start: FileEnsemble, member: int, times: Sequence[float], home: Path
    ) -> None:
        task = _digest(start.paths(member)[0]), start.time, list(times), self.settings.command

        def seal(folder: Path) -> bytes:
            results = [_digest(folder / output) for output in self._calls(times)]
            return hashlib.sha256(repr((task, results)).encode()).digest()

        with contextlib.suppress(FileNotFoundError):
            if (home / "done").read_bytes() == seal(home):
                return
        # A new name, since the program of a run that was killed may still be writing to the last.
        home.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{home.name}.", dir=home.parent))
        folder.chmod(home.parent.stat().st_mode)
        source, index = start, member
        for output, some in self._calls(times).items():
            self._call(source, index, member, some, folder / output)
            source, index = self.template.with_files([folder / output], some[-1]), 0
        (folder / "input.nc").unlink(missing_ok=True)
        (folder / "done").write_bytes(seal(folder))
        shutil.rmtree(home, ignore_errors=True)
        folder.rename(home)

    def _call(
        self, source: FileEnsemble, index: int, member: int, times: Sequence[float], output: Path
    ) -> None:
        assert source.time is not None
        command = self._command(member, source.time, times, output)
        record = self.directory / "logs" / f"{self.name(member)}.log"
        record.parent.mkdir(exist_ok=True)
        span = f"{self.title(member)}, from {self._text(source.time)} to {self._text(times[-1])}"
        for left in range(self.settings.retries, -1, -1):
            self.stop.check()
            self.export(source, index, output.with_name("input.nc"))
            output.unlink(missing_ok=True)
            with record.open("a") as file:
                file.write(f"$ {shlex.join(command)}\n")
            mark = record.stat().st_size
            complaint = execute(command, output.parent, record, self.settings.timeout, self.stop)
            complaint = complaint or self._inspect(source, index, times, output)
            if not complaint:
                return
            if left:
                log.warning("%s: %s; trying again", span, complaint)
        ending = tail(record, mark)
        raise LetkfError(
            f"{span}: {complaint}. It ran in {output.parent}, and "
            + (f"{record} ends:\n{ending}" if ending else f"wrote nothing to {record}")
        )

    def _command(
        self, member: int, start: float, times: Sequence[float], output: Path
    ) -> list[str]:
        values = {
            "input": output.with_name("input.nc"),
            "output": output,
            "member": 0 if self.role == "truth" else member + 1,
            "start": self._text(start),
            "end": self._text(times[-1]),
            "seconds": f"{times[-1] - start:.12g}",
            "slot_seconds": f"{times[0] - start:.12g}",
        }
        blank = re.compile(rf"\{{({'|'.join(values)})\}}")
        program, *words = self.settings.command
        return [
            *self._launcher,
            program,
            *(blank.sub(lambda m: str(values[m[1]]), w) for w in words),
        ]

    def _inspect(
        self, source: FileEnsemble, index: int, times: Sequence[float], output: Path
    ) -> str | None:
        """What is wrong with the program's file, if anything."""
        if not output.is_file():
            return f"it did not write {output.name}"
        try:
            self._set_clock(output, source.time, times)
            for time in times:
                with source, self.template.with_files([output], time) as result:
                    for name in result.layout.analysed:
                        values = result.read(0, name)
                        if not np.isfinite(values).all() and (
                            complaint := lost(name, source.read(index, name), values)
                        ):
                            return complaint
        except InputError as error:
            return str(error)
        return None

    def _set_clock(self, output: Path, start: float | None, times: Sequence[float]) -> None:
        """A program that changes a copy of its input need not change the time in it."""
        with Catalog([output], self.template.survey.settings) as catalog:
            held = catalog.times
        if len(held) == len(times) == 1 and abs(held[0] - (start or 0)) < SAME_TIME:
            with Catalog([output], self.template.survey.settings, mode="r+") as catalog:
                set_time(catalog.files[0], catalog.turn_to(None), times[0], catalog.calendar)
        elif len(held) < len(times) > 1:
            raise InputError(f"{output}: holds {len(held)} of the window's {len(times)} times")

    def sink(self, background: FileEnsemble) -> MemberWriter:
        return MemberWriter(background, self._new_folder("analysis", background.time))

    def export(self, ensemble: FileEnsemble, member: int, path: Path) -> None:
        assert ensemble.time is not None
        with ensemble:
            write_state(ensemble, member, {}, ensemble.time, path)

    def save(self, ensemble: FileEnsemble, folder: Path) -> list[Path]:
        paths = [folder / f"{self.name(member)}.nc" for member in self.mine]
        for member, path in zip(self.mine, paths):
            try:
                os.link(ensemble.paths(member)[0], path)
            except OSError:  # not every file system has links
                shutil.copyfile(ensemble.paths(member)[0], path)
        return paths

    def restore(self, folder: Path, time: float) -> FileEnsemble:
        names = dict.fromkeys(map(self.name, range(self.template.size)))
        return self.template.with_files([folder / f"{name}.nc" for name in names], time)

    def tidy(self, time: float | None) -> None:
        work = self.directory / "work"
        if time is None:
            shutil.rmtree(work, ignore_errors=True)
            return
        # The truth and the free run are not analysed, so they go on from their last forecast.
        earlier = sorted(folder for folder in work.glob("*") if folder.name < self._stamp(time))
        for folder in earlier[:-1]:
            shutil.rmtree(folder, ignore_errors=True)
        for folder in earlier[-1:]:
            for members in folder.glob("member-*"):
                shutil.rmtree(members, ignore_errors=True)

    def _new_folder(self, kind: str, time: float | None) -> Path:
        """All ranks ask in the same order, and so agree on the name."""
        assert time is not None
        stem = self.directory / "work" / self._stamp(time) / f"{self.role}-{kind}"
        self._made[stem] += 1
        return stem.with_name(f"{stem.name}{self._made[stem]}")

    def _stamp(self, time: float) -> str:
        return to_date(time, self.template.layout.calendar).strftime("%Y%m%dT%H%M%S")

    def _text(self, time: float) -> str:
        return to_text(time, self.template.layout.calendar)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
