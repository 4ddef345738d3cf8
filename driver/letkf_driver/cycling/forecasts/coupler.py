"""One call of a program: its folder is laid out, its commands run, and its files taken."""

import contextlib
import glob
import os
import shlex
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from letkf_driver.cycling.forecasts import carried
from letkf_driver.cycling.forecasts.placeholders import (
    OF_A_FORECAST,
    OF_AN_ANALYSIS,
    OF_STEPS,
    Values,
    fill,
    named_in,
    warn_of_misspelt,
    warn_of_unknown,
)
from letkf_driver.cycling.forecasts.program import execute
from letkf_driver.cycling.forecasts.settings import HOOKS, Command, External
from letkf_driver.cycling.forecasts.template import FileStamps, RunTemplate, stamps_of
from letkf_driver.cycling.signals import StopRequest
from letkf_mpi.errors import InputError
from letkf_mpi.settings import Files, natural
from letkf_mpi.stores.files.members import Group


@dataclass(frozen=True)
class ModelCall:
    """One run of the program, for one member."""

    folder: Path
    values: Values
    """The placeholders, but for those that name files."""
    names: list[str]
    """Those of the member's first files."""
    kept: Group
    """Where its output is to end."""
    write_input: Callable[[Group], None]
    write_increment: Callable[[Path], None]
    carries: Group
    """The member whose carried files it gets."""
    boundary: str
    """The name of the lateral boundary file, if the model has one."""
    align_boundary: Callable[[Path], None]


class Coupler:
    """Runs the program that `[model]` describes. The constructor checks that section."""

    def __init__(self, settings: External, files: int, results: Path, stop: StopRequest) -> None:
        """A member has that many `files`; `results` is the run's folder."""
        self.settings, self.stop = settings, stop
        self.template = RunTemplate(settings, results) if settings.template else None
        self.forms = list(self.template.forms.values()) if self.template else []
        places = [name for names in settings.places().values() for name in names]
        self._words = [*settings.words(), *places, settings.stdin or "", settings.launcher or ""]
        self._named = named_in(self._words)
        self.used = self._named.union(*(form.names for form in self.forms))
        self.takes_increment = bool(settings.increment) or "increment" in self.used
        self.has_own_folder = bool(self.template or places)
        try:
            self._launcher = shlex.split(settings.launcher or "")
        except ValueError as error:
            raise InputError(f"model.launcher cannot be split into words: {error}") from None
        self._check_programs()
        self._check_names(files)

    def _check_programs(self) -> None:
        commands = [("command", self.settings.command), ("launcher", self._launcher)]
        commands += [(hook, words) for hook in HOOKS for words in self.settings.commands(hook)]
        for key, program in ((key, words[0]) for key, words in commands if words):
            if self.template and "/" in program:
                path = self.template.root / program
                program = f"{path}.j2" if Path(f"{path}.j2").exists() else str(path)
            if not shutil.which(program):
                there = Path(program).is_file()
                cause = "is not executable; use chmod +x" if there else "is not found"
                raise InputError(f"model.{key}: the program {program} {cause}")

    def _check_names(self, files: int) -> None:
        settings, inputs = self.settings, self.settings.places()["input"]
        if not (settings.output or "output" in self.used):
            raise InputError("model.output is missing: say where in its folder the model writes")
        if self.has_own_folder and not (inputs or "input" in self.used):
            raise InputError("model.input is missing: say where in its folder the model reads")
        if inputs and len(inputs) != files and not (_is_folder(inputs) or _is_stem(inputs)):
            raise InputError(
                f"model.input has {len(inputs)} names, and a member has {files} files. Give one "
                'for each, a folder such as "INPUT/", or the start of their names followed by *'
            )
        if not settings.time_step and (steps := sorted(self.used.intersection(OF_STEPS))):
            raise InputError(f"model.time_step is missing: the placeholder `{steps[0]}` needs it")

    def warn(self) -> None:
        warn_of_unknown(self._named, OF_A_FORECAST, "[model]")
        warn_of_misspelt(self._words, OF_A_FORECAST, "[model]")
        for words in self.settings.commands("after_analysis"):
            warn_of_misspelt(words, OF_AN_ANALYSIS, "model.after_analysis")
            warn_of_unknown(named_in(words), OF_AN_ANALYSIS, "model.after_analysis")
        if self.template:
            self.template.warn()

    def linked(self) -> list[object]:
        """What tells one version of the template's linked files from another."""
        return [*self.template.stamps().values()] if self.template else []

    def run(self, call: ModelCall, log: Path) -> str | None:
        """What went wrong, if anything."""
        settings, several = self.settings, len(call.names) > 1
        kept = f"{call.kept[0].parents[call.names[0].count('/')].name}/" if several else None
        inputs = self._names("input", "input/" if several else f"input{call.kept[0].suffix}", call)
        outputs = self._names("output", kept or call.kept[0].name, call)
        (increment,) = self._names("increment", "increment.nc", call)
        firsts = {"input": inputs[0], "output": outputs[0], "increment": increment}
        values = call.values | {key: str(call.folder / name) for key, name in firsts.items()}
        if _is_stem(inputs):
            inputs = [inputs[0][:-1] + ending for ending in _endings(call.names)]
        inputs, outputs = _each(inputs, call.names), _each(outputs, call.names, glob.escape)

        self._prepare(call, values, inputs, outputs)
        if self.takes_increment:
            call.write_increment(carried.vacant(call.folder / increment))
        given = stamps_of(_backdated(call.folder / name) for name in inputs)
        with self.template.watched(call.folder) if self.template else contextlib.nullcontext():
            complaint = self._run_all(call, values, log)
        if complaint := complaint or self._take(call, outputs, given):
            return complaint
        carry = {
            fill(pattern, values): place and fill(place, values)
            for pattern, place in settings.carried.items()
        }
        complaint = carried.pack(call.folder, carry, call.kept)
        if call.boundary:
            carried.pass_on(call.carries, call.kept, fill(call.boundary, values))
        return complaint

    def _names(self, key: str, default: str, call: ModelCall) -> list[str]:
        return [fill(name, call.values) for name in self.settings.places()[key]] or [default]

    def _prepare(
        self, call: ModelCall, values: Values, inputs: list[str], outputs: list[str]
    ) -> None:
        """What an earlier run left where the model writes must never pass for its output."""
        folder = call.folder
        if self.has_own_folder:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
        if self.template:
            later = values["elapsed_seconds"] and carried.files_of(call.carries)
            stale = [fill(n, values) for n, to in self.settings.carried.items() if to or later]
            self.template.lay_out(folder, values, without=outputs + stale)
        for name in outputs:
            if not glob.has_magic(name):
                carried.vacant(folder / name)
        for name in self.settings.places()["output"]:
            if not glob.has_magic(parent := fill(name, values).rpartition("/")[0]):
                (folder / parent).mkdir(parents=True, exist_ok=True)
        carried.unpack(call.carries, folder)
        call.write_input(tuple(carried.vacant(folder / name) for name in inputs))

    def _run_all(self, call: ModelCall, values: Values, log: Path) -> str | None:
        settings, folder = self.settings, call.folder
        stdin = folder / fill(settings.stdin, values) if settings.stdin else None

        def hook(key: str) -> str | None:
            complaints = (self.hook(key, c, values, folder, log) for c in settings.commands(key))
            return next(filter(None, complaints), None)

        def align() -> str | None:
            if call.boundary and (path := folder / fill(call.boundary, values)).exists():
                call.align_boundary(path)
            elif settings.boundary:
                return f"there is no {fill(settings.boundary, values)}, which model.boundary names"
            return None

        command = [*(fill(w, values) for w in self._launcher), *_filled(settings.command, values)]
        complaint = hook("before") or align()
        return complaint or self._execute(command, folder, log, stdin) or hook("after")

    def hook(
        self, key: str, command: Command, values: Values, folder: Path, log: Path
    ) -> str | None:
        complaint = self._execute(_filled(command, values), folder, log)
        return complaint and f"{Path(command[0]).name}, of model.{key}: {complaint}"

    def _execute(
        self, command: Sequence[str], folder: Path, log: Path, stdin: Path | None = None
    ) -> str | None:
        self.stop.check()
        with log.open("a") as file:
            file.write(f"$ {shlex.join(command)}{f' < {shlex.quote(str(stdin))}' * bool(stdin)}\n")
        return execute(command, folder, log, self.settings.timeout, self.stop, stdin)

    def _take(self, call: ModelCall, outputs: list[str], given: FileStamps) -> str | None:
        """`given` are the inputs, as they were written."""
        found: list[Path] = []
        for name in outputs:
            matches = Files((name,), call.folder).paths(missing_ok=True)
            if not (paths := [path for path in matches if path.is_file()]):
                return f"it did not write {name}"
            found += paths
        if len(found) != len(call.kept):
            some = ", ".join(str(path.relative_to(call.folder)) for path in found[:4])
            return f"model.output matches {len(found)} files ({some}), not {len(call.kept)}"
        if stamps_of(found).items() <= given.items():
            return f"it did not write {outputs[0]}, which is still its input"
        if sorted(path.name for path in found) == sorted(call.names):
            found.sort(key=lambda path: call.names.index(path.name))
        elif len(outputs) == 1:
            found = [found[sorted(call.names, key=natural).index(name)] for name in call.names]
        for path, target in zip(map(carried.unshared, found), call.kept):
            if path != target:
                carried.link(path, target)
                path.unlink()
        return None


def _filled(command: Command, values: Values) -> list[str]:
    return [command[0], *(fill(word, values) for word in command[1:])]


def _backdated(path: Path) -> Path:
    """So that a change shows, even where a file's time is kept to the second."""
    os.utime(path, (earlier := path.stat().st_mtime - 2, earlier))
    return path


def _is_folder(names: list[str]) -> bool:
    return len(names) == 1 and names[0].endswith("/")


def _is_stem(names: list[str]) -> bool:
    return len(names) == 1 and names[0].endswith("*")


def _endings(own: list[str]) -> list[str]:
    """A member's names from the first dotted part in which they differ: "001.002.data"."""
    parts = [name.split(".") for name in own]
    first = next((n for n, some in enumerate(zip(*parts)) if len(set(some)) > 1), -1)
    return [".".join(one[first:]) for one in parts]


def _each(names: list[str], own: list[str], quote: Callable[[str], str] = str) -> list[str]:
    """A folder stands for the member's own names in it."""
    return [names[0] + quote(name) for name in own] if _is_folder(names) else names
