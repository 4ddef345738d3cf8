"""The roles and units that column headings imply, and the cells that stand for no value."""

import re
from collections.abc import Iterable, Mapping
from typing import get_args

import numpy as np

from letkf_mpi.cf.names import named_like, simplify, words_of
from letkf_mpi.observations.settings import Role

_ALIASES = {
    "variable": ("var", "variable_name", "varname"),
    "level": ("lev",),
    "pressure": ("air_pressure", "pres", "plev"),
    "height": ("altitude",),
    "value": ("observation", "obs_value"),
    "error": ("obs_error", "err"),
    "units": ("unit",),
    "time": ("datetime", "date_time", "timestamp", "date"),
    "time_offset": ("sst_dtime", "dtime", "delta_time"),
    "type": ("obs_type",),
    "station": ("station_id", "stationid", "station_name", "stationname", "staname", "stn"),
    "flag": ("qc", "qc_flag", "quality_flag"),
    "elevation": (
        "station_elevation", "stationelevation", "elev", "staelev", "station_height",
        "station_altitude", "site_elevation",
    ),
    "direction": ("wind_direction", "wind_from_direction", "wind_to_direction", "wind_dir",
                  "winddir", "wdir"),
    # Not a coastal radar's "heading": real files call it away from the radar when it is toward it.
    "azimuth": ("bearing", "bear"),
    "mean_topography": ("mdt", "mean_dynamic_topography"),
}  # fmt: skip
_LENGTH = "m|km|cm|ft|feet|met(?:er|re)s"
_ENDING = re.compile(
    rf"(?i).*[a-z][ _]({_LENGTH}|[hk]?pa|mb|mbar|dbar|deg_?[cf]|kts?|knots|mph)(?:_a?[mg]?s?l)?"
)
# Where no column has a plain name, as in station_elev_m.
_QUALIFIED = {
    "elevation": rf"(station_)?elev(ation)?_({_LENGTH})(_a?m?sl)?",
    "pressure": r"pressure_([hk]?pa|mb|mbar|dbar)",
    "height": rf"height_({_LENGTH})(_a?[mg]?s?l)?",
    "depth": rf"depth_({_LENGTH})",
}
BUOY_COLUMNS = {
    "ATMP": "air_temperature",
    "WTMP": "sea_surface_temperature",
    "DEWP": "dew_point_temperature",
    "WSPD": "wind_speed",
    "PRES": "air_pressure_at_mean_sea_level",
}
"""The standard names of the columns of NDBC's reports."""


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the units of "value (degC)"."""
    match = re.fullmatch(r"([^(\[]*[^(\[\s])\s*[(\[](.*)[)\]]", heading)
    return (match[1], match[2]) if match else (heading, "")


def units_in(heading: str) -> str:
    """Those in brackets; or else as in height_ft, but not in t_850_hPa."""
    ending = _ENDING.fullmatch(heading)
    return split_heading(heading)[1] or (ending[1].lower().replace("kpa", "kPa") if ending else "")


def find_column(names: Iterable[str], name: str) -> str | None:
    """The column that a user means by `name`: letter case and spacing need not match."""
    names = list(names)
    return name if name in names else _by_simple_name(names).get(simplify(name))


def _by_simple_name(names: list[str]) -> dict[str, str]:
    """A heading also goes by its name without its units."""
    bare = {simplify(split_heading(name)[0]): name for name in reversed(names)}
    return bare | {simplify(name): name for name in reversed(names)}


def find_roles(names: Iterable[str], chosen: Mapping[Role, str]) -> dict[str, str]:
    """The column for each role: the user's choice, or else one of its usual names."""
    names = list(names)
    simple = _by_simple_name(names)
    roles: dict[str, str] = {}
    for role, name in chosen.items():
        if name and (found := find_column(names, name)):
            roles[role] = found
    if (
        not {"value", *_ALIASES["value"]} & simple.keys()
        and "obsvalue" in simple
        and not chosen.get("value")
    ):
        simple = {"_".join(words_of(name)): name for name in names} | simple  # in JEDI's style
    if {"ATMP", "PRES"} <= set(names):  # a buoy's pressure is not its level
        del simple["pres"]
    for role in get_args(Role):
        usual = [role] if role in names else []
        usual += [simple[name] for name in (role, *_ALIASES.get(role, ())) if name in simple]
        if role in ("lon", "lat"):
            usual += [simple[name] for name in named_like(role, simple)]
        if role in _QUALIFIED:
            usual += [name for name in names if re.fullmatch(_QUALIFIED[role], simplify(name))]
        usual = [name for name in usual if name not in roles.values()]
        if usual and role not in chosen:
            roles[role] = usual[0]
    return roles


HUGE = 1e20
"""No measurement is this large, and most fill values are."""

BLANKS = frozenset(
    ["", "-", "--", "—", "–", ".", "?", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none",
     "missing", "\\n"]
)  # fmt: skip


def to_number(text: str) -> float | None:
    """NaN for a blank, and None for other text."""
    text = text.strip().lower()
    if text in BLANKS:
        return np.nan
    try:
        return None if "_" in text else float(text.replace("−", "-").replace("d", "e"))
    except ValueError:
        return None


def is_among(values: np.ndarray, listed: Iterable[float | str], step: float = 0.0) -> np.ndarray:
    """Whether each is one of those listed, stored as a double, as a float32, or packed."""
    numbers = [to_number(one) if isinstance(one, str) else one for one in listed]
    wanted = np.array([number for number in numbers if number is not None], float)
    with np.errstate(over="ignore"):
        wanted = np.unique(np.r_[wanted, wanted.astype(np.float32)])
    wanted, slack = wanted[np.isfinite(wanted)], abs(step) / 4
    if not len(wanted):
        return np.zeros(len(values), bool)
    found = (values >= wanted[0] - slack) & (values <= wanted[-1] + slack)
    near = values[found]
    nearest = np.searchsorted(wanted, near - slack).clip(max=len(wanted) - 1)
    found[found] = np.abs(near - wanted[nearest]) <= slack
    return found


def is_fill(values: np.ndarray, missing: Iterable[float | str], step: float = 0.0) -> np.ndarray:
    return ~(np.abs(values) < HUGE) | is_among(values, missing, step)


def listed(names: Iterable[str], most: int = 40) -> str:
    """For a message. Of many that differ only in a number, one stands for all."""
    names = [name[:100] for name in names]
    if shortened := len(names) > most:
        names = list({re.sub(r"\d+", "0", name): name for name in names}.values())
    return ", ".join(names[:most]) + ", ..." * shortened
