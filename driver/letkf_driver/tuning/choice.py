"""Values for some of a config's settings, and the values that each may take."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from letkf_mpi.analysis.settings import CoreSettings, Localization, Reach
from letkf_mpi.extensions.settings import FilterSettings

Key = tuple[str, ...]
Choice = Mapping[Key, float]
"""What differs from the config."""

RHO = "inflation", "multiplicative"
VERTICAL = "localization", "vertical"
OFFSET = "hybrid", "offset"
"""And then a variable's name."""
BEYOND = "quality", "inflate_beyond"
DOUBLING = 3
"""Rungs of a ladder."""

_DECADE = 1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.3, 8


@dataclass(frozen=True)
class SearchAxis:
    key: Key
    ladder: tuple[float, ...]
    """Its values, rising."""
    in_step: tuple["SearchAxis", ...] = ()
    """Other settings, which move up and down their own ladders with this one."""

    @classmethod
    def over(cls, key: Key, low: float, high: float, *more: float) -> "SearchAxis":
        """Round numbers, ten to a decade."""
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 2)
        rounded = [float(f"{digits}e{power}") for power in powers for digits in _DECADE]
        above = [value for value in rounded if value >= low]
        return cls(key, (*above[:2], *(value for value in above[2:] if value <= high), *more))

    def rung(self, value: float) -> int:
        """The nearest."""
        if value >= self.ladder[-1]:
            return len(self.ladder) - 1
        return int(np.abs(np.subtract(self.ladder, value)).argmin())


def joint_axis(axes: Sequence[SearchAxis]) -> SearchAxis:
    """Several as one, so that a search costs no more with many variables than with one."""
    return SearchAxis(axes[0].key, axes[0].ladder, tuple(axes[1:]))


def name_of(key: Key) -> str:
    return ".".join(key)


def value_of(key: Key, settings: FilterSettings, choice: Choice) -> float:
    """That which is in force. No radius is an infinite one, and no weight a weight of 1."""
    local, rho = applied(settings, choice)
    match key:
        case ("inflation", _):
            return rho
        case ("hybrid", _, name):
            return offsets_of(settings, choice).get(name, 0.0)
        case ("quality", _):
            given = settings.quality.inflate_beyond
            return choice.get(key, given if isinstance(given, float) else math.inf)
        case (_, "variables", observed, changed):
            return local.variables.get(observed, {}).get(changed, 1.0)
        case (_, "types", kind, radius):
            return getattr(local.types.get(kind), radius, None) or _radius(local, radius)
    return _radius(local, key[-1])


def offsets_of(settings: FilterSettings, choice: Choice) -> dict[str, float]:
    """Those above 0, by variable."""
    chosen = {key[2]: value for key, value in choice.items() if key[:2] == OFFSET}
    given = settings.hybrid.offset if settings.hybrid else {}
    return {name: size for name, size in (given | chosen).items() if size}


def in_brief(settings: FilterSettings, choice: Choice) -> Choice:
    """Without the values that would be in force anyway."""
    return {
        key: value
        for key, value in choice.items()
        if value != value_of(key, settings, without(choice, key))
    }


def without(choice: Choice, key: Key) -> Choice:
    return {other: value for other, value in choice.items() if other != key}


def applied(settings: CoreSettings, choice: Choice) -> tuple[Localization, float]:
    """The localization and the inflation."""
    local, rho = settings.localization, settings.inflation.multiplicative
    for key, value in choice.items():
        change: dict[str, Any] = {}
        match key:
            case ("inflation", _):
                rho = value
            case (_, "variables", observed, changed):
                weights = local.variables.get(observed, {}) | {changed: value}
                change = {"variables": local.variables | {observed: weights}}
            case (_, "types", kind, radius):
                reach = _with(local.types.get(kind, Reach()), radius, value)
                change = {"types": local.types | {kind: reach}}
            case ("localization", radius):
                local = _with(local, radius, value)
        local = replace(local, **change)
    return local, rho


def other_spelling(radius: str) -> str | None:
    """An infinite radius may stand under either name, and must give way to a finite one."""
    return {"horizontal": "horizontal_km", "horizontal_km": "horizontal"}.get(radius)


def _with(reach: Any, radius: str, value: float) -> Any:
    return replace(reach, **{other_spelling(radius) or radius: None} | {radius: value})


def _radius(reach: Reach, name: str) -> float:
    return getattr(reach, name) or math.inf
