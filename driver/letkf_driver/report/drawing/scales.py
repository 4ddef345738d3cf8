"""Axis scales and ticks, and the formatting of numbers."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from letkf_mpi.cf.time import DAY, to_text

_DATE_STEPS = 1, 10, 60, 300, 900, 3600, 3 * 3600, 6 * 3600, DAY // 2, DAY, 2 * DAY


def number(value: float | None, digits: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    if isinstance(value, int):
        return f"{value:,}"
    rounded = float(f"{value:.{digits}g}") + 0.0
    plain = rounded == 0 or 1e-3 <= abs(rounded) < 1e5
    text = f"{rounded:.12g}" if plain else f"{rounded:.{digits - 1}e}"
    return re.sub(r"\.?0*e\+?(-?)0*", r"e\1", text).replace("-", "−")


def longitude(value: float) -> str:
    east = (value + 180) % 360 - 180
    return f"{abs(east):g}°{'' if east in (0, -180) else 'EW'[east < 0]}"


def latitude(value: float) -> str:
    return f"{abs(value):g}°{'NS'[value < 0] if value else ''}"


def with_units(name: str, units: str) -> str:
    return name if units in ("", "1") else f"{name} ({units})"


@dataclass(frozen=True)
class Scale:
    """From `start`, at the left or the bottom, to `end`."""

    start: float
    end: float
    label: str = ""
    log: bool = False
    whole: bool = False
    """Ticks only at whole numbers."""
    degrees: Callable[[float], str] | None = None
    calendar: str = ""
    """If given, the values are seconds since 1970, and the ticks are dates."""

    @classmethod
    def of_dates(cls, seconds: np.ndarray, calendar: str) -> Self:
        start, end = float(seconds[0]), float(seconds[-1])
        return cls(
            start, max(end, start + 1), f"from {to_text(start, calendar)[:10]}", calendar=calendar
        )

    @classmethod
    def over(cls, values: ArrayLike, label: str, log: bool = False, margin: float = 0.05) -> Self:
        """One that holds all the finite values. A margin never takes it across zero."""
        values = np.asarray(values, float)
        values = values[np.isfinite(values) & ((values > 0) | (not log))]
        if not values.size:
            return cls(0, 1, label)
        low, high = float(values.min()), float(values.max())
        if log and high > 2 * low:
            return cls(low / (high / low) ** margin, high * (high / low) ** margin, label, log)
        flat = high - low <= 1e-9 * abs(high)
        room = (0.1 * abs(high) or 1) if flat else margin * (high - low)
        return cls(low - room if low < 0 else max(low - room, 0), high + room, label)

    def place(self, values: ArrayLike) -> np.ndarray:
        """In percent of the axis."""
        with np.errstate(all="ignore"):
            at, start, end = map(np.log if self.log else np.asarray, (values, self.start, self.end))
            return 100 * (at - start) / (end - start)

    def ticks(self) -> list[tuple[float, str]]:
        from matplotlib.ticker import MaxNLocator

        low, high = sorted((self.start, self.end))
        if self.calendar:
            return self._dates()
        if self.log and high > 8 * low:
            decades = np.arange(math.floor(math.log10(low)), math.log10(high))
            within = [1, 2, 5] if high < 300 * low else [1]
            values = np.outer(10 ** decades[:: len(decades) // 7 + 1], within).ravel()
        else:
            steps = [1, 2, 3, 6, 10] if self.degrees and high - low > 70 else [1, 2, 5, 10]
            locator = MaxNLocator(7, steps=steps, integer=self.whole, min_n_ticks=2 - self.whole)
            values = np.asarray(locator.tick_values(low, high))
            values[np.abs(values) < 1e-9 * (high - low)] = 0
        text = self.degrees or (lambda value: number(value, 10))
        places = zip(self.place(values).round(2).tolist(), values.tolist())
        return [(place, text(value)) for place, value in places if 0 <= place <= 100]

    def _dates(self) -> list[tuple[float, str]]:
        """At most six, at round times, each with as much of its date as tells them apart."""
        least = (self.end - self.start) / 5
        step = next((s for s in _DATE_STEPS if s >= least), math.ceil(least / DAY) * DAY)
        days = slice(0 if step > 30 * DAY else 5, 10)  # the axis's label has the year
        shown = days if step >= DAY else slice(5, 16) if step >= 3600 else slice(11, 19)
        times = np.arange(math.ceil(self.start / step), self.end // step + 1) * step
        texts = (to_text(float(time), self.calendar)[shown].replace("T", " ") for time in times)
        return list(zip(self.place(times).round(2).tolist(), texts))
