"""How far each row is from what it is compared with: in time, in distance and in height.

Each gap becomes a column of the table, and one that is far beyond the model's own scale draws a
warning. All functions are collective, and take and return this rank's slice.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf import standard_names as cf
from letkf_mpi.cf.time import DAY, to_text
from letkf_mpi.cf.units import conversion
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.grid.mesh import Mesh
from letkf_mpi.observations.operator_spec import Derivation
from letkf_mpi.observations.operators.rows import groups, numbers
from letkf_mpi.observations.physics.derive import planner_of
from letkf_mpi.observations.physics.match import ObservedKind, match
from letkf_mpi.observations.physics.model_quantities import model_quantities
from letkf_mpi.observations.table import (
    DISTANCE_GAP,
    ELEVATION,
    HEIGHT_GAP,
    TIME_GAP,
    Labels,
    ObservationTable,
    Status,
)
from letkf_mpi.parallel.communicator import Communicator

_DAYS_IN_THE_AIR, _DAYS_ELSEWHERE = 1, 15
"""Beyond these, a state says nothing of what was observed."""
_GRID_STEPS = 5
_METRES_FROM_GROUND = 500.0


def with_height_gap(
    table: ObservationTable,
    limit: float | None,
    layout: Layout,
    observe: Callable[[ObservationTable], np.ndarray],
) -> ObservationTable:
    """A station's elevation less the model's ground, in m. Rows beyond `limit` are rejected.

    `observe` gives H of one member for the rows of a table.
    """
    if ELEVATION not in table.extra:
        return table
    ground = match(ObservedKind(cf.GROUND), planner_of(layout))
    to_metres = conversion(ground.units, "m")
    if not to_metres or not (ground.spec or ground.name in layout.fields):
        return table
    at_ground, corrected = _stations(table, layout)
    stations = ObservationTable.of(ground.name, x=table.x, y=table.y, value=table.value, error=1.0)
    stations = replace(stations, specs={(0, ground.name): ground.spec} if ground.spec else {})
    terrain = observe(stations.reject(~at_ground, Status.MISSING_VALUE))
    gap = numbers(table, ELEVATION) - to_metres[0] * terrain
    table = replace(table, extra=table.extra | {HEIGHT_GAP: gap})
    return table.reject(~corrected & (np.abs(gap) > (limit or np.inf)), Status.FAR_FROM_GROUND)


def with_time_gap(table: ObservationTable, times: Sequence[float]) -> ObservationTable:
    """The seconds by which a row is earlier or later than all the `times` that the members hold."""
    if not times:
        return table
    gap = table.time - np.clip(table.time, min(times), max(times))
    return replace(table, extra=table.extra | {TIME_GAP: gap})


def warn_of_gaps(
    comm: Communicator, table: ObservationTable, layout: Layout, *, time: bool, height: bool
) -> None:
    """Among the assimilated rows. `time` and `height` are false where the settings limit those."""
    used, absurd = table.status == Status.ASSIMILATED.value, {}
    if time:
        held = {one.standard_name for one in model_quantities(layout)} & cf.UNITS.keys()
        days = _DAYS_IN_THE_AIR if held - set(cf.OF_THE_SEA) else _DAYS_ELSEWHERE
        absurd[TIME_GAP] = np.abs(numbers(table, TIME_GAP)) > days * DAY
    if height and HEIGHT_GAP in table.extra:
        far = np.abs(numbers(table, HEIGHT_GAP)) > _METRES_FROM_GROUND
        absurd[HEIGHT_GAP] = far & ~_stations(table, layout)[1]
    absurd[DISTANCE_GAP] = _across_a_void(table, layout)
    slices = comm.allgather(
        {name: _worst(table, name, rows & used) for name, rows in absurd.items() if rows.any()}
    )
    for name in TIME_GAP, DISTANCE_GAP, HEIGHT_GAP:
        if found := [one[name] for one in slices if one.get(name)]:
            worst = max(found, key=lambda one: abs(one["gap"]))
            _warn(name, worst | {"count": sum(one["count"] for one in found)}, layout)


def _warn(name: str, worst: dict, layout: Layout) -> None:
    time, gap = worst.pop("time"), worst.pop("gap")
    if name == TIME_GAP:
        notices.warn(
            "far_in_time",
            "{count} observations are up to {days:.3g} days from the analysis time, and are "
            "assimilated as if made at it; the farthest, of {variable}, is dated {date}. A "
            '`[window]` says which times to take, and `columns.time = ""` that any will do',
            days=abs(gap) / DAY,
            date=to_text(time, layout.calendar),
            **worst,
        )
    elif name == DISTANCE_GAP:
        notices.warn(
            "far_from_grid_points",
            "{count} observations are compared with points that are far away for this mesh: up "
            "to {distance:.3g} {units}, for {variable} at {x:.6g}, {y:.6g}. The points near them "
            "are masked, or there are none; leave these rows out, or supply their `hx`",
            distance=gap,
            units="km" if layout.space.spherical else layout.space.units or "units",
            **worst,
        )
    else:
        notices.warn(
            "far_from_ground",
            "{count} reports from stations are far from the model's ground, and are compared with "
            "it as they stand; the farthest, of {variable} at {x:.6g}, {y:.6g}, is {metres:.0f} m "
            "{side} it. `quality.max_height_gap = 300` rejects them",
            metres=abs(gap),
            side="above" if gap > 0 else "below",
            **worst,
        )


def _worst(table: ObservationTable, name: str, absurd: np.ndarray) -> dict:
    if not absurd.any():
        return {}
    gap = numbers(table, name)
    row = np.argmax(np.where(absurd, np.abs(gap), -1))
    own = {"gap": gap[row], "time": table.time[row], "x": table.x[row], "y": table.y[row]}
    variable: Labels = table.variable
    return own | {"count": int(absurd.sum()), "variable": variable.names[variable.codes[row]]}


def _stations(table: ObservationTable, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are compared with the surface; and those that H moves to their elevation."""
    at_ground, corrected = np.zeros((2, len(table)), bool)
    for rows, name, spec in groups(table):
        corrected[rows] = moved = isinstance(spec, Derivation) and spec.place == "station"
        if field := layout.fields.get(spec.of[0] if spec else name):
            at_ground[rows] = moved or field.levels == field.copies
    return at_ground & ~table.has_hx & np.isfinite(numbers(table, ELEVATION)), corrected


def _across_a_void(table: ObservationTable, layout: Layout) -> np.ndarray:
    """A model's own cell is never too large. But we join bare points, such as river reaches, by
    triangles, which may span the void between two groups of them."""
    gap, absurd = numbers(table, DISTANCE_GAP), np.zeros(len(table), bool)
    if not any(isinstance(field.grid, Mesh) for field in layout.fields.values()):
        return absurd
    for rows, name, spec in groups(table):
        field = layout.fields.get(spec.of[0] if spec else name)
        if field and isinstance(mesh := field.grid, Mesh) and mesh.faces is None:
            rows = rows[gap[rows] > _GRID_STEPS * mesh.spacing]
            absurd[rows] = gap[rows] > _GRID_STEPS * mesh.spacing_near(table.x[rows], table.y[rows])
    return absurd
