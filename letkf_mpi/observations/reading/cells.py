"""Which of a sheet's rows and cells count: the keys `select`, `missing` and `good_flags`."""

import difflib
import logging
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.observations.fills import BLANKS, is_among, to_number
from letkf_mpi.observations.reading.remarks import Count
from letkf_mpi.observations.roles import find_column, split_heading, words_of
from letkf_mpi.observations.settings import USUAL_FILLS, ObservationSet
from letkf_mpi.observations.sheet import RawColumns
from letkf_mpi.observations.table import Column, Labels, ObservationTable, Status, as_labels

log = logging.getLogger("letkf")

_SUSPECT = (*USUAL_FILLS, -999.99, -9999.99, -99999.9, -999999.0, -32767.0, -32768.0)
_EXACT = 2**24
"""Beyond this, neighbouring whole numbers share a float32."""
_MEASURED = ("value", "error", "level", "pressure", "height", "depth", "elevation", "direction")


def lacking(sheet: RawColumns, key: str, name: str) -> InputError:
    near = difflib.get_close_matches(name, sheet.columns, n=1)
    return InputError(
        f"{sheet.source}: {key} {name!r}, which is not among the columns {sheet.listing()}"
        + (f"; did you mean {near[0]!r}?" if near else "")
    )


def selected(sheet: RawColumns, settings: ObservationSet) -> RawColumns:
    """The rows in which each column of `select` holds one of the values listed for it."""
    if not settings.select:
        return sheet
    kept = np.ones(len(sheet), bool)
    for key, listed in settings.select.items():
        name = find_column(sheet.columns, key) or find_column(sheet.columns, split_heading(key)[0])
        if not (name := name or sheet.roles.get(key)):
            raise lacking(sheet, "`select` names", key)
        kept &= _chosen(sheet, name, listed if isinstance(listed, tuple) else (listed,))
    some, any_rows = sheet.anywhere([bool(kept.any()), len(sheet) > 0])
    if any_rows and not some:
        log.warning("%s: `select` keeps none of its %d rows", sheet.source, Count(len(sheet)))
    return sheet.take(np.flatnonzero(kept))


def without_fills(sheet: RawColumns, settings: ObservationSet) -> RawColumns:
    """With a blank for whatever `missing` lists, in every column but that of the flags."""
    columns = {
        name: column if name == sheet.roles.get("flag") else _blanked(sheet, name, settings.missing)
        for name, column in sheet.columns.items()
    }
    sheet = replace(sheet, columns=columns)
    for name in filter(None, map(sheet.roles.get, _MEASURED)):
        if _holds(sheet, name, _SUSPECT).any():
            for fill in _SUSPECT:
                if count := np.count_nonzero(_holds(sheet, name, [fill])):
                    log.warning(
                        "%s: %s is %g in %d rows, and is taken at its word; "
                        "if that is a fill value, add it to `missing`",
                        *(sheet.source, name, fill, Count(count)),
                    )
    return sheet


def flagged(
    table: ObservationTable, sheet: RawColumns, settings: ObservationSet
) -> ObservationTable:
    """Rejects by `good_flags`; without that key, advises it where the format has good flags."""
    good = sheet.good_flags if settings.good_flags is None else settings.good_flags
    if settings.good_flags is not None:
        sheet.require("flag", ", or leave out `good_flags`")
    if good is None or "flag" not in sheet.roles:
        return table
    flags = sheet.labels("flag")
    # "-" and "?" are blanks among numbers, but may well be flags.
    blank = flags.lookup({name: name.lower() in BLANKS - {"-", "?"} for name in flags.names}, False)
    bad = (
        table.in_use
        & ~blank
        & ~_holds(sheet, sheet.roles["flag"], _coded(sheet, sheet.roles["flag"], good))
    )
    if settings.good_flags is not None:
        return table.reject(bad, Status.INPUT_FLAG)
    if bad.any():
        log.warning(
            "%s: %d observations are not flagged as good; `good_flags = %s` would reject them",
            *(sheet.source, Count(bad.sum()), str(list(good)).replace("'", '"')),
        )
    return table


def _chosen(sheet: RawColumns, name: str, listed: Sequence[float | str]) -> np.ndarray:
    """As `_holds`, but the cells may be names: "007" is not "7", and whole numbers are exact."""
    column, found = sheet.columns[name], np.zeros(len(sheet), bool)
    for one in _coded(sheet, name, listed):
        number = to_number(one) if isinstance(one, str) else one
        if isinstance(one, str) and (number is None or isinstance(column, Labels)):
            labels, text = as_labels(column), one.strip()
            fits = {n: n.strip() == text or fnmatchcase(n.strip(), text) for n in labels.names}
            found |= labels.lookup(fits, False)
        elif number is not None and abs(number) > _EXACT and number % 1 == 0:
            labels = as_labels(column)
            found |= labels.lookup({n: to_number(n) == number for n in labels.names}, False)
        else:
            found |= _holds(sheet, name, [one])
    return found


def _coded(sheet: RawColumns, name: str, listed: Sequence[float | str]) -> list[float | str]:
    """With the codes of any that are among the column's `flag_meanings`."""
    codes = [code for code, word in sheet.meanings.get(name, {}).items() if word in listed]
    return [*listed, *codes]


def _holds(sheet: RawColumns, name: str, listed: Sequence[float | str]) -> np.ndarray:
    """The rows whose cell is one of those listed: as a number if both are, and else as text."""
    column = sheet.columns[name]
    if isinstance(column, Labels):
        return _named(column, listed)[column.codes]
    return is_among(column, listed, sheet.steps.get(name, 0.0))


def _named(labels: Labels, listed: Sequence[float | str]) -> np.ndarray:
    names = [name.strip() for name in labels.names]
    texts = {one.strip() for one in listed if isinstance(one, str)}
    found = is_among(np.array([to_number(name) for name in names], float), listed)
    return found | np.array([name in texts for name in names], bool)


def _blanked(sheet: RawColumns, name: str, missing: Sequence[float | str]) -> Column:
    column = sheet.columns[name]
    if isinstance(column, np.ndarray):
        fills = _holds(sheet, name, missing)
        return np.where(fills, np.nan, column) if fills.any() else column
    # A time that is marked as missing is not one that was left empty.
    timely = name == sheet.roles.get("time") or {"time", "date"} & set(words_of(name))
    pairs = zip(column.names, fills := _named(column, missing))
    blank = "NA" if timely else ""
    return column.rename(blank if fill else text for text, fill in pairs) if fills.any() else column
