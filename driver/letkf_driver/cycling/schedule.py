"""The times of each cycle."""

import math
from dataclasses import dataclass
from typing import Literal

from letkf_mpi.cf.time import Date, Duration
from letkf_mpi.settings import Count, Natural, Settings


class Cycle(Settings, frozen=True):
    """The times of the analyses and of their windows."""

    interval: Duration
    """Cycle n analyses at start + n * interval."""
    count: Count
    """The number of cycles. Raise it to extend a finished run."""
    start: Date | None = None
    """The time of the [ensemble] files. Omitted: the one they hold; with no files, 2000-01-01."""
    window: Literal["ending", "centred"] = "ending"
    """Whether the observations of one interval end at the analysis time or are centred on it."""
    slots: Count = 1
    """Forecast states an interval. Observations are interpolated in time between them."""
    seed: Natural = 0
    """For the model's noise and, in a twin experiment, the first states and the observations."""
    smoother: bool = False
    """Also apply each analysis's weights to the analysis before it, and write that as `smoothed/`.
    The cycle goes on as it would without."""
    incremental: Duration | None = None
    """Incremental updating (IAU): each forecast starts from the background, and takes the increment
    in equal parts over this long. Omitted: it starts from the analysis."""
    incremental_span: Literal["following", "centred"] = "following"
    """Whether that span follows the analysis time, or is centred on it. The forecast then goes back
    to the slot at which the span begins."""
    incremental_parts: Count = 12
    """For a Python model: how many parts. It is called for each, so must take steps that short."""

    def __post_init__(self) -> None:
        if self.incremental and self.incremental.seconds > self.interval.seconds:
            raise ValueError("`incremental` must not be longer than `interval`")
        if abs(self.slots_back - round(self.slots_back)) > 1e-9:
            raise ValueError(
                "a centred `incremental` must begin at a slot: make half of it a whole number of "
                "slots, as with slots = 2 if it is as long as `interval`"
            )

    @property
    def slots_back(self) -> float:
        """How long before an analysis its increment begins to be added."""
        if not (self.incremental and self.incremental_span == "centred"):
            return 0
        return self.incremental.seconds / 2 / self.interval.seconds * self.slots


@dataclass(frozen=True)
class Schedule:
    start: float
    settings: Cycle

    def time(self, cycle: int) -> float:
        """Of the analysis."""
        return self.start + cycle * self.settings.interval.seconds

    def cycle_after(self, time: float) -> int:
        """The first whose analysis is later."""
        return math.floor((time - self.start) / self.settings.interval.seconds + 1e-9) + 1

    def window(self, cycle: int) -> tuple[float, float]:
        """Observations after the first time, and up to the second, belong to this cycle."""
        shift = self.settings.interval.seconds / 2 * (self.settings.window == "centred")
        return self.time(cycle - 1) + shift, self.time(cycle) + shift

    def again(self, cycle: int) -> list[float]:
        """The slots up to an analysis through which a centred incremental update runs once more."""
        slots = self.settings.slots
        return self.slots(cycle)[slots - round(self.settings.slots_back) : slots]

    def pending(self, cycle: int) -> dict[str, float]:
        """The times of a cycle's forecast that incremental updating needs after its analysis."""
        settings, times = self.settings, self.slots(cycle)
        found = {"background": times[settings.slots - 1]} if settings.incremental else {}
        if back := round(settings.slots_back):
            found["origin"] = times[settings.slots - 1 - back]
        return found

    def slots(self, cycle: int) -> list[float]:
        """Where the forecast from the previous analysis stops, up to the end of the window."""
        count, end = self.settings.slots, self.window(cycle)[1]
        step = self.settings.interval.seconds / count
        times = (self.time(cycle) + (n - count) * step for n in range(1, 2 * count))
        return [*(time for time in times if time < end - step / 4), end]
