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

Severity = Literal["info", "warning"]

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

    def as_json(self) -> dict[str, Any]:
        values = {name: _finite(value) for name, value in self.values.items()}
        return {"code": self.code, "severity": self.severity, "text": self.text, "values": values}


def warn(code: str, template: str, /, **values: object) -> None:
    """Something may be wrong. Name the file, the place, and the key that settles it."""
    emit(Notice(code, "warning", template, _plain(values)))


def note(code: str, template: str, /, **values: object) -> None:
    """Something that `check`, `init` and `summary.json` show, but that is no cause for alarm."""
    emit(Notice(code, "info", template, _plain(values)))


def emit(notice: Notice) -> None:
    """Give a notice to the innermost `collect`, or else to the logger."""
    if _collectors:
        _collectors[-1].append(notice)
    else:
        level = logging.WARNING if notice.severity == "warning" else logging.INFO
        _log.log(level, "%s", notice.text, extra={"notice": notice})


_collectors: list[list[Notice]] = []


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


@contextmanager
def merged_over_ranks(allgather: Callable[[list[Notice]], list[list[Notice]]]) -> Iterator[None]:
    """Collective: every rank emits, on leaving, the merged notices that any raised inside.

    The sums are then plain numbers, so that a later merge does not add them again.
    """
    with collect() as held:
        yield
    for notice in merge(allgather(held)):
        totals = {name: int(n) for name, n in notice.values.items() if isinstance(n, Count)}
        emit(replace(notice, values={**notice.values, **totals}))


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
