"""The span of time whose observations an analysis takes, and the forecasts across it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.settings import Localization
from letkf_mpi.cf.time import Duration, to_text
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.observations.operators.periods import PERIOD, Periods, check_periods, periods_in
from letkf_mpi.observations.table import LOST_TIME, ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Settings


@dataclass(frozen=True)
class Window:
    """Observations in (start, end] count. Each is compared with the forecast at its own time."""

    start: float = -math.inf
    end: float = math.inf
    slots: Sequence[EnsembleStore] = ()
    """The ensemble at other times than the analysis's. Beyond the last, the nearest stands in."""
    model_error: tuple[Callable[[DistributedEnsemble], None], ...] = ()
    """Collective changes in place to the forecast at each time, such as additive inflation."""

    def with_model_error(self, forecast: DistributedEnsemble) -> DistributedEnsemble:
        """Collective: a forecast that has just been loaded. The background must come first."""
        for add in self.model_error:
            add(forecast)
        return forecast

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
            notices.warn(
                "rows_without_time",
                "{source}: no time was found for {count} rows, so they are taken to be at the "
                'analysis time, whatever the window; name their column with `columns.time = "NAME"`'
                ', or say with `columns.time = ""` that there is none',
                source=origins[0].source + f" and {len(origins) - 1} more" * (len(origins) > 1),
                count=sum(one.untimed for one in origins),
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

    def _times(self, background: EnsembleStore) -> np.ndarray:
        return np.unique([source.time or 0.0 for source in (*self.slots, background)])

    def periods(self, background: EnsembleStore, table: ObservationTable) -> list[Periods]:
        """The rows that are means or sums over time."""
        now = background.time or 0.0
        return list(periods_in(table, background.layout, now, self._times(background)))

    def check_periods(
        self, comm: Communicator, background: EnsembleStore, table: ObservationTable
    ) -> None:
        """Collective: warn of means and sums that the members' times cannot give."""
        if PERIOD in table.extra:
            now, times = background.time or 0.0, self._times(background)
            check_periods(comm, self.screen(table), background.layout, now, times)

    def shares(
        self, background: EnsembleStore, times: np.ndarray, periods: Sequence[Periods] = ()
    ) -> Iterator[tuple[EnsembleStore, np.ndarray]]:
        """Each ensemble that is needed, with its weight in each row's H.

        That is the linear interpolation to `times`, but for the rows in `periods`.
        """
        now = background.time or 0.0
        if not self.slots or not (periods or np.count_nonzero(abs(times - now) > 0)):
            yield background, np.ones(len(times))
            return
        by_time = {source.time or 0.0: source for source in (*self.slots, background)}
        knots, times = self._times(background), np.where(np.isnan(times), now, times)
        for index, knot in enumerate(knots):
            weight = np.interp(times, knots, knots == knot)
            for some in periods:
                weight[some.rows] = some.weight(index)
            if weight.any():
                yield by_time[knot], weight


class WindowSettings(Settings, frozen=True):
    """The observations that one analysis takes.

    Omitted: those within the times that the member files hold; or all, if they hold one.
    """

    length: Duration
    """How long the window is."""
    position: Literal["ending", "centred"] = "ending"
    """Whether it ends at the analysis time or is centred on it. Its start is not in it."""


def window_of(
    background: EnsembleStore, times: Sequence[float], settings: WindowSettings | None
) -> Window:
    """`times` are all that the members hold."""
    now = background.time
    slots = [background.at(time) for time in times if time != now]
    if settings is None:
        return Window(min(times) - 1e-3, max(times), slots) if slots else Window()
    if now is None:
        raise InputError(
            "[window] needs an analysis time, and the members have none: set ensemble.time"
        )
    end = now + settings.length.seconds / 2 * (settings.position == "centred")
    return Window(end - settings.length.seconds, end, slots)


def times_matter(
    times: Sequence[float], settings: WindowSettings | None, local: Localization
) -> bool:
    """Whether an observation's time can change the analysis of members that hold these times."""
    return (
        bool(settings) or len(times) > 1 or any(one.time for one in (local, *local.types.values()))
    )


def check_window(
    comm: Communicator, window: Window, table: ObservationTable, calendar: str
) -> None:
    window.warn_of_untimed(table)
    if missed := window.missed(comm, window.screen(table), calendar):
        sources = [origin.source for origin in table.origins]
        named = ", ".join(sources[:3]) + ", ..." * (len(sources) > 3)
        raise InputError(f"{named}: {missed}. Check ensemble.time, or widen window.length")
