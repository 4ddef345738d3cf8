"""What there is to search, as the observations and the grid allow."""

import math

import numpy as np
from msgspec.structs import replace
from scipy.spatial import KDTree

from letkf_driver.tuning.choice import (
    BEYOND,
    OFFSET,
    RHO,
    VERTICAL,
    Choice,
    Key,
    SearchAxis,
    value_of,
)
from letkf_driver.tuning.withheld import Withheld
from letkf_mpi.analysis.features import Feature
from letkf_mpi.errors import InputError
from letkf_mpi.extensions.settings import Hybrid

STEPS = 2
"""The shortest radius, in steps of the grid. A solve at an observation would flatter a shorter one:
the analysis there is interpolated from solves at grid points, which it may not reach."""
NEIGHBOURS = 30
"""The search begins with the radius that holds so many stations."""
INFLATIONS = 0.1, 400
FEWEST = 30
"""Scored rows of a type or of a variable, for it to have settings of its own."""


def main_axes(withheld: Withheld) -> tuple[list[SearchAxis], Choice]:
    """The radius, the inflation and perhaps the vertical radius; and where to begin."""
    like, rows = withheld.like, withheld.columns
    nearest, usual, extent = _distances(withheld)
    key = "localization", "horizontal_km" if like.space.spherical else "horizontal"
    across = SearchAxis.over(key, max(STEPS * like.step, nearest), 4 * extent)
    axes = [across, SearchAxis.over(RHO, *INFLATIONS)]
    guess: dict[Key, float] = {key: across.ladder[across.rung(usual)], RHO: 1.0}
    z = rows["z"][withheld.scored]
    z = z[np.isfinite(z)]
    if (
        like.layered
        and withheld.settings.analysis.provides(Feature.VERTICAL_TAPER)
        and len(z) >= FEWEST
    ):
        low, high = np.percentile(z, [2, 98])
        if (depth := high - low) > 1e-9 * max(abs(low), abs(high)):
            axes.append(
                up := SearchAxis.over(VERTICAL, max(depth / 40, _level_gap(z)), 4 * depth, math.inf)
            )
            guess[VERTICAL] = up.ladder[up.rung(depth / 2)]
    return axes, guess


def offset_axes(withheld: Withheld) -> tuple[list[SearchAxis], Choice]:
    """One for each analysed variable that is observed as it is; and where to begin."""
    settings, rows, axes, guess = withheld.settings, withheld.columns, [], {}
    names = [name for name in _common(withheld, "variable") if name in withheld.like.analysed]
    try:
        trial = replace(settings, hybrid=Hybrid(offset=dict.fromkeys(names or [""], 1.0)))
        trial.check_options(*withheld.like.inputs)
    except (InputError, ValueError):  # the config has an option that an offset does not go with
        names = []
    for name in () if settings.error_correlations() else names:  # whitened rows hardly see one
        size = float(
            np.median(np.abs(rows["departure"][withheld.judged & (rows["variable"] == name)]))
        )
        if size > 0:
            ladder = SearchAxis.over((), size / 10, 4 * size).ladder
            axes.append(axis := SearchAxis((*OFFSET, name), (0.0, *ladder)))
            guess[axis.key] = axis.ladder[axis.rung(size / 2)]
    return axes, guess


def quality_axes(withheld: Withheld) -> list[SearchAxis]:
    """`inflate_beyond`. The errors have been widened as the config says, so it can only fall."""
    if isinstance(withheld.settings.quality.inflate_beyond, dict):
        return []
    given = value_of(BEYOND, withheld.settings, {})
    return [SearchAxis(BEYOND, (*(n for n in (1.0, 1.5, 2.0, 2.5, 3.0) if n < given), given))]


def type_axes(withheld: Withheld, main: list[SearchAxis]) -> list[SearchAxis]:
    """Each type's own radii, if there are several types."""
    types = _common(withheld, "type")
    return [
        SearchAxis(("localization", "types", name, axis.key[-1]), axis.ladder)
        for name in (types if len(withheld.table.type.names) > 1 else ())
        for axis in main
        if axis.key[0] == "localization"
    ]


def variable_axes(withheld: Withheld) -> list[SearchAxis]:
    """The weight of each observed variable on each other one that is analysed, and observed too."""
    observed = _common(withheld, "variable")
    return [
        SearchAxis(("localization", "variables", source, target), (0.0, 0.1, 1.0))
        for source in observed
        for target in observed
        if source != target and target in withheld.like.analysed
    ]


def _common(withheld: Withheld, column: str) -> list[str]:
    """The commonest first."""
    names, counts = np.unique(withheld.columns[column][withheld.scored], return_counts=True)
    return [str(names[n]) for n in np.argsort(-counts, kind="stable") if counts[n] >= FEWEST]


def _level_gap(z: np.ndarray) -> float:
    """Where observations lie on a few levels, no score speaks for the levels in between."""
    return 1.5 * float(np.median(np.diff(np.unique(z))))


def _distances(withheld: Withheld) -> tuple[float, float, float]:
    """The usual distances to the nearest station and the NEIGHBOURS-th; the network's size."""
    position = withheld.position[withheld.latest]
    position = np.unique(position if len(position) > NEIGHBOURS else withheld.position, axis=0)
    count = min(NEIGHBOURS, len(position) // 3 + 1)
    apart = KDTree(position).query(position[:: len(position) // 500 + 1], [2, count + 1])[0]
    extent = float(np.linalg.norm(np.ptp(withheld.position, axis=0)))
    nearest, usual = np.minimum(np.median(apart, axis=0), extent)
    return float(nearest), float(usual), extent
