"""How much memory an analysis needs, and a file for the part of the state that does not fit."""

import math
from dataclasses import dataclass
from pathlib import Path

from letkf_mpi import notices
from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.redistribute import ROUND_BYTES
from letkf_mpi.ensemble.stack import Stack, stacks_of
from letkf_mpi.ensemble.subdomain import is_large
from letkf_mpi.ensemble.workspace import Workspace
from letkf_mpi.errors import InputError
from letkf_mpi.kernels.level_sums import SUMS_BYTES
from letkf_mpi.kernels.tree import LEAF
from letkf_mpi.parallel.tiles import Tiles

PROGRAM_MB = 190
"""Python, the libraries and the compiled kernels."""
RUN_BYTES = 4e6
"""About how much of the state is updated at a time, by each thread."""
OBSERVING_BYTES = 16e6
"""About the most that H makes at a time, unless one member takes more."""
WEIGHTS_BYTES = 64e6
"""The most weights at nodes that are kept, unless FEWEST_NODES take more."""
FEWEST_NODES = 16
STATISTICS = 4
"""The mean, two spreads and the increment are held like so many more members."""
OWN_COLUMN_BYTES = 40
"""For each of a rank's columns: its places in the grid and in the blocks."""
RECOGNISING_BYTES, TILING_BYTES = 18, 32
"""For each column of one grid, while it is recognised or its tiles are made."""
UNEVEN, SMALL_BYTES = 2.5, 256e6
"""For the sake of equal work, a rank may hold so many even shares of the state, or so much."""


def most_tiles(layout: Layout, members: int, tiles: int, ranks: int) -> int:
    """Land is no work, so without a limit one rank would hold a whole continent."""
    whole = members * sum(stack.member_bytes for stack in stacks_of(layout))
    return math.ceil(tiles * max(UNEVEN / ranks, SMALL_BYTES / whole))


def run_length(stack: Stack, members: int, settings: CoreSettings) -> int:
    """How many columns are updated at a time: a power of two, so that they lie together."""
    analysis = settings.analysis
    room = RUN_BYTES * analysis.threads * (2 if analysis.interpolates else 1)
    columns = room / (members * stack.depth * stack.dtype.itemsize)
    return 2 ** int(math.log2(max(columns, 4 * LEAF * analysis.threads)))


def estimate_mb(
    layout: Layout,
    members: int,
    observations: int,
    ranks: int,
    settings: CoreSettings,
    share: float | None = None,
) -> float:
    """The peak of a rank with this `share` of the ensemble, or else with an even one."""
    needs = _Needs.of(layout, members, observations, ranks, settings, share or 1 / ranks)
    fits = needs.in_memory <= (settings.analysis.memory_mb or math.inf)
    return needs.in_memory if fits else needs.in_file


def workspace_for(
    layout: Layout,
    members: int,
    rows: int,
    ranks: int,
    settings: CoreSettings,
    share: float,
    folder: Path,
) -> Workspace:
    """For a rank with this `share` of the columns, of an ensemble and a table of so many rows."""
    limit = settings.analysis.memory_mb
    if limit is None:
        return Workspace()
    needs = _Needs.of(layout, members, rows, ranks, settings, share)
    if needs.fixed > limit:
        raise InputError(
            f"analysis.memory_mb = {limit:g} is too little: the program, the observations and "
            f"a part of one member need {math.ceil(needs.in_file)} MB. Raise it"
        )
    if needs.in_file > limit:
        notices.warn(
            "memory_limit_may_be_exceeded",
            "analysis.memory_mb = {limit:g} may be exceeded, for a rank needs about {needed} MB; "
            "use more ranks",
            limit=limit,
            needed=math.ceil(needs.in_file),
        )
    return Workspace(None if needs.in_memory <= limit else folder)


@dataclass(frozen=True)
class _Needs:
    """In MB, on one rank."""

    fixed: float
    """The program, the grids, and a slice of the table with its H, Y and halo."""
    in_memory: float
    """The peak, with the ensemble in memory."""
    in_file: float
    """The peak, with the ensemble in a file."""

    @classmethod
    def of(
        cls,
        layout: Layout,
        k: int,
        observations: int,
        ranks: int,
        settings: CoreSettings,
        share: float,
    ) -> "_Needs":
        stacks, analysis = stacks_of(layout), settings.analysis
        grids = {stack.grid for stack in stacks}
        verticals = {one.vertical for one in layout.fields.values() if one.vertical}
        tiles = sum(Tiles.nbytes(grid.x.size) for grid in grids)
        static: float = tiles + sum(grid.nbytes for grid in grids)
        static += sum(getattr(one.levels, "nbytes", 0) for one in verticals)
        # A node holds a large grid once, and a rank touches only the rows that it is working on.
        shared = ranks > 1 and any(map(is_large, grids))
        resident = static * (share**0.5 / len(grids) if shared else 1)
        indices = OWN_COLUMN_BYTES * share * sum(grid.x.size for grid in grids)
        narrowed = (72 + 4 * k) * (analysis.precision == "single")
        table = observations / ranks * (400 + 4 * 8 * k + narrowed)
        fixed = 1e6 * PROGRAM_MB + resident + table

        member = share * sum(stack.member_bytes for stack in stacks)
        statistics = STATISTICS * share * sum(one.member_bytes for one in stacks if one.analysed)
        moving = {
            (one.vertical, one.grid): one.levels // one.copies * one.grid.x.size
            for one in layout.fields.values()
            if one.vertical and callable(one.vertical.levels)
        }
        heights = 8 * share * sum(moving.values())

        # Blocks in transit; or else a run of columns, with its moments.
        first = stacks[0]
        run = min(run_length(first, k, settings), share * first.grid.x.size) * first.depth
        transit = 6 * min(ROUND_BYTES, k * member / share) if share else 0
        working = max(transit, run * (3 * k * first.dtype.itemsize + 48))
        solves = 100.0 * k**2
        if settings.localization.interpolates:
            solves += min(SUMS_BYTES, 20 * k**2 * max(one.levels for one in first.fields))
        working += analysis.threads * solves
        if analysis.interpolates:
            node = 8 * k**2 * max(one.levels for one in first.fields)
            working += max(WEIGHTS_BYTES, FEWEST_NODES * node) + LEAF * node * analysis.threads

        # Before any member is read, one rank goes through all the grids, and some tile them.
        largest = max(grid.x.size for grid in grids)
        recognising = static - tiles + RECOGNISING_BYTES * largest - resident
        preparing = max(recognising, TILING_BYTES * largest)
        cells = max(grid.building_bytes for grid in grids)
        in_memory = max(
            preparing, indices + k * member + max(working + heights + statistics, cells)
        )
        in_file = max(preparing, indices + member + max(working + heights, cells))
        return cls(fixed / 1e6, (fixed + in_memory) / 1e6, (fixed + in_file) / 1e6)
