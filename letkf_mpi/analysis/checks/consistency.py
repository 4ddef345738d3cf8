"""Refusing settings that do not fit the ensemble."""

import logging
import math
from dataclasses import replace

from letkf_mpi.analysis import features
from letkf_mpi.analysis.depths import analysed_levels, is_depth
from letkf_mpi.analysis.settings import CoreSettings, Reach
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical, check_radius
from letkf_mpi.kernels.solve import MAX_MEMBERS

log = logging.getLogger("letkf")


def check_settings(settings: CoreSettings, layout: Layout, members: int) -> None:
    if not 2 <= members <= MAX_MEMBERS:
        raise InputError(f"an analysis needs 2 to {MAX_MEMBERS} members, and there are {members}")
    for name in layout.parameters:
        settings.check_options(replace(features.PARAMETER, name=f"the parameter {name}"))
    local = settings.localization
    reaches: dict[str, Reach] = {f"localization.types.{k}": v for k, v in local.types.items()}
    reaches["localization"] = local
    _check_radii(reaches, layout)
    if any(reach.vertical for reach in reaches.values()):
        verticals = _in_air(layout) if local.depth_m else analysed_levels(layout)
        _check_levels(verticals)
        check_radius(verticals, max(reach.vertical or 0 for reach in reaches.values()))
    if local.by_latitude and not layout.space.spherical:
        raise InputError("localization.by_latitude does not apply: the grid has x and y")
    for key, name in settings.named_variables().items():
        if name not in (*layout.analysed, *layout.parameters):
            raise InputError(f"{key}: the analysed variables are {', '.join(layout.analysed)}")
    for name in settings.inflation.variables.keys() & layout.parameters.keys():
        raise InputError(f"inflation.variables.{name} does not apply: {name} is a parameter")
    Constraints.of(layout, settings.variables)  # which refuses a rule that cannot be kept
    for name, rules in settings.variables.items():
        if rules.level is not None and name in layout.parameters:
            raise InputError(f"variables.{name}.level does not apply: {name} is a parameter")
        if rules.level is not None and layout.fields[name].vertical:
            raise InputError(f"variables.{name}.level does not apply: {name} has its own levels")


def _check_radii(reaches: dict[str, Reach], layout: Layout) -> None:
    right, wrong, grid = "horizontal", "horizontal_km", "x and y, so a radius is in their units"
    if layout.space.spherical:
        right, wrong, grid = wrong, right, "longitudes and latitudes"
    for section, reach in reaches.items():
        if getattr(reach, wrong) not in (None, math.inf):
            raise InputError(
                f"{section}.{wrong} does not apply: the grid has {grid}. Use {section}.{right}"
            )
        if reach.horizontal and reach.horizontal_km:
            raise InputError(f"{section}.{wrong} does not apply beside {right}; remove it")
    default = reaches["localization"]
    if not (default.horizontal or default.horizontal_km):
        raise InputError(f"localization.{right} is missing: give the radius, or inf for none")
    for section, reach in reaches.items():
        radius = reach.horizontal or reach.horizontal_km or getattr(default, right)
        if (reach.max_observations or default.max_observations) and radius in (None, math.inf):
            raise InputError(f"{section}.max_observations needs a finite {right} to measure by")


def _in_air(layout: Layout) -> list[Vertical]:
    every = analysed_levels(layout)
    air = [one for one in every if not is_depth(one, every)]
    if not 0 < len(air) < len(every) or not all(one.pascals or one.metres_up for one in air):
        raise InputError(
            "localization.depth_m does not apply: it needs variables at depths, beside others on "
            "levels of pressure or height"
        )
    return air


def _check_levels(verticals: list[Vertical]) -> None:
    kinds = {vertical.pascals is None: vertical.name for vertical in verticals}
    if not kinds:
        raise InputError("localization.vertical does not apply: no analysed variable has levels")
    if len(kinds) > 1:
        raise InputError(
            f"localization.vertical cannot serve both {kinds[False]}, a pressure, and "
            f"{kinds[True]}, which is not. If that is a depth, give its radius in "
            "localization.depth_m; or else analyse their variables in separate runs"
        )
