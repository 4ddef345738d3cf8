"""What a NetCDF table's attributes say that its variables mean."""

import re
from collections.abc import Mapping

import netCDF4
import numpy as np

from letkf_mpi.cf import units
from letkf_mpi.cf.names import stated_coordinate
from letkf_mpi.cf.quantities import time_method
from letkf_mpi.observations.readers.columns import find_roles
from letkf_mpi.observations.readers.netcdf_columns import CellReader, attribute, numbers
from letkf_mpi.observations.settings import Role
from letkf_mpi.observations.table import Column, Labels, as_labels

Variables = Mapping[str, netCDF4.Variable]

VERTICAL = ("level", "pressure", "height", "depth")
# For each role in turn: an attribute, and what it must be.
_SIGNS: list[tuple[Role, str, str]] = [
    ("time", "standard_name", "time"),
    ("time", "axis", "t"),
    ("pressure", "standard_name", "(air|sea_water)_pressure"),
    ("height", "standard_name", "altitude"),
    ("depth", "standard_name", "depth"),
    ("elevation", "standard_name", "surface_altitude"),
    ("direction", "standard_name", "wind_(from|to)_direction"),
    ("station", "cf_role", "(timeseries|trajectory)_id"),
]
# What a variable with a role's name may really be, and the standard name that is then preferred.
_NAMESAKES = {
    "time": ("forecast_reference_time", "time"),  # from GRIB
    "lon": ("grid_longitude", "longitude"),
    "lat": ("grid_latitude", "latitude"),
}
# The names of a value's own flags, and the good ones where the name tells: in MADIS, in the World
# Ocean Database and in GHRSST.
_FLAGS: dict[str, tuple[int | str, ...] | None] = {
    "{}DD": ("Z", "C", "S", "V", "K", "k", "G"),
    "{}_WODflag": (0,),
    "quality_level": (4, 5),
    "{}_QC": None,
    "{}_qc": None,
    "{}_flag": None,
}
_GOOD = r"(probably_)?good(_data|_value)?|pass(ed)?|accepted|ok|(best|acceptable)_quality"
_MADIS = {
    "temperature|tp(Man|SigT|Trop)": "air_temperature",
    "dewpoint": "dew_point_temperature",
    "td(Man|SigT|Trop)": "dew_point_depression",
    "relHumidity": "relative_humidity",
    "windSpeed|ws(Man|SigW|Trop|MaxW)": "wind_speed",
    "windDir|wd(Man|SigW|Trop|MaxW)": "wind_from_direction",
    "htMan": "geopotential_height",
    "stationPressure": "surface_air_pressure",
    "seaLevelPress(ure)?": "air_pressure_at_mean_sea_level",
    "altimeter": "altimeter_setting",
}


def roles_of(variables: Variables, chosen: Mapping[Role, str]) -> dict[str, str]:
    """By name, and else by attributes, with the value's own `coordinates` first."""
    roles = find_roles(variables, chosen)
    own = attribute(variables[roles["value"]], "coordinates").split()
    standard_names = {name: attribute(v, "standard_name") for name, v in variables.items()}
    for role, (namesake, meant) in _NAMESAKES.items():
        misnamed = standard_names.get(roles.get(role, "")) == namesake
        if misnamed and role not in chosen and meant in standard_names.values():
            del roles[role]
    if (
        "pressure" in roles
        and "pressure" not in chosen
        and _is_reduced(variables[roles["pressure"]])
    ):
        del roles["pressure"]
    names = sorted(variables, key=lambda name: name not in own)

    def offer(role: str, name: str) -> None:
        if role not in chosen and name not in roles.values():
            roles.setdefault(role, name)

    for name in sorted(names, key=lambda name: not standard_names[name]):
        stated = stated_coordinate(standard_names[name], attribute(variables[name], "units"))
        if stated in ("lon", "lat"):
            offer(stated, name)
    for role, key, pattern in _SIGNS:
        for name in names:
            if re.fullmatch(pattern, attribute(variables[name], key).lower()):
                offer(role, name)
    for name in names:
        role_ = _vertical_role(variables[name], name in own)
        if role_ and not (roles.keys() | chosen.keys()) & set(VERTICAL):
            offer(role_, name)
    # The altitude of a time series is its station's.
    series = str(getattr(variables[roles["value"]].group(), "featureType", "")).lower()
    if series == "timeseries" and "elevation" not in chosen:
        for name in (name for name in names if standard_names[name] == "altitude"):
            roles.setdefault("elevation", name)
    ancillary = attribute(variables[roles["value"]], "ancillary_variables").split()
    ancillary = [name for name in ancillary if name in variables and good_flags(variables[name])]
    for name in [*(pattern.format(roles["value"]) for pattern in _FLAGS), *ancillary]:
        if name in variables:
            offer("flag", name)
    return roles


def _is_reduced(pressure: netCDF4.Variable) -> bool:
    """A pressure at sea level says nothing of where its row is."""
    said = " ".join(attribute(pressure, key) for key in ("long_name", "standard_name"))
    return bool(re.search(r"(?i)\bmslp?\b|sea[ _-]level", said))


def is_pressure(variable: netCDF4.Variable) -> bool:
    return units.is_pressure(attribute(variable, "units"))


def _vertical_role(variable: netCDF4.Variable, is_coordinate: bool) -> str | None:
    positive = attribute(variable, "positive").lower()
    is_coordinate |= variable.dimensions == (variable.name,)
    if attribute(variable, "axis").upper() != "Z" and not (positive and is_coordinate):
        return None
    if is_pressure(variable):
        return "pressure"
    return {"down": "depth", "up": "height"}.get(positive, "level")


def notes_on(attributes: Mapping[str, object]) -> str:
    """A variable's descriptions, and then its time zone if it has one."""
    said = {key: str(value).strip() for key, value in attributes.items()}
    notes = [said.get(key) for key in ("long_name", "standard_name", "description")]
    notes += [f"{sign} {said[sign]}" for sign in ("positive", "negative") if sign in said]
    notes += ["above ground"] * (said.get("standard_name") == "height")  # as CF defines it
    notes += [f"zone: {zone}" for zone in [zone_of(said)] if zone]
    return "\n".join(filter(None, notes))


def periods_of(
    time: netCDF4.Variable, value: netCDF4.Variable, rows: CellReader
) -> dict[str, np.ndarray]:
    """For a mean or a sum with bounds in time: `period` and `period_end`, in seconds."""
    bounds = time.group().variables.get(attribute(time, "bounds"))
    step = units.seconds_in(attribute(time, "units").split(" ")[0])
    if time_method(attribute(value, "cell_methods")) not in ("mean", "sum"):
        return {}
    if bounds is None or not step or bounds.shape != (*time.shape, 2):
        return {}
    ends = np.sort(numbers(bounds), axis=-1)
    length, after = ends[..., 1] - ends[..., 0], ends[..., 1] - numbers(time)
    return {
        "period": rows.like(time, (step * length).round(3)),
        "period_end": rows.like(time, (step * after).round(3)),
    }


def zone_of(attributes: Mapping[str, object]) -> str:
    keys = (key for key in attributes if str(key).lower() in ("time_zone", "timezone", "tz"))
    return next((str(attributes[key]).strip() for key in keys), "")


def quantity_of(variable: netCDF4.Variable) -> str:
    """The standard name. MADIS gives none, but has names of its own."""
    known = (name for pattern, name in _MADIS.items() if re.fullmatch(pattern, variable.name))
    madis = next(known, "") if variable.dimensions[:1] == ("recNum",) else ""
    return attribute(variable, "standard_name") or madis


def good_flags(flag: netCDF4.Variable, value: str = "") -> tuple[int | str, ...] | None:
    """The flags of good data, where the file or its format says."""
    usual = {pattern.format(value): good for pattern, good in _FLAGS.items()}
    good = (
        code for code, meaning in meanings_of(flag).items() if re.fullmatch(_GOOD, meaning.lower())
    )
    return usual.get(flag.name) or tuple(int(c) if c.isdigit() else c for c in good) or None


def spelt_out(column: Column, variable: netCDF4.Variable) -> Column:
    """A CF flag variable as its meanings."""
    if isinstance(column, Labels) or not (meanings := meanings_of(variable)):
        return column
    labels = as_labels(column)
    return labels.rename(meanings.get(name, name) for name in labels.names)


def meanings_of(variable: netCDF4.Variable) -> dict[str, str]:
    if "flag_values" not in variable.ncattrs():
        return {}
    values = variable.flag_values
    codes = re.findall(r"[^\s,]+", values) if isinstance(values, str) else None
    codes = codes or list(as_labels(np.ravel(values)).strings())
    return dict(zip(codes, attribute(variable, "flag_meanings").split()))


def moments_of(dataset: netCDF4.Dataset) -> tuple[str, ...]:
    """The file's single time, or its first and last, as its global attributes spell them."""
    given = {name.lower(): str(dataset.getncattr(name)) for name in dataset.ncattrs()}
    for names in (
        ("valid_time",), ("observation_time",), ("date_time",), ("time",),
        ("time_coverage_start", "time_coverage_end"), ("start_time", "stop_time"),
    ):  # fmt: skip
        if all(name in given for name in names):
            return tuple(given[name] for name in names)
    return ()
