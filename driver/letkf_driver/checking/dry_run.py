"""What an analysis would find and need, from the first member alone."""

import logging

from letkf_driver.checking.first_guess import first_guess
from letkf_driver.checking.inputs import describe_ensemble, describe_observations
from letkf_driver.checking.map import draw_map
from letkf_driver.guess.left_out import left_out, warn_of_left_out
from letkf_mpi import notices
from letkf_mpi.analysis.checks.screening import unlimited_gaps
from letkf_mpi.analysis.sites import locate
from letkf_mpi.analysis.state.memory import estimate_mb
from letkf_mpi.analysis.state.workload import fullest_share
from letkf_mpi.analysis.window import Window
from letkf_mpi.extensions.settings import FilterSettings
from letkf_mpi.observations.quality.gaps import warn_of_gaps
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.parallel.communicator import Communicator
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
    table, departure = first_guess(window.screen(table), background, config.quality)
    warn_of_gaps(Communicator(), table, layout, **unlimited_gaps(window, config))
    sites = locate(table, 0, background, config)[table.status == Status.ASSIMILATED]
    share = fullest_share(background, config, sites, ranks)
    memory = estimate_mb(layout, background.size, len(table), ranks, config, share)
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
