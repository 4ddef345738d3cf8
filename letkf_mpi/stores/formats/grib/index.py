"""Sorting GRIB's loose fields into variables, with dimensions of member, time and level."""

import hashlib
import tomllib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from letkf_mpi.stores.formats.grib import codec
from letkf_mpi.stores.formats.grib.messages import GribField, damaged

TABLES = tomllib.loads(Path(__file__).with_name("tables.toml").read_text("utf-8"))

_ECMWF, _ECMWF_TABLES = 98, (128, 140, 228)
"""Its centre, and those of its tables that other centres use as they are."""
_SCREEN_HEIGHT = 10
"""In metres. A field at one height up to this is a field of the surface."""


@dataclass(frozen=True, eq=False)
class Record:
    """A field, and where it belongs."""

    field: GribField
    keys: dict[str, Any]
    """As `worker.describe` gives them."""
    name: str
    level_type: str
    level: float
    time: float
    """When it is valid, or when its period ends, in seconds since 1970."""
    member: tuple[int, int]
    """Its number, and how many fields like it come before it in the file."""


def records_of(fields: Iterable[GribField]) -> list[Record]:
    """Fields that nothing tells apart are members if all are repeated alike, as when files have
    been joined with `cat`. Otherwise the repeats are variables of their own, NAME_2 and so on."""
    records, alike = [_record(field) for field in fields], defaultdict(list)
    for k, one in enumerate(records):
        alike[_kind(one), one.level, one.time, one.member].append(k)
    periods = (len({records[k].keys["period"] for k in some}) for some in alike.values())
    members = len({len(some) for some in alike.values()}) == 1 and max(periods) == 1
    for some in alike.values():
        some.sort(key=lambda k: -records[k].keys["period"])
        for repeat, k in enumerate(some[1:], 1):
            one = records[k]
            records[k] = (
                replace(one, member=(one.member[0], repeat))
                if members
                else replace(one, name=f"{one.name}_{repeat + 1}")
            )
    return records


def variables_of(records: Iterable[Record]) -> dict[str, list[Record]]:
    """Of several with one parameter, that with most levels has its plain name, and the others add
    their type of level, their statistic or a number."""
    groups: dict[tuple, list[Record]] = defaultdict(list)
    for one in records:
        groups[_kind(one)].append(one)

    def rank(some: list[Record]) -> tuple:
        first = some[0]
        return -len({one.level for one in some}), not has_standard_name(first), _kind(first)

    found: dict[str, list[Record]] = {}
    used = Counter[str]()
    for some in sorted(groups.values(), key=rank):
        name, level_type, statistic, _ = _kind(some[0])
        if name in found:
            name += f"_{statistic if found[name][0].level_type == level_type else level_type}"
        used[name] += 1
        found[name if used[name] == 1 else f"{name}_{used[name]}"] = some
    return found


def has_levels(records: Sequence[Record]) -> bool:
    first = records[0]
    if len({one.level for one in records}) > 1:
        return True
    at_screen = first.level_type == "heightAboveGround" and first.level <= _SCREEN_HEIGHT
    return first.level_type in TABLES["levels"] and not at_screen and not _of_the_ground(records)


def has_standard_name(record: Record) -> bool:
    return record.level_type in (*TABLES["levels"], *TABLES["surfaces"]["named"])


def attributes_of(records: Sequence[Record], turned: bool) -> dict[str, Any]:
    """`turned` says that the grid's axes are not east and north."""
    first = records[0]
    keys, known = first.keys, _is_known(first.keys)
    found = {"GRIB_typeOfLevel": first.level_type, "GRIB_parameter": np.array(keys["codes"])}
    if method := TABLES["cell_methods"].get(keys["stepType"]):
        found["cell_methods"] = f"time: {method}"
    if not known:
        return found
    short, units = keys["shortName"], keys["units"].replace("**", "")
    place = "surface" if _of_the_ground(records) else first.level_type
    given = map(TABLES["standard_names"].get, (f"{short} {place}", f"{short} {units}", short))
    name = next(filter(None, given), keys["cfName"])
    if turned and keys["uvRelativeToGrid"]:
        name = name.replace("eastward_wind", "x_wind").replace("northward_wind", "y_wind")
    if name != "unknown" and has_standard_name(first):
        found["standard_name"] = name
    units = "1" if units in ("Numeric", "~", "Proportion") else units
    return found | {"long_name": keys["name"], "units": units}


def half_level_mean(record: Record) -> tuple[float, float] | None:
    """A hybrid level's a, in Pa, and b. A message has those of all half levels, or just its own."""
    pv, level = record.keys["pv"], int(record.level)
    if pv is None or len(pv) % 2:
        return None
    if len(pv) == 2:
        return pv[0], pv[1]
    a, b = np.reshape(pv, (2, -1))[:, level - 1 : level + 1]
    return (a.mean(), b.mean()) if len(a) == 2 else None


def seconds(date: int, time: int) -> float:
    """From GRIB's YYYYMMDD and HHMM."""
    day = date // 10000, date // 100 % 100, date % 100
    return datetime(*day, *divmod(time, 100), tzinfo=UTC).timestamp()


def _of_the_ground(records: Sequence[Record]) -> bool:
    stored_aloft = records[0].keys["shortName"] in TABLES["surfaces"]["on_level_one"]
    return stored_aloft and all((one.level_type, one.level) == ("hybrid", 1) for one in records)


def _kind(record: Record) -> tuple[str, str, str, bytes]:
    """What the fields of one variable share."""
    return record.name, record.level_type, record.keys["stepType"], record.field.grid


def _is_known(keys: dict[str, Any]) -> bool:
    """Where ecCodes lacks a centre's own GRIB 1 table, it takes the names from ECMWF's."""
    if keys["edition"] == 1 and keys["centre"] != _ECMWF:
        table, number = keys["codes"]
        local = table not in _ECMWF_TABLES and max(table, number) > 127
        if local and keys["paramId"] in (number, 1000 * table + number):
            return False
    return keys["shortName"] not in ("unknown", "~")


_described: dict[bytes, dict[str, Any]] = {}
"""By a digest of the header, since a file and its copy are opened several times."""


def _record(field: GribField) -> Record:
    if (digest := hashlib.blake2b(field.header).digest()) not in _described:
        if len(_described) > 50_000:
            _described.clear()
        _described[digest] = codec.call(field.place, "describe", field.header)
    keys = _described[digest]
    name = keys["cfVarName"] if keys["cfVarName"] != "unknown" else keys["shortName"]
    if not _is_known(keys):
        name = "var" + "_".join(map(str, keys["codes"]))
    kind, level = keys["typeOfLevel"] or "unknown", keys["level"] or 0.0
    if kind == "isobaricInPa":
        kind, level = "isobaricInhPa", level / 100
    elif kind == "unknown":
        kind = f"levelType{keys['levelCode']}"
    elif kind not in TABLES["levels"] and None not in (keys["topLevel"], keys["bottomLevel"]):
        level = (keys["topLevel"] + keys["bottomLevel"]) / 2 if "Layer" in kind else level
    try:
        time = seconds(keys["validityDate"], keys["validityTime"])
    except (TypeError, ValueError, OverflowError):
        raise damaged(field.place, f"its date is {keys['validityDate']}") from None
    return Record(field, keys, name, kind, level, time, (keys["number"] or 0, 0))
