"""`model.template`: the user's run folder, laid out afresh for each call of the model."""

import contextlib
import math
import re
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path, PurePath

from letkf_driver.cycling.forecasts.placeholders import OF_A_FORECAST, Values, warn_of_unknown
from letkf_driver.cycling.forecasts.settings import External
from letkf_mpi import notices
from letkf_mpi.errors import InputError

LARGE = 2**20
"""Bytes, from which a file is linked rather than copied."""
LONGEST_RENDERING = 5
"""Seconds of CPU time for one *.j2 file, unless `model.timeout` is shorter."""

FileStamps = dict[Path, tuple[int, int] | None]
"""When each file last changed, and its size; None if there is none."""

_ANY = "|".join(OF_A_FORECAST)
_SINGLE_BRACES = re.compile(rf"(?<![${{])\{{({_ANY})(:[^{{}}]*)?\}}")
_DOUBLE_BRACES = re.compile(rf"\{{\{{ *({_ANY})\b".encode())


class JinjaFile:
    """A *.j2 file. Its encoding and its line ends are kept, whatever they are."""

    def __init__(self, path: Path) -> None:
        import jinja2.meta

        self.path, self.text = path, path.read_bytes().decode(errors="surrogateescape")
        if "\0" in self.text:
            raise InputError(f"{path}: is UTF-16, or is not text; save it as UTF-8")
        jinja = jinja2.Environment(
            keep_trailing_newline=True,
            newline_sequence="\r\n" if "\r\n" in self.text else "\n",
            undefined=jinja2.DebugUndefined,
        )
        try:
            with _cpu_limit(LONGEST_RENDERING):  # constants are worked out here
                self.names = jinja2.meta.find_undeclared_variables(jinja.parse(self.text))
                self._compiled = jinja.from_string(self.text)
        except TimeoutError as error:
            raise InputError(f"{path}: cannot be compiled: {error}") from None
        except jinja2.TemplateSyntaxError as error:
            raise InputError(f"{path}, line {error.lineno}: {error.message}") from None

    def render(self, values: Values, target: Path, seconds: float) -> None:
        try:
            with _cpu_limit(seconds):
                text = self._compiled.render(values)
        except Exception as error:  # a template holds expressions, which may raise anything
            raise InputError(f"{self.path}: cannot be rendered: {error}") from None
        if lacking := re.search(r"\{\{ no such element: .*?\[(.*?)\] \}\}", text):
            raise InputError(f"{self.path}: no placeholder has the attribute {lacking[1]}")
        target.write_bytes(text.encode(errors="surrogateescape"))


@contextlib.contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    """Raise `TimeoutError` inside after so much CPU time. Only the main thread gets signals."""

    def expire(*_: object) -> None:
        raise TimeoutError(f"it was stopped after {seconds:g} s. Look at the ranges of its loops")

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGVTALRM, expire)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds, 0.1)  # again, for Jinja catches some
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)


class RunTemplate:
    """The files of the user's run folder, each to be copied, linked or rendered."""

    def __init__(self, settings: External, results: Path) -> None:
        """`results` is the run's own folder, which may lie inside."""
        assert settings.template
        self.root, self._settings = settings.template.absolute(), settings
        if not self.root.is_dir():
            raise InputError(f"model.template: {settings.template} is not a folder")
        self._results = results.resolve()
        self.folders: list[PurePath] = []
        self.copied: list[PurePath] = []
        self.linked: list[PurePath] = []
        self.forms: dict[PurePath, JinjaFile] = {}
        for name in self._walk(PurePath()):
            self._sort(name)

    def _walk(self, folder: PurePath) -> Iterator[PurePath]:
        for path in sorted((self.root / folder).iterdir()):
            name = folder / path.name
            ours = path.resolve() == self._results or path.name == ".git"
            if not (ours or _matches(name, self._settings.omit)):
                yield name
                if self._is_opened(name):
                    yield from self._walk(name)

    def _is_opened(self, name: PurePath) -> bool:
        """A link to a folder stays a link, unless each member has files of its own in it."""
        path, settings = self.root / name, self._settings
        places = *settings.places().values(), settings.copy, settings.omit
        own = (PurePath(place).is_relative_to(name) for some in places for place in some)
        return path.is_dir() and (not path.is_symlink() or any(own) or self._is_changed(name))

    def _sort(self, name: PurePath) -> None:
        path = self.root / name
        if self._is_opened(name):
            self.folders.append(name)
        elif path.with_name(f"{path.name}.j2").exists():
            return
        elif not path.is_file():
            self.linked.append(name)
        elif path.suffix == ".j2":
            self.forms[name.with_suffix("")] = JinjaFile(path)
        elif path.stat().st_size < LARGE or self._is_changed(name):
            self.copied.append(name)
        else:
            self.linked.append(name)

    def _is_changed(self, name: PurePath) -> bool:
        """Whether the model is known to write to it."""
        return _matches(name, (*self._settings.copy, *self._settings.carried))

    def warn(self) -> None:
        """Warn of what looks like a placeholder, and would reach the model as it was typed."""
        for form in self.forms.values():
            warn_of_unknown(form.names, OF_A_FORECAST, form.path)
            if single := _SINGLE_BRACES.search(re.sub(r"\{\{.*?\}\}", "", form.text)):
                notices.warn(
                    "single_braces_in_template",
                    "{file}: {text} is left as it is; write {{{{ {name} }}}}",
                    file=form.path,
                    text=single[0],
                    name=single[1],
                )
        for path in (self.root / name for name in self.copied):
            if path.stat().st_size < LARGE and _DOUBLE_BRACES.search(path.read_bytes()):
                notices.warn(
                    "template_not_rendered",
                    "{file} has placeholders, but is not rendered: add .j2 to its name",
                    file=path,
                )

    def lay_out(self, folder: Path, values: Values, without: list[str]) -> None:
        """In an empty folder, leaving out the files that match `without`."""
        seconds = self._settings.timeout.seconds if self._settings.timeout else math.inf
        for name in self.folders:
            (folder / name).mkdir(exist_ok=True)
        for name in self.copied:
            if not _matches(name, without):
                shutil.copyfile(self.root / name, folder / name)
                self._permit(self.root / name, folder / name)
        for name in self.linked:
            if not _matches(name, without):
                (folder / name).symlink_to((self.root / name).resolve())
        for name, form in self.forms.items():
            form.render(values, folder / name, min(seconds, LONGEST_RENDERING))
            self._permit(form.path, folder / name)

    @staticmethod
    def _permit(source: Path, target: Path) -> None:
        """A script stays executable, and a copy of a read-only file is the model's to change."""
        target.chmod(source.stat().st_mode | 0o200)

    def find(self, word: str) -> str:
        """A word of a command that runs elsewhere, with `./name` as the template's own file."""
        there = "/" in word and len(word) < 256 and (self.root / word).exists()
        return str(self.root / word) if there else word

    def stamps(self) -> FileStamps:
        """Of the linked files, and of links that lead to nothing yet."""
        paths = (self.root / name for name in self.linked)
        return stamps_of(path for path in paths if path.is_file() or not path.exists())

    def _stamps_in_folders(self) -> FileStamps:
        """One level deep, for a linked folder may be a whole archive."""
        folders = filter(Path.is_dir, (self.root / name for name in self.linked))
        return stamps_of(path for folder in folders for path in folder.glob("*"))

    @contextlib.contextmanager
    def watched(self, folder: Path) -> Iterator[None]:
        """Refuse a call that changes a linked file; warn of one that changes a linked folder."""
        files, others = self.stamps(), self._stamps_in_folders()
        try:
            yield
        finally:
            if changed := {path for path, _ in others.items() ^ self._stamps_in_folders().items()}:
                notices.warn(
                    "shared_folder_changed",
                    "{folder} changed while the model ran, and all members share that folder "
                    "through a link. If each needs its own, name it in model.copy",
                    folder=min(changed).parent,
                )
            for path, mark in stamps_of(files).items():
                if mark != files[path]:
                    raise InputError(
                        f"{path} was changed through its link in {folder}, and all members share "
                        "it. Restore it, and name it in model.copy; or in model.omit if the model "
                        "only writes it"
                    )


def stamps_of(paths: Iterable[Path]) -> FileStamps:
    stamps: FileStamps = {}
    for path in paths:
        try:
            status = path.stat()
            stamps[path] = status.st_mtime_ns, status.st_size
        except OSError:
            stamps[path] = None
    return stamps


def _matches(name: PurePath, patterns: Iterable[str]) -> bool:
    """A pattern for a folder is one for all that it holds."""
    names = [str(one) for one in (name, *name.parents[:-1])]
    return any(fnmatchcase(one, str(PurePath(pattern))) for pattern in patterns for one in names)
