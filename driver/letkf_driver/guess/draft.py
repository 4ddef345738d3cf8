"""The commented TOML that `letkf init` prints."""

import json
import math
import re
import textwrap

from letkf_mpi.cf.time import Date
from letkf_mpi.notices import Notice


class Draft:
    """Lines of TOML. Text from files and their names gets in only quoted, or as a comment."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._noticed: set[str] = set()

    def section(self, header: str, active: bool = True) -> None:
        self._lines += ["", header if active else f"# {header}"]

    def set(self, key: str, value: object, remark: str = "", active: bool = True) -> None:
        line = f"{key} = {literal(value)}" + (f"  # {_one_line(remark)}" if remark else "")
        self._lines.append(line if active else f"# {line}")

    def comment(self, text: str) -> None:
        self._lines += textwrap.wrap(
            _one_line(text),
            100,
            initial_indent="# ",
            subsequent_indent="#   ",
            break_long_words=False,
            break_on_hyphens=False,
        )

    def add_notice(self, notice: Notice) -> None:
        """As a comment at this place, once. A warning is marked CHECK."""
        if notice.text not in self._noticed:
            self._noticed.add(notice.text)
            self.comment("CHECK: " * (notice.severity == "warning") + notice.text)

    def __str__(self) -> str:
        return "\n".join(self._lines)


def literal(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key(k)} = {literal(v)}' for k, v in value.items())} }}"
    if isinstance(value, Date):  # TOML's own dates are Gregorian, and have no year 0
        return str(value) if value.parts[0] and value.parts[2] <= 28 else f'"{value}"'
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else literal(name)


def rounded(number: float) -> float:
    """To two figures, as befits a guess."""
    number = float(f"{number:.2g}")
    return int(number) if 10 <= number < math.inf else number


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
