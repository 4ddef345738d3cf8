"""Keys of a set that have nothing to act on in any of its files."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase

from letkf_mpi.errors import InputError
from letkf_mpi.observations.reading.cells import lacking
from letkf_mpi.observations.reading.naming import by_name
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.sheet import RawColumns
from letkf_mpi.observations.units import PRACTICAL, standard

log = logging.getLogger("letkf")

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


def check_columns(sheet: RawColumns, settings: ObservationSet) -> None:
    for role, name in settings.columns.items():
        if name and role not in sheet.roles:
            raise lacking(sheet, f"columns.{role} is", name)
    for edge, other in ("top", "bottom"), ("bottom", "top"):
        if settings.columns.get(edge):  # type: ignore[call-overload]
            sheet.require(other, f", for columns.{edge} is only one edge of a layer")


def effects_of(
    sheet: RawColumns, settings: ObservationSet, known: Iterable[tuple[str, str, str]], timed: bool
) -> set[Effect]:
    """`known` has each variable's name in the file, its name in the model, and its units there."""
    effects = {("", "")} if len(sheet) else set()
    if timed:
        effects |= {("time_format", ""), ("time_zone", "")}
    if sheet.roles.keys() & set(_LEVELS):
        effects.add(("level_units", ""))
    for *names, units in known:
        # Practical salinity has no units to convert, and models often give it none.
        if units or standard(by_name(settings.units, *names) or "") in PRACTICAL:
            effects.add(("units", ""))
        for key in "variables", "error", "units":
            entries = setting if isinstance(setting := getattr(settings, key), Mapping) else ()
            effects |= {(key, e) for e in entries for n in names if n == e or fnmatchcase(n, e)}
    return effects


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
                message = f"{source}: `{key}` can have no effect: {cause}"
                if key == "time_zone" and not settings.is_named_by_time:
                    raise InputError(message)
                log.warning("%s", message)
        for key in "variables", "error", "units":
            entries = setting if isinstance(setting := getattr(settings, key), Mapping) else ()
            idle = [entry for entry in entries if (key, entry) not in acted]
            if idle and (len(idle) == len(entries) or not settings.is_named_by_time):
                log.warning(
                    "%s: `%s` names %s, which no row observes", source, key, ", ".join(idle)
                )
