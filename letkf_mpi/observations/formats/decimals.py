"""Decimal commas and thousands separators."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from letkf_mpi.errors import InputError

log = logging.getLogger("letkf")

_PADDED = re.compile(r"[-+]0\d{2,},\d+$")
_SPACES = " '’\u00a0\u202f"


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+(?:[{decimal}]\d+)?"
    return re.compile(rf"[-+−]?(?:{grouped}|\d*[{decimal}]\d+(?:[eE][-+]?\d+)?)")


_WITH_POINT, _WITH_COMMA = _spelling(".", ","), _spelling(",", ".")


def are_plain(text: str, delimiter: str) -> bool:
    """Whether no cell can be a number with a comma or a space in it."""
    if delimiter == "," and re.search(r'"[-+−]?\d[\d.]*,\d', text):
        return False
    marks = (_SPACES + ",").replace(delimiter, "")
    return not re.search(rf"[{marks}](?<=\d.)(?:\d{{3}}|(?<=,)\d)", text)


class Decimals:
    """Rewrites numbers as 1234.5.

    1,234 and 1.234 are each about a thousand or about one, by the custom of whoever wrote them,
    which the table's other numbers may show. Where they do not, the cell gains a question mark.
    """

    def __init__(self, cells: Iterable[tuple[str, str]]) -> None:
        """Each cell comes with the name of its column."""
        self._examples: dict[tuple[bool, bool], dict[str, str]] = defaultdict(dict)
        for name, cell in cells:
            kind = self._kind(cell := cell.strip())
            if name not in self._examples[kind] or _PADDED.match(cell):
                self._examples[kind][name] = cell
        self._point, self._comma = (bool(self._examples[p, not p]) for p in (True, False))

    def check(self, path: Path, delimiter: str) -> None:
        """A column of commas in a table of points may hold pairs, such as a value and its flag."""
        points = self._examples[True, False] | {
            name: cell for name, cell in self._examples[True, True].items() if "." in cell
        }
        for name, cell in self._examples[False, True].items():
            if _PADDED.match(cell) or (points and name not in points and delimiter == ","):
                raise InputError(
                    f"{path}, column {name}: {cell!r} may be two numbers, such as a value and its "
                    "flag, and not one with a decimal comma; give each a column, and write 1234.5"
                )
            if points and name not in points:
                log.warning(
                    "%s: the comma of %s in %s is read as a decimal mark, though others are points",
                    *(path, cell, name),
                )

    @staticmethod
    def _kind(cell: str) -> tuple[bool, bool]:
        return bool(_WITH_POINT.fullmatch(cell)), bool(_WITH_COMMA.fullmatch(cell))

    def __call__(self, cell: str) -> str:
        point, comma = self._kind(cell := cell.strip())
        if point and comma and "." in cell:
            # Spreadsheets seldom group thousands, and people mix the two marks: do not guess.
            return cell + "?" if self._comma and not self._point else cell
        if point and comma and "," in cell:
            if self._point == self._comma:
                return cell + "?"
            point, comma = self._point, self._comma
        if point:
            return re.sub(f"[,{_SPACES}]", "", cell)
        return re.sub(f"[.{_SPACES}]", "", cell).replace(",", ".") if comma else cell
