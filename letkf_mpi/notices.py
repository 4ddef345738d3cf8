"""Warnings and notes for the user, each with a code, a severity and values.

Code raises a notice with `warn` or `note`. Everything else goes by its code and values, never by
its wording: the terminal, `summary.json`, the comments of `letkf init`, the verdict and the tests.
Notices travel as records of the logger "letkf", where a Python caller sees them too.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal

from letkf_mpi.errors import InputError

Severity = Literal["info", "warning", "fault", "clear"]
"""The last two are for the findings of the report's verdict alone."""

_log = logging.getLogger("letkf")


class Count(int):
    """A value that is a number of rows or points on one rank. `merge` adds those of all ranks."""


@dataclass(frozen=True)
class Notice:
    """One thing that the user should know."""

    code: str
    """Stable, in snake case, such as "radius_below_grid_spacing"."""
    severity: Severity
    template: str
    """For `str.format`. A user's text goes in `values`, never in here."""
    values: Mapping[str, Any]
    """Numbers, text and lists of them, as JSON can hold."""

    @property
    def text(self) -> str:
        return self.template.format_map(self.values)

    @property
    def is_assumption(self) -> bool:
        """Its value `settings`, if it has one, gives the keys that would settle it."""
        return self.code.startswith("assumed_") or "settings" in self.values

    def as_json(self) -> dict[str, Any]:
        values = {name: _finite(value) for name, value in self.values.items()}
        return {"code": self.code, "severity": self.severity, "text": self.text, "values": values}


Allgather = Callable[[list[Notice]], list[list[Notice]]]
"""Collective, as `Communicator.allgather` is."""


def warn(code: str, template: str, /, **values: object) -> None:
    """Something may be wrong. Name the file, the place, and the key that settles it."""
    emit(Notice(code, "warning", template, _plain(values)))


def note(code: str, template: str, /, **values: object) -> None:
    """Something that `check`, `init` and `summary.json` show, but that is no cause for alarm."""
    emit(Notice(code, "info", template, _plain(values)))


def emit(notice: Notice) -> None:
    """Give a notice to the innermost `collect`, or else to the logger and to all who `listen`."""
    if _collectors:
        _collectors[-1].append(notice)
        return
    if _strict[-1] and notice.severity == "warning" and notice.is_assumption:
        raise InputError(f"{notice.text}. This is refused, because `analysis.strict` is set")
    level = logging.WARNING if notice.severity == "warning" else logging.INFO
    _log.log(level, "%s", notice.text, extra={"notice": notice})
    for listener in _listeners:
        listener(notice)


_collectors: list[list[Notice]] = []
_listeners: list[Callable[[Notice], None]] = []
_strict = [False]


@contextmanager
def strict(refusing: bool) -> Iterator[None]:
    """If `refusing`, a warning of an assumption that would reach the user is an `InputError`."""
    _strict.append(refusing)
    try:
        yield
    finally:
        _strict.pop()


@contextmanager
def listen(listener: Callable[[Notice], None]) -> Iterator[None]:
    """Call a function with each notice that reaches the user inside. None is held back."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def collect() -> Iterator[list[Notice]]:
    """Hold back the notices raised inside, in a list. The caller may `emit` them, or drop them."""
    _collectors.append(held := [])  # type: ignore[var-annotated]
    try:
        yield held
    finally:
        _collectors.pop()


def merge(by_rank: Iterable[Iterable[Notice]]) -> list[Notice]:
    """Each notice once, in order of first appearance. Those that differ only in their `Count`s
    become one, with the sums."""
    merged: dict[str, Notice] = {}
    for notice in (notice for of_rank in by_rank for notice in of_rank):
        counts = {name: n for name, n in notice.values.items() if isinstance(n, Count)}
        others = {name: value for name, value in notice.values.items() if name not in counts}
        key = repr((notice.code, notice.template, others))
        if before := merged.get(key):
            sums = {name: Count(n + before.values[name]) for name, n in counts.items()}
            notice = replace(notice, values={**notice.values, **sums})
        merged[key] = notice
    return list(merged.values())


def _merged(allgather: Allgather, ours: list[Notice]) -> list[Notice]:
    """Collective. The sums are plain numbers, so that a later merge does not add them again."""
    return [
        replace(n, values={k: int(v) if isinstance(v, Count) else v for k, v in n.values.items()})
        for n in merge(allgather(ours))
    ]


@contextmanager
def merged_over_ranks(allgather: Allgather) -> Iterator[None]:
    """Collective: every rank emits, on leaving, the merged notices that any raised inside.

    After an exception each emits its own, for they may explain it.
    """
    held: list[Notice] = []
    try:
        with collect() as held:
            yield
        held = _merged(allgather, held)
    finally:
        for notice in held:
            emit(notice)


class Journal:
    """The notices of one command, for `summary.json`: each once, and the latest of each code."""

    MOST_OF_A_CODE = 50

    def __init__(self) -> None:
        self._kept: dict[str, dict[str, Notice]] = {}
        self._new: dict[str, Notice] = {}

    def add(self, notice: Notice) -> None:
        if notice.text not in self._kept.get(notice.code, ()):
            self._new[notice.text] = notice

    def merged(self, allgather: Allgather) -> list[Notice]:
        """Collective: all so far, of all ranks. Those that only others raised are emitted here."""
        ours, self._new = self._new, {}
        for notice in _merged(allgather, list(ours.values())):
            kept = self._kept.setdefault(notice.code, {})
            kept[notice.text] = notice
            if notice.text not in ours:
                emit(notice)
            if len(kept) > self.MOST_OF_A_CODE:
                del kept[next(iter(kept))]
        return [notice for kept in self._kept.values() for notice in kept.values()]


_journals: list[Journal] = []


@contextmanager
def journal() -> Iterator[None]:
    """Keep the notices raised inside for `so_far`. Within another `journal`, that one goes on."""
    if _journals:
        yield
        return
    _journals.append(Journal())
    try:
        with listen(_journals[0].add):
            yield
    finally:
        _journals.clear()


def so_far(allgather: Allgather) -> list[Notice]:
    """Collective: the notices of all ranks since the `journal` began."""
    return _journals[0].merged(allgather) if _journals else []


def _plain(value: Any) -> Any:
    """NumPy's values as Python's, and paths and the like as text, so that they can travel."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float | str) else str(value)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and value - value != 0 else value
