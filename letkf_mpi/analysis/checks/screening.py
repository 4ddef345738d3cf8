"""The checks that ask H which rows it can use, before any is kept in the place of another."""

from dataclasses import replace

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.observe import Observer
from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.analysis.window import Window
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.observations.operators.rows import numbers
from letkf_mpi.observations.quality.checks import screen
from letkf_mpi.observations.quality.gaps import with_height_gap
from letkf_mpi.observations.quality.settings import Quality
from letkf_mpi.observations.table import ObservationTable


def screen_against(
    state: DistributedEnsemble, table: ObservationTable, quality: Quality, window: Window
) -> ObservationTable:
    """Collective: this rank's slice after all the checks but those against the background."""

    def of_first_member(rows: ObservationTable, window: Window = Window()) -> np.ndarray:  # noqa: B008
        return Observer(state, rows, window)([state.member(0)])[0]

    comm, layout = state.comm, state.layout
    with notices.collect():  # H raises its own again, when it is applied to the rows that are left
        table = with_height_gap(table, quality.max_height_gap, layout, of_first_member)
        if not (quality.thin or quality.superob or quality.duplicates):
            return screen(table, quality, layout, comm)
        observer = Observer(state, table, window)
        lost = np.zeros(len(table), bool)
        # A member at a time, since there may be far more rows now than will be left.
        for member in range(state.source.size if quality.thin or quality.superob else 1):
            lost |= np.isnan(observer([state.member(member)])[0])
        if table.hx is not None:
            lost = np.where(table.has_hx, np.isnan(table.hx).any(axis=0), lost)
        table = observer.table.reject(lost, observer.reason)
        table = screen(table, quality, layout, comm, observer.columns_read())
        if quality.superob:  # the mean of positions round an island is on the island
            aground = np.isnan(of_first_member(table, window)) & ~table.has_hx
            x = np.where(aground, numbers(table, "input_x"), table.x)
            table = replace(table, x=x, y=np.where(aground, numbers(table, "input_y"), table.y))
    return table


def unlimited_gaps(window: Window, settings: CoreSettings) -> dict[str, bool]:
    """For `warn_of_gaps`: those of which the settings do not say how large they may be."""
    local = settings.localization
    timed = window.is_bounded or any(reach.time for reach in (local, *local.types.values()))
    return {"time": not timed, "height": not settings.quality.max_height_gap}
