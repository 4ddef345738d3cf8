"""How much memory an analysis needs, and a file for the part of the state that does not fit."""

import math
from dataclasses import dataclass
from pathlib import Path

from letkf_mpi import notices
from letkf_mpi.analysis.settings import CoreSettings
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.redistribute import ROUND_BYTES
from letkf_mpi.ensemble.stack import Stack, stacks_of
from letkf_mpi.ensemble.workspace import Workspace
from letkf_mpi.errors import InputError
from letkf_mpi.kernels.level_sums import SUMS_BYTES
from letkf_mpi.kernels.tree import LEAF

PROGRAM_MB = 200
"""Python, the libraries and the compiled kernels."""
RUN_BYTES = 4e6
"""About how much of the state is updated at a time, by each thread."""
WEIGHTS_BYTES = 64e6
"""The most weights at nodes that are kept, unless FEWEST_NODES take more."""
FEWEST_NODES = 16
STATISTICS = 4
"""The mean, two spreads and the increment are held like so many more members."""


def run_length(stack: Stack, members: int, settings: CoreSettings) -> int:
    """How many columns are updated at a time: a power of two, so that they lie together."""
    analysis = settings.analysis
    room = RUN_BYTES * analysis.threads * (4 if analysis.interpolates else 1)
    columns = room / (members * stack.depth * stack.dtype.itemsize)
    return 2 ** int(math.log2(max(columns, 4 * LEAF * analysis.threads)))


def estimate_mb(
    layout: Layout, members: int, observations: int, ranks: int, settings: CoreSettings
) -> float:
    """The peak of the fullest rank, if the observations are evenly spread."""
    needs = _Needs.of(layout, members, observations, ranks, settings)
    whole = needs.with_members(members + STATISTICS)
    return whole if whole <= (settings.analysis.memory_mb or math.inf) else needs.with_members(1)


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
    needs = _Needs.of(layout, members, rows, ranks, settings)
    if needs.fixed > limit:
        raise InputError(
            f"analysis.memory_mb = {limit:g} is too little: the program, the observations and "
            f"a part of one member need {math.ceil(needs.with_members(1))} MB. Raise it"
        )
    if needs.with_members(1) > limit:
        notices.warn(
            "memory_limit_may_be_exceeded",
            "analysis.memory_mb = {limit:g} may be exceeded, for a rank needs about {needed} MB; "
            "use more ranks",
            limit=limit,
            needed=math.ceil(needs.with_members(1)),
        )
    fits = needs.with_members((members + STATISTICS) * share * ranks) <= limit
    return Workspace(None if fits else folder)


@dataclass(frozen=True)
class _Needs:
    """In MB, on one rank."""

    fixed: float
    """The program, the grids, and a slice of the table with its H, Y and halo."""
    working: float
    """Blocks in transit, a run of columns, and the solves."""
    member: float
    """An even part of one member."""

    @classmethod
    def of(
        cls, layout: Layout, k: int, observations: int, ranks: int, settings: CoreSettings
    ) -> "_Needs":
        stacks, analysis = stacks_of(layout), settings.analysis
        grids = 100 * sum(grid.x.size for grid in {stack.grid for stack in stacks})
        narrowed = (72 + 4 * k) * (analysis.precision == "single")
        table = observations / ranks * (400 + 4 * 8 * k + narrowed)
        member = sum(stack.depth * stack.grid.x.size * stack.dtype.itemsize for stack in stacks)
        first = stacks[0]
        run = run_length(first, k, settings) * k * first.depth * first.dtype.itemsize
        working = 4 * min(ROUND_BYTES, k * member) + 3 * min(run, k * member / ranks)
        solves = 100.0 * k**2
        if settings.localization.interpolates:
            solves += min(SUMS_BYTES, 20 * k**2 * max(one.levels for one in first.fields))
        working += analysis.threads * solves
        if analysis.interpolates:
            node = 8 * k**2 * max(one.levels for one in first.fields)
            working += max(WEIGHTS_BYTES, FEWEST_NODES * node) + LEAF * node * analysis.threads
        return cls(PROGRAM_MB + (grids + table) / 1e6, working / 1e6, member / ranks / 1e6)

    def with_members(self, count: float) -> float:
        """With so many members in memory, and one more that H is working on."""
        return self.fixed + self.working + (count + 1) * self.member
