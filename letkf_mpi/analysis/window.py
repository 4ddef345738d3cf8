"""The span of time whose observations an analysis takes, and the forecasts across it."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from letkf_mpi.cf.time import to_text
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.observations.table import LOST_TIME, ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator

log = logging.getLogger("letkf")


@dataclass(frozen=True)
class Window:
    """Observations in (start, end] count. Each is compared with the forecast at its own time."""

    start: float = -math.inf
    end: float = math.inf
    slots: Sequence[EnsembleStore] = ()
    """The ensemble at other times than the analysis's. Beyond the last, the nearest stands in."""

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.start) or math.isfinite(self.end)

    def screen(self, table: ObservationTable) -> ObservationTable:
        outside = (table.time <= self.start) | (table.time > self.end)
        if self.is_bounded and LOST_TIME in table.extra:
            table = table.reject(np.asarray(table.extra[LOST_TIME]) == 1, Status.INVALID_TIME)
        return table.reject(outside, Status.OUTSIDE_WINDOW)

    def warn_of_untimed(self, table: ObservationTable) -> None:
        """A window cannot act on rows with no time. Only the table's origins are looked at."""
        if self.is_bounded and (origins := [one for one in table.origins if one.untimed]):
            log.warning(
                "%s: no time was found for %d rows, so they are taken to be at the analysis time, "
                'whatever the window; name their column with `columns.time = "NAME"`, '
                'or say with `columns.time = ""` that there is none',
                origins[0].source + f" and {len(origins) - 1} more" * (len(origins) > 1),
                sum(one.untimed for one in origins),
            )

    def missed(self, comm: Communicator, table: ObservationTable, calendar: str) -> str | None:
        """Collective. If every observation is outside the window, a sentence that says so."""
        outside = table.time[table.status == Status.OUTSIDE_WINDOW.value]
        ours = table.in_use.any(), outside.min(initial=math.inf), outside.max(initial=-math.inf)
        used, earliest, latest = zip(*comm.allgather(ours))
        if any(used) or min(earliest) == math.inf:
            return None
        times = min(earliest), max(latest), self.start, self.end
        first, last, start, end = (to_text(time, calendar) for time in times)
        return (
            f"every observation is outside the window: they run from {first} to {last}, "
            f"and the window from {start} to {end}"
        )

    def shares(
        self, background: EnsembleStore, times: np.ndarray
    ) -> Iterator[tuple[EnsembleStore, np.ndarray]]:
        """Each ensemble that is needed, with its weight in the linear interpolation to `times`."""
        if not self.slots or not np.count_nonzero(abs(times - (background.time or 0.0)) > 0):
            yield background, np.ones(len(times))
            return
        by_time = {source.time or 0.0: source for source in (*self.slots, background)}
        knots = np.array(sorted(by_time))
        times = np.where(np.isnan(times), background.time or 0.0, times)
        for knot in knots:
            weight = np.interp(times, knots, knots == knot)
            if weight.any():
                yield by_time[knot], weight
