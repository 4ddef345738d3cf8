"""`localization.depth_m`: the air's levels and the depths beneath them, on one axis.

A depth d, in metres, continues the air's z through the surface:

    z = z_surface + down * d * vertical / depth_m

Each medium then has its own radius, and a distance through the surface is the sum of its two
parts, each counted in its own radius. The surface is at 1013.25 hPa, or at a height of 0.
"""

import math
from collections.abc import Iterable

from letkf_mpi.analysis.settings import Localization
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.grid.vertical import Vertical

_LN_SURFACE_PRESSURE = math.log(101325)


def is_depth(vertical: Vertical, among: Iterable[Vertical]) -> bool:
    """Lengths that grow downward are; and beside pressures, so are heights, as ROMS's are."""
    return bool(vertical.metres_up) and (vertical.down or any(one.pascals for one in among))


def analysed_levels(layout: Layout) -> list[Vertical]:
    return list(filter(None, dict.fromkeys(layout.fields[n].vertical for n in layout.analysed)))


def on_one_axis(
    vertical: Vertical | None, layout: Layout, local: Localization
) -> tuple[float, float]:
    """(a, b), such that localization sees a + b z in place of these levels' own z."""
    if not (local.depth_m and local.vertical and vertical and vertical.metres_up):
        return 0.0, 1.0
    if not is_depth(vertical, every := analysed_levels(layout)):
        return 0.0, 1.0
    air = next(one for one in every if not is_depth(one, every))
    upward = vertical.metres_up * local.vertical / local.depth_m
    return (_LN_SURFACE_PRESSURE, -upward) if air.pascals else (0.0, upward)
