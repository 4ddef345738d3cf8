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

    def slots(self, cycle: int) -> list[float]:
        """Where the forecast from the previous analysis stops, up to the end of the window."""
        count, end = self.settings.slots, self.window(cycle)[1]
        step = self.settings.interval.seconds / count
        times = (self.time(cycle) + (n - count) * step for n in range(1, 2 * count))
        return [*(time for time in times if time < end - step / 4), end]
