"""Tables in text, as people and their spreadsheets save them."""

import csv
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import compress, islice
from pathlib import Path

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import simplify
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.columns import (
    BLANKS,
    BUOY_COLUMNS,
    find_roles,
    listed,
    split_heading,
    to_number,
)
from letkf_mpi.observations.readers.interface import (
    LONGEST_LINE,
    RawColumns,
    ReadRequest,
    WrongFormat,
    check_count,
    check_size,
)
from letkf_mpi.observations.table import Column, Labels, join
from letkf_mpi.text import read_text

_DELIMITERS = ",;\t| "
_TEXT_ROLES = ("variable", "type", "station", "use", "units", "time")
_SUMS = ("total", "totals", "grand total")
_LONGEST_TITLE = 200
_CHUNK = 2000
_COMMENT = re.compile(r"\s*(#(?!N/A)|```)")
_ZONE = re.compile(r"""(?i)\btime[ _]?zone *[:=][\s,;"]*([^,;"\t]*\w\)?)""")

Row = tuple[int, list[str]]


def recognises(path: Path, head: bytes) -> bool:
    return True  # text has no mark


def read(path: Path, request: ReadRequest) -> RawColumns:
    check_size(path)
    try:
        text = read_text(path)
    except InputError as error:
        raise WrongFormat(str(error)) from None
    return parse(path, text, request)


def check_header(path: Path, text: str, request: ReadRequest) -> None:
    _find_header(path, text.split("\n", _LONGEST_TITLE + 50)[: _LONGEST_TITLE + 50], request)


def parse(path: Path, text: str, request: ReadRequest) -> RawColumns:
    if not text or text.isspace():
        raise InputError(f"{path}: is empty; a table of no observations still has its header line")
    lines = text.split("\n")
    check_count(path, len(lines))
    if max(map(len, lines)) > LONGEST_LINE:
        number = 1 + next(i for i, line in enumerate(lines) if len(line) > LONGEST_LINE)
        raise InputError(f"{path}, line {number}: is over the limit of {LONGEST_LINE:,} characters")
    start, delimiter, header = _find_header(path, lines, request)
    names, units = _names(header, request)
    roles = find_roles(names, request.settings.columns)
    _refuse_twins(path, start, names, roles)
    rows = _fitted(path, _rows(path, lines, start + 1, delimiter), header)
    chunk = list(islice(rows, _CHUNK))
    markers = {one.strip() for one in request.settings.missing if isinstance(one, str)}
    said = _commented(lines[start + 1 : start + 2], delimiter, names, roles)
    if chunk and _holds_units(dict(zip(names, chunk[0][1])), roles, markers):
        said = chunk.pop(0)[1]
    units = [_unbracketed(cell) or unit for cell, unit in zip(said or units, units)]

    textual = {roles.get(role) for role in _TEXT_ROLES}
    respell = None
    if not are_plain(text, delimiter):
        numeric = [name in roles.values() and name not in textual for name in names]
        again = _fitted(path, _rows(path, lines, start + 1, delimiter), header)
        respell = Decimals(
            (name, cell)
            for _, cells in again
            for name, cell in compress(zip(names, cells), numeric)
            if cell.strip() not in markers
        )
        respell.check(path, delimiter)
    numbers: list[int] = []
    parts: list[list[Column]] = [[np.empty(0)] for _ in names]
    while chunk:
        numbers += [number for number, _ in chunk]
        for name, part, cells in zip(names, parts, zip(*(cells for _, cells in chunk))):
            unused = set() if name == roles.get("flag") else markers
            part.append(Labels.of(cells) if name in textual else _column(cells, respell, unused))
        chunk = list(islice(rows, _CHUNK))
    unique = _unique(names)
    columns = {name: join(part) for name, part in zip(unique, parts) if name}
    quantity = BUOY_COLUMNS.get(roles.get("value", "")) if "ATMP" in names else None
    return RawColumns(
        str(path),
        columns,
        roles,
        dict(zip(unique, units)),
        zone=next((m[1] for line in lines[: max(start, 0)] if (m := _ZONE.search(line))), ""),
        lines=np.array(numbers),
        quantities={"": quantity} if quantity else {},
    )


def _find_header(path: Path, lines: list[str], request: ReadRequest) -> tuple[int, str, list[str]]:
    """The line, and the delimiter, that give the most columns with a meaning."""
    if request.settings.header:
        return _before_first_row(path, lines, list(request.settings.header))

    def score(choice: tuple[int, str, list[str]]) -> tuple[int, bool]:
        start, _, cells = choice
        roles = find_roles(_names(cells, request)[0], request.settings.columns)
        return len(roles), not lines[start].lstrip().startswith("#")

    choices = [
        (start, delimiter, _cells(line.lstrip("#% "), delimiter))
        for start, line in enumerate(lines[:_LONGEST_TITLE])
        for delimiter in _DELIMITERS
        if delimiter in line and re.search("[^\\W\\d]", line)
    ]
    # A title may list the columns in prose, but only a real delimiter goes on into the rows.
    scored = [(score(choice), choice) for choice in choices if _has_words(choice[2])]
    if known := [(s, choice) for s, choice in scored if s[0] >= 2]:
        return max(known, key=lambda pair: (_fits_next(lines, *pair[1]), pair[0]))[1]
    # The line that is most like a header, or else like the first row.
    tabular = [choice for choice in choices if _fits_next(lines, *choice)]
    start, _, cells = max(tabular, key=lambda choice: len(choice[2]), default=(0, "", lines[:1]))
    raise WrongFormat(
        f"{path}: no line names the columns of a table, as variable,lon,lat,value,error does. "
        f"Line {start + 1} has {listed(cells)}. If those are names, say with `columns` which are "
        "the position and the value; if the table has no header line, give one with `header`"
    )


def _before_first_row(
    path: Path, lines: list[str], header: list[str]
) -> tuple[int, str, list[str]]:
    """As `_find_header`, where the table starts with the first line of numbers that fits."""
    widths = set()
    for number, line in enumerate(lines[:_LONGEST_TITLE]):
        for delimiter in () if _COMMENT.match(line) else _DELIMITERS:
            cells = _cells(line, delimiter)
            if sum(bool(re.match(r"[-+−]?[.,]?\d", cell)) for cell in cells) >= 2:
                if len(cells) == len(header):
                    return number - 1, delimiter, header
                widths.add(len(cells))
        if widths:
            raise InputError(
                f"{path}, line {number + 1}: has {max(widths)} cells, "
                f"and `header` names {len(header)}"
            )
    raise InputError(f"{path}: none of its first lines is a row of numbers, for `header` to name")


def _has_words(cells: list[str]) -> bool:
    return sum(to_number(cell) is None for cell in cells[:50]) >= 2


def _fits_next(lines: list[str], start: int, delimiter: str, header: list[str]) -> bool:
    following = (line for line in lines[start + 1 : start + 50] if re.match(r"[^#]*\w", line))
    cells = _cells(next(following, ""), delimiter)
    return not any(cells) or abs(len(cells) - len(header)) <= max(1, header.count(""))


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_reader([line], delimiter), [])]


def _names(header: list[str], request: ReadRequest) -> tuple[list[str], list[str]]:
    """A heading may end with its units, as in "value (degC)"."""
    chosen = set(map(simplify, request.settings.columns.values()))
    names, units = [], []
    for cell in header:
        name, unit = split_heading(cell)
        names.append(cell if simplify(cell) in chosen else name)
        units.append(unit)
    return names, units


def _unique(names: list[str]) -> list[str]:
    first = {name: i for i, name in reversed(list(enumerate(names)))}
    return [
        name if not name or first[name] == i else f"{name}_{i + 1}" for i, name in enumerate(names)
    ]


def _refuse_twins(path: Path, start: int, names: list[str], roles: dict[str, str]) -> None:
    for name in roles.values():
        if names.count(name) > 1:
            raise InputError(f"{path}, line {start + 1}: two columns are called {name}; rename one")


def _rows(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    """The rows that hold something, each with the number of its first line."""
    number = done = start

    def source() -> Iterator[str]:
        nonlocal number
        for line in islice(lines, start, None):
            number += 1
            comment = number == done + 1 and _COMMENT.match(line)
            yield "" if comment else line + "\n"

    try:
        for cells in _reader(source(), delimiter):
            if number > done + 1 and any(cell.count(delimiter) > 3 for cell in cells):
                raise csv.Error("it runs on into the next rows")
            if "".join(cells).strip(" \t\u00a0-"):
                yield done + 1, cells
            done = number
    except csv.Error as error:
        raise InputError(f"{path}, line {done + 1}: a quote is not closed ({error})") from None


def _fitted(path: Path, rows: Iterator[Row], header: list[str]) -> Iterator[Row]:
    """Rows with a cell for each heading. Any other would put numbers in the wrong columns."""
    width = len(header)
    named = max(i for i, name in enumerate(header) if name) + 1
    indexed = None
    for number, cells in rows:
        if cells[0].strip() == header[0] and [cell.strip() for cell in cells] == header:
            continue  # files joined with cat
        if cells[0].lower() in _SUMS and "" in cells:
            notices.warn(
                "totals_row_skipped",
                "{source}, line {line}: skipped, as a spreadsheet's row of totals",
                source=path,
                line=number,
            )
            continue
        if indexed is None:  # R numbers the rows, and gives that column no heading
            indexed = len(cells) == width + 1 and cells[0] in ("0", "1") and bool(cells[-1])
            expected = int(cells[0]) if indexed else 0
        if indexed and cells[0] == str(expected):
            cells, expected = cells[1:], expected + 1
        elif indexed or len(cells) < named or "".join(cells[width:]).strip():
            raise InputError(
                f"{path}, line {number}: has {len(cells)} cells and the header has {width}; "
                "look for a missing or stray delimiter, or a decimal comma that is not in quotes"
            )
        yield number, cells if len(cells) == width else [*cells, *[""] * width][:width]


def _holds_units(row: dict[str, str], roles: dict[str, str], markers: set[str]) -> bool:
    """Positions are words. The value's units may be a number, as a salinity's are."""
    cells = {r: row[roles[r]].strip() for r in ("lon", "lat", "x", "y", "value") if r in roles}
    cells = {r: c for r, c in cells.items() if c.lower() not in BLANKS and c not in markers}
    words = [r for r, cell in cells.items() if not re.match(r"(?i)[-+−nsew]? ?[.,]?\d", cell)]
    return len(words) >= 2 and cells.keys() <= {*words, "value"}


def _commented(
    lines: list[str], delimiter: str, names: list[str], roles: dict[str, str]
) -> list[str]:
    """A comment under the header that gives each column's units, as NDBC's files have."""
    cells = _cells(lines[0].lstrip("# "), delimiter) if lines and _COMMENT.match(lines[0]) else []
    place = [cell for name, cell in zip(names, cells) if name in map(roles.get, ("lon", "lat"))]
    fits = len(cells) == len(names) and place and all(re.search("(?i)deg|°|rad", c) for c in place)
    return cells if fits else []


def _unbracketed(cell: str) -> str:
    return re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell.strip()).strip()


def _column(
    cells: Iterable[str], respell: Callable[[str], str] | None, markers: set[str]
) -> Column:
    """Numbers if they all are. Python reads 1_000 as one, and 007 is better kept as it is."""
    if markers:
        cells = ("" if cell.strip() in markers else cell for cell in cells)
    cells = list(map(respell, cells) if respell else cells)
    if not re.search(r"_|\n0\d", "\n" + "\n".join(cells)):
        try:
            return np.array([cell or "nan" for cell in cells], float)
        except ValueError:
            pass
    return Labels.of(cells)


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
                notices.warn(
                    "mixed_decimal_marks",
                    "{source}: the comma of {cell} in {column} is read as a decimal mark, though "
                    "others are points",
                    source=path,
                    cell=cell,
                    column=name,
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
