"""The window of one analysis that is not part of a cycle."""

from collections.abc import Sequence
from typing import Literal

from letkf_mpi.analysis.settings import Localization
from letkf_mpi.analysis.window import Window
from letkf_mpi.cf.time import Duration
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Settings


class Span(Settings, frozen=True):
    """The observations that one analysis takes.

    Omitted: those within the times that the member files hold; or all, if they hold one.
    """

    length: Duration
    """How long the window is."""
    position: Literal["ending", "centred"] = "ending"
    """Whether it ends at the analysis time or is centred on it. Its start is not in it."""


def window_of(background: EnsembleStore, times: Sequence[float], span: Span | None) -> Window:
    """`times` are all that the members hold."""
    now = background.time
    slots = [background.at(time) for time in times if time != now]
    if span is None:
        return Window(min(times) - 1e-3, max(times), slots) if slots else Window()
    if now is None:
        raise InputError(
            "[window] needs an analysis time, and the members have none: set ensemble.time"
        )
    end = now + span.length.seconds / 2 * (span.position == "centred")
    return Window(end - span.length.seconds, end, slots)


def times_matter(times: Sequence[float], span: Span | None, local: Localization) -> bool:
    """Whether an observation's time can change the analysis of members that hold these times."""
    return bool(span) or len(times) > 1 or any(one.time for one in (local, *local.types.values()))


def check_window(
    comm: Communicator, window: Window, table: ObservationTable, calendar: str
) -> None:
    window.warn_of_untimed(table)
    if missed := window.missed(comm, window.screen(table), calendar):
        sources = [origin.source for origin in table.origins]
        named = ", ".join(sources[:3]) + ", ..." * (len(sources) > 3)
        raise InputError(f"{named}: {missed}. Check ensemble.time, or widen window.length")
