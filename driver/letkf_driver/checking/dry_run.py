"""What an analysis would find and need, from the first member alone."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from letkf_driver.checking.inputs import describe_ensemble, describe_observations
from letkf_driver.checking.map import draw_map
from letkf_driver.guess.left_out import left_out, warn_of_left_out
from letkf_mpi import notices
from letkf_mpi.analysis.state.memory import estimate_mb
from letkf_mpi.analysis.window import Window
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.quality.checks import screen
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.stores.files.members import FileStore

log = logging.getLogger("letkf")


def dry_run(
    config: FilterSettings,
    background: FileStore,
    table: ObservationTable,
    window: Window,
    ranks: int,
) -> None:
    layout = background.layout
    for member in range(background.size):
        background.catalog(member)  # refuses one that is unlike the first
    table, departure = _first_guess(
        screen(window.screen(table), config.quality, layout), background
    )
    memory = estimate_mb(layout, background.size, len(table), ranks, config)
    sections = [
        describe_ensemble(background),
        describe_observations(table, departure, layout),
        draw_map(table, background) if len(table) else "",
        f"Memory: about {memory:.0f} MB a rank on {ranks} rank{'s' * (ranks > 1)}",
    ]
    log.info("%s", "\n\n".join(filter(None, sections)))
    warn_of_left_out(left_out(background))
    if not (table.status == Status.ASSIMILATED).any():
        notices.warn("nothing_to_assimilate", "no observation would be assimilated")


def _first_guess(
    table: ObservationTable, background: FileStore
) -> tuple[ObservationTable, np.ndarray]:
    """The table with the rows rejected that the first member cannot reach, and the departures."""
    operator = Operator(table, background.layout)
    hx = operator(partial(background.read, 0))
    if table.hx is not None:
        hx = np.where(table.has_hx, table.hx[0], hx)
    table = replace(table, status=operator.status).reject(np.isnan(hx), operator.reason)
    return table, table.value - hx
