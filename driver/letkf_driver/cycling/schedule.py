"""The times of each cycle."""

import math
from dataclasses import dataclass

from letkf_driver.cycling.settings import Cycle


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
