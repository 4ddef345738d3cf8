"""The commented TOML that `letkf init` prints."""

import datetime
import json
import math
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from msgspec.structs import asdict

from letkf_mpi.cf.time import Date
from letkf_mpi.notices import Notice
from letkf_mpi.settings import Settings


@dataclass
class _Key:
    name: str
    """As TOML spells it."""
    value: object
    remark: str
    active: bool

    def __str__(self) -> str:
        if isinstance(self.value, dict) and any(
            isinstance(v, Settings) for v in self.value.values()
        ):
            parts = (
                replace(self, name=f"{self.name}.{key(k)}", value=v) for k, v in self.value.items()
            )
            return "\n".join(map(str, parts))  # too long for one line
        line = f"{self.name} = {literal(self.value)}"
        return "# " * (not self.active) + line + f"  # {_one_line(self.remark)}" * bool(self.remark)


@dataclass
class _Section:
    header: str
    active: bool
    lines: list[_Key | str] = field(default_factory=list)


class Draft:
    """Sections of TOML. Text from files and their names gets in only quoted, or as a comment."""

    def __init__(self) -> None:
        self._sections = [_Section("", True)]
        self._noticed: set[str] = set()
        self._assumed: list[tuple[str, int, str, object]] = []

    def section(self, header: str, active: bool = True) -> None:
        self._sections.append(_Section(header, active))

    def set(self, key: str, value: object, remark: str = "", active: bool = True) -> None:
        self._sections[-1].lines.append(_Key(key, value, remark, active))

    def has(self, table: str, name: str) -> bool:
        lines = (line for section in self._named(table) for line in section.lines)
        return any(isinstance(line, _Key) and line.name == key(name) for line in lines)

    def put(self, table: str, index: int, name: str, value: object, remark: str = "") -> None:
        """Set a key of any section, in the place of what it had; tables are merged."""
        while len(sections := self._named(table)) <= index:
            self.section(f"[[{table}]]" if table == "observations" else f"[{key(table)}]")
        section, new = sections[index], _Key(key(name), value, remark, True)
        section.active = True
        for place, old in enumerate(section.lines):
            if isinstance(old, _Key) and old.name == new.name:
                new.value = _merged(old.value, value) if old.active else value
                section.lines[place] = new
                return
        section.lines.append(new)

    def comment(self, text: str) -> None:
        self._sections[-1].lines += textwrap.wrap(
            _one_line(text),
            100,
            initial_indent="# ",
            subsequent_indent="#   ",
            break_long_words=False,
            break_on_hyphens=False,
        )

    def add_notice(self, notice: Notice) -> None:
        """As a comment at this place, once. A warning is marked CHECK."""
        warning = notice.severity == "warning"
        if notice.text not in self._noticed:
            self._noticed.add(notice.text)
            self.comment("CHECK: " * warning + notice.text)
        for dotted, value in notice.values.get("settings", {}).items() if warning else ():
            table, name, *inner = dotted.split(".", 2)
            index = max(len(self._named(table)) - 1, 0)
            self._assumed.append((table, index, name, {inner[0]: value} if inner else value))

    def settle(self, given: Mapping[str, Any]) -> None:
        """Write the keys that settle what was assumed, and over them those that the user gave."""
        for assumed in self._assumed:
            self.put(*assumed, "CHECK: assumed")
        for table, entries in given.items():
            for index, entry in enumerate(entries if isinstance(entries, list) else [entries]):
                for name, value in entry.items():
                    self.put(table, index, name, value)

    def _named(self, table: str) -> list[_Section]:
        return [section for section in self._sections if section.header.strip("[]") == key(table)]

    def __str__(self) -> str:
        lines = []
        for section in self._sections:
            lines += ["", "# " * (not section.active) + section.header] * bool(section.header)
            lines += map(str, section.lines)
        return "\n".join(lines)


def _merged(old: object, new: object) -> object:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {name: _merged(old.get(name), value) for name, value in new.items()}


def literal(value: object) -> str:
    if isinstance(value, Settings):
        return literal({name: one for name, one in asdict(value).items() if one})
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key(k)} = {literal(v)}' for k, v in value.items())} }}"
    if isinstance(value, Date):  # TOML's own dates are Gregorian, and have no year 0
        return str(value) if value.parts[0] and value.parts[2] <= 28 else f'"{value}"'
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else literal(name)


def rounded(number: float) -> float:
    """To two figures, as befits a guess."""
    number = float(f"{number:.2g}")
    return int(number) if 10 <= number < math.inf else number


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
