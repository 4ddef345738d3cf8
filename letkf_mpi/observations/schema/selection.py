"""Applying `select`, `missing` and `good_flags` to raw columns, and finding idle keys."""

import difflib
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import TypeVar

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import words_of
from letkf_mpi.cf.units import PRACTICAL, standard
from letkf_mpi.errors import InputError
from letkf_mpi.notices import Count
from letkf_mpi.observations.readers.columns import (
    BLANKS,
    HUGE,
    find_column,
    is_among,
    split_heading,
    to_number,
)
from letkf_mpi.observations.readers.interface import RawColumns
from letkf_mpi.observations.settings import USUAL_FILLS, ObservationSet
from letkf_mpi.observations.slices import anywhere
from letkf_mpi.observations.table import Column, Labels, ObservationTable, Status, as_labels
from letkf_mpi.parallel.communicator import Communicator

_SUSPECT = (*USUAL_FILLS, -999.99, -9999.99, -99999.9, -999999.0, -32767.0, -32768.0)
_NINES = re.compile(r"-9+(\.9+)?|9{3,}(\.9+)?|99\.9+")
_EXACT = 2**24
"""Beyond this, neighbouring whole numbers share a float32."""
_MEASURED = ("value", "error", "level", "pressure", "height", "depth", "elevation", "direction")


def lacking(raw: RawColumns, key: str, name: str) -> InputError:
    near = difflib.get_close_matches(name, raw.columns, n=1)
    return InputError(
        f"{raw.source}: {key} {name!r}, which is not among the columns {raw.listing()}"
        + (f"; did you mean {near[0]!r}?" if near else "")
    )


def selected(raw: RawColumns, settings: ObservationSet, comm: Communicator) -> RawColumns:
    """Collective: the rows in which each column of `select` holds a value listed for it."""
    if not settings.select:
        return raw
    kept = np.ones(len(raw), bool)
    for key, listed in settings.select.items():
        name = find_column(raw.columns, key) or find_column(raw.columns, split_heading(key)[0])
        if not (name := name or raw.roles.get(key)):
            raise lacking(raw, "`select` names", key)
        kept &= _chosen(raw, name, listed if isinstance(listed, tuple) else (listed,))
    some, any_rows = anywhere(comm, [bool(kept.any()), len(raw) > 0])
    if any_rows and not some:
        notices.warn(
            "select_keeps_nothing",
            "{source}: `select` keeps none of its {count} rows",
            source=raw.source,
            count=Count(len(raw)),
        )
    return raw.take(np.flatnonzero(kept))


def without_fills(raw: RawColumns, settings: ObservationSet, comm: Communicator) -> RawColumns:
    """Collective: with a blank for whatever `missing` lists, in every column but the flags'."""
    columns = {
        name: column if name == raw.roles.get("flag") else _blanked(raw, name, settings.missing)
        for name, column in raw.columns.items()
    }
    raw = replace(raw, columns=columns)
    for name in filter(None, map(raw.roles.get, _MEASURED)):
        if _holds(raw, name, _SUSPECT).any():
            for fill in _SUSPECT:
                if count := np.count_nonzero(_holds(raw, name, [fill])):
                    notices.warn(
                        "possible_fill_value",
                        "{source}: {column} is {fill:g} in {count} rows, and is taken at its word; "
                        "if that is a fill value, add it to `missing`",
                        source=raw.source,
                        column=name,
                        fill=fill,
                        count=Count(count),
                    )
    values = raw.columns.get(raw.roles.get("value", ""))
    stated = {one for one in settings.missing if not isinstance(one, str)} != set(USUAL_FILLS)
    if isinstance(values, np.ndarray) and not stated:
        _warn_of_isolated_nines(raw, values, settings, comm)
    return raw


def _warn_of_isolated_nines(
    raw: RawColumns, values: np.ndarray, settings: ObservationSet, comm: Communicator
) -> None:
    """An extreme such as -9.9 that is all nines, repeats and stands apart is like a fill."""
    values = values[np.abs(values) < HUGE]
    ends = comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf)))
    for end in min(low for low, _ in ends), max(high for _, high in ends):
        if not _NINES.fullmatch(f"{end:.6g}") or is_among(np.array([end]), _SUSPECT)[0]:
            continue
        rest = values[values != end]
        own = (
            len(values) - len(rest),
            len(rest),
            rest.min(initial=np.inf),
            rest.max(initial=-np.inf),
        )
        counts, others, lows, highs = zip(*comm.allgather(own))
        low, high = min(lows), max(highs)
        if sum(counts) > 1 and sum(others) > 2 and max(low - end, end - high) > (high - low) / 10:
            fill = float(f"{end:.6g}")
            notices.warn(
                "assumed_no_fill_value",
                "{source}: {column} is {fill:g} in {count} rows, and from {low:g} to {high:g} in "
                "all others; if that is a fill value, add it to `missing`",
                source=raw.source,
                column=raw.roles["value"],
                fill=fill,
                count=sum(counts),
                low=low,
                high=high,
                settings={"observations.missing": [fill, *settings.missing]},
            )


def flagged(table: ObservationTable, raw: RawColumns, settings: ObservationSet) -> ObservationTable:
    """Rejects by `good_flags`; without that key, advises it where the format has good flags."""
    good = raw.good_flags if settings.good_flags is None else settings.good_flags
    if settings.good_flags is not None:
        raw.require("flag", ", or leave out `good_flags`")
    if good is None or "flag" not in raw.roles:
        return table
    flags = raw.labels("flag")
    # "-" and "?" are blanks among numbers, but may well be flags.
    blank = flags.lookup({name: name.lower() in BLANKS - {"-", "?"} for name in flags.names}, False)
    bad = (
        table.in_use
        & ~blank
        & ~_holds(raw, raw.roles["flag"], _coded(raw, raw.roles["flag"], good))
    )
    if settings.good_flags is not None or raw.flags_binding:
        return table.reject(bad, Status.INPUT_FLAG)
    if bad.any():
        notices.warn(
            "flags_not_applied",
            "{source}: {count} observations are not flagged as good; `good_flags = {good_flags}` "
            "would reject them",
            source=raw.source,
            count=Count(bad.sum()),
            good_flags=json.dumps(list(good)),
        )
    return table


def _chosen(raw: RawColumns, name: str, listed: Sequence[float | str]) -> np.ndarray:
    """As `_holds`, but the cells may be names: "007" is not "7", and whole numbers are exact."""
    column, found = raw.columns[name], np.zeros(len(raw), bool)
    for one in _coded(raw, name, listed):
        number = to_number(one) if isinstance(one, str) else one
        if isinstance(one, str) and (number is None or isinstance(column, Labels)):
            labels, text = as_labels(column), one.strip()
            fits = {n: n.strip() == text or fnmatchcase(n.strip(), text) for n in labels.names}
            found |= labels.lookup(fits, False)
        elif number is not None and abs(number) > _EXACT and number % 1 == 0:
            labels = as_labels(column)
            found |= labels.lookup({n: to_number(n) == number for n in labels.names}, False)
        else:
            found |= _holds(raw, name, [one])
    return found


def _coded(raw: RawColumns, name: str, listed: Sequence[float | str]) -> list[float | str]:
    """With both the code and the word of any that are among the column's `flag_meanings`."""
    pairs = raw.meanings.get(name, {}).items()
    return [
        *listed,
        *(code for code, word in pairs if word in listed),
        *(word for code, word in pairs if code in listed or to_number(code) in listed),
    ]


def _holds(raw: RawColumns, name: str, listed: Sequence[float | str]) -> np.ndarray:
    """The rows whose cell is one of those listed: as a number if both are, and else as text."""
    column = raw.columns[name]
    if isinstance(column, Labels):
        return _named(column, listed)[column.codes]
    return is_among(column, listed, raw.steps.get(name, 0.0))


def _named(labels: Labels, listed: Sequence[float | str]) -> np.ndarray:
    names = [name.strip() for name in labels.names]
    texts = {one.strip() for one in listed if isinstance(one, str)}
    found = is_among(np.array([to_number(name) for name in names], float), listed)
    return found | np.array([name in texts for name in names], bool)


def _blanked(raw: RawColumns, name: str, missing: Sequence[float | str]) -> Column:
    column = raw.columns[name]
    if isinstance(column, np.ndarray):
        fills = _holds(raw, name, missing)
        return np.where(fills, np.nan, column) if fills.any() else column
    # A time that is marked as missing is not one that was left empty.
    timely = name == raw.roles.get("time") or {"time", "date"} & set(words_of(name))
    pairs = zip(column.names, fills := _named(column, missing))
    blank = "NA" if timely else ""
    return column.rename(blank if fill else text for text, fill in pairs) if fills.any() else column


T = TypeVar("T")


def variables_of(raw: RawColumns, settings: ObservationSet) -> Labels:
    """As the file names them."""
    labels = raw.labels("variable")
    return labels.rename(name or settings.variable or "" for name in labels.names)


def by_name(setting: T | Mapping[str, T] | None, *names: str) -> T | None:
    """A setting that is one for all, or one by name or by pattern."""
    if not isinstance(setting, Mapping):
        return setting
    exact = (setting[name] for name in names if name in setting)
    like = (v for name in names for pattern, v in setting.items() if fnmatchcase(name, pattern))
    return next(exact, next(like, None))


def renamed(name: str, settings: ObservationSet) -> str:
    return by_name(settings.variables, name) or name


Effect = tuple[str, str]
"""A key that has acted, and for a key by variable its entry; ("", "") stands for any row."""

_LEVELS = ("level", "pressure", "height", "depth", "top", "bottom")
_NEEDS = {
    "time_format": 'no column of times was found; name it with `columns.time = "NAME"`',
    "time_zone": 'no time was found; name its column with `columns.time = "NAME"`',
    "level_units": 'no column of levels was found; name it with `columns.level = "NAME"`',
    "units": "the model states no units for what is observed, so there are none to convert to; "
    "give the model's variable a `units` attribute, or give the values in its units",
}


def check_columns(raw: RawColumns, settings: ObservationSet) -> None:
    for role, name in settings.columns.items():
        if name and role not in raw.roles:
            raise lacking(raw, f"columns.{role} is", name)
    for edge, other in ("top", "bottom"), ("bottom", "top"):
        if settings.columns.get(edge):  # type: ignore[call-overload]
            raw.require(other, f", for columns.{edge} is only one edge of a layer")


def effects_of(
    raw: RawColumns, settings: ObservationSet, known: Iterable[tuple[str, str, str]], timed: bool
) -> set[Effect]:
    """`known` has each variable's name in the file, its name in the model, and its units there."""
    effects = {("", "")} if len(raw) else set()
    if timed:
        effects |= {("time_format", ""), ("time_zone", "")}
    if raw.roles.keys() & set(_LEVELS):
        effects.add(("level_units", ""))
    for *names, units in known:
        # Practical salinity has no units to convert, and models often give it none.
        if units or standard(by_name(settings.units, *names) or "") in PRACTICAL:
            effects.add(("units", ""))
        for key in "variables", "error", "units":
            entries = setting if isinstance(setting := getattr(settings, key), Mapping) else ()
            effects |= {(key, e) for e in entries for n in names if _names(e, n)}
    return effects


def _names(entry: str, variable: str) -> bool:
    """Whether a key of a setting by variable, which may be "type:variable", names this one."""
    return any(e == variable or fnmatchcase(variable, e) for e in (entry, entry.rpartition(":")[2]))


def check_effects(sets: Sequence[ObservationSet], effects: Mapping[int, set[Effect]]) -> None:
    """An idle key changes no result, so it is only warned of.

    But an idle `time_zone` shows that times were missed, unless files differ from cycle to cycle.
    """
    for number, settings in enumerate(sets):
        acted = effects.get(number, set())
        if ("", "") not in acted:
            continue
        source = str(settings.file) or "the observations"
        for key, cause in _NEEDS.items():
            if getattr(settings, key) and (key, "") not in acted:
                if key == "time_zone" and not settings.is_named_by_time:
                    raise InputError(f"{source}: `{key}` can have no effect: {cause}")
                notices.warn(
                    "key_has_no_effect",
                    "{source}: `{key}` can have no effect: {cause}",
                    source=source,
                    key=key,
                    cause=cause,
                )
        for key in "variables", "error", "units":
            entries = setting if isinstance(setting := getattr(settings, key), Mapping) else ()
            idle = [entry for entry in entries if (key, entry) not in acted]
            if idle and (len(idle) == len(entries) or not settings.is_named_by_time):
                notices.warn(
                    "key_names_no_variable",
                    "{source}: `{key}` names {entries}, which no row observes",
                    source=source,
                    key=key,
                    entries=", ".join(idle),
                )
