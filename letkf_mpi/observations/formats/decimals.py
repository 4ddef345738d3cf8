"""Decimal commas and thousands separators."""

import re
from collections.abc import Iterable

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

    def __init__(self, cells: Iterable[str]) -> None:
        kinds = {self._kind(cell.strip()) for cell in cells}
        self._point, self._comma = (True, False) in kinds, (False, True) in kinds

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
