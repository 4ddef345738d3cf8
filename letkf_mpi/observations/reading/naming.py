"""Which model variable, or which recipe, each of a file's variable names stands for."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Literal, TypeVar

from letkf_mpi.ensemble import Field, Layout
from letkf_mpi.observations.recipe import Recipe
from letkf_mpi.observations.settings import ObservationSet

T = TypeVar("T")

_WIND_KINDS: dict[str, Literal["speed", "eastward", "northward"]] = {
    "wind_speed": "speed",
    "eastward_wind": "eastward",
    "northward_wind": "northward",
}
_WIND_PAIRS = [
    ("eastward_wind", "northward_wind"),
    ("x_wind", "y_wind"),
    ("grid_eastward_wind", "grid_northward_wind"),
    ("u", "v"),
]


def by_name(setting: T | Mapping[str, T] | None, *names: str) -> T | None:
    """A setting that is one for all, or one by name or by pattern."""
    if not isinstance(setting, Mapping):
        return setting
    exact = (setting[name] for name in names if name in setting)
    like = (v for name in names for pattern, v in setting.items() if fnmatchcase(name, pattern))
    return next(exact, next(like, None))


def renamed(name: str, settings: ObservationSet) -> str:
    return by_name(settings.variables, name) or name


def resolve(
    name: str, quantity: str, aloft: bool, settings: ObservationSet, layout: Layout
) -> tuple[str, Recipe | None]:
    """The table's name for a file's variable, and its recipe if it needs one.

    `quantity` is its standard name. If it is `aloft`, having levels, it is never guessed to be a
    field that has none: a sonde's temperature is not the model's 2 m temperature.
    """
    given = renamed(name, settings)
    if given in settings.operators:
        return given, settings.operators[given]
    aloft = aloft and "surface" not in quantity
    fields = [field for field in layout.fields.values() if field.vertical or not aloft]
    if quantity in _WIND_KINDS and (wind := _wind(fields, given in layout.fields, given)):
        kind, (u, v) = _WIND_KINDS[quantity], wind
        if kind == "speed" or (u.standard_name != "eastward_wind" and u.grid.angle().any()):
            return quantity, Recipe(kind, (u.name, v.name))
        return (u if kind == "eastward" else v).name, None
    if given in layout.fields:
        return given, None
    alike = [field for field in layout.fields if field.lower() == given.lower()]
    if not alike and given == name:
        alike = [field.name for field in fields if field.standard_name == quantity != ""]
    return alike[0] if len(alike) == 1 else given, None


def _wind(fields: list[Field], is_field: bool, name: str) -> tuple[Field, Field] | None:
    """The model's wind, if it has just one; and if `name` is a field, only if it is part of it."""
    in_air = [f for f in fields if not f.vertical or f.vertical.pascals or not f.vertical.down]
    for pair in _WIND_PAIRS:
        u, v = ([f for f in in_air if (f.standard_name or f.name.lower()) == part] for part in pair)
        if len(u) == len(v) == 1 and (not is_field or name in (u[0].name, v[0].name)):
            return u[0], v[0]
    return None
