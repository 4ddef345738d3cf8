"""What a twin's stations report through an observation operator.

Their rows are laid out as a file would give them, and are read as any table is. So whatever can be
assimilated from a file can be observed in a twin, by the same H.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from letkf_driver.cycling.settings import Network
from letkf_driver.cycling.twin import radar
from letkf_mpi import notices
from letkf_mpi.cf.standard_names import RADIAL_WIND, REFLECTIVITY
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.errors import InputError
from letkf_mpi.grid.base import Grid
from letkf_mpi.grid.vertical import Reader
from letkf_mpi.observations.operator_spec import OperatorSpec
from letkf_mpi.observations.operators.operator import Operator
from letkf_mpi.observations.physics.radar import BEAM
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.readers.columns import find_roles
from letkf_mpi.observations.schema.quantities import FieldSearch
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.table import ObservationTable, Status
from letkf_mpi.settings import Files

_PLACING = {"level", "pressure", "height", "depth", "top", "bottom", "elevation", "mean_topography"}
"""The roles that `columns` may fill. The others are the network's own, or span some time."""


def errors(error: float | dict[str, float], layout: Layout) -> dict[str, float]:
    every = map(layout.outer, layout.analysed)
    return error if isinstance(error, dict) else dict.fromkeys(every, error)


def is_profile(network: Network, name: str, layout: Layout) -> bool:
    """Whether it is a variable on its own levels, which needs no operator."""
    placed = network.levels or network.heights or network.columns or network.radar
    return name in layout.fields and name not in network.operators and not placed


def grid_of(name: str, layout: Layout) -> Grid:
    """That on whose columns the stations stand."""
    return layout.fields[name if name in layout.fields else layout.analysed[0]].grid


@contextmanager
def refusals(number: int) -> Iterator[None]:
    """They name the network."""
    try:
        yield
    except InputError as error:
        cause = str(error).removeprefix("the observations: ")
        within = "." if cause.startswith(("error:", "columns.")) else ": "
        raise InputError(f"twin.networks.{number}{within}{cause}") from None


def fields_read(network: Network, number: int, layout: Layout) -> FieldSearch:
    """The search for the model's fields that the network's operators read."""
    names = [one for one in errors(network.error, layout) if not is_profile(network, one, layout)]
    names += [REFLECTIVITY] * (network.echo is not None)
    with notices.collect(), refusals(number):
        tables = [_laid_out(network, name, layout, np.zeros(1, int)) for name in names]
    return FieldSearch(need for table in tables for need in table.fields.needs)


class SyntheticReports:
    """The rows of one observed quantity at some columns, and H for them."""

    def __init__(self, network: Network, name: str, layout: Layout, columns: np.ndarray) -> None:
        self._name, self._layout, self._least = name, layout, network.echo
        parts = network.operators[name].of if name in network.operators else ()
        if lacking := [one for one in parts if one not in layout.fields]:
            raise InputError(f"the operator {name} needs {lacking[0]}, which the model lacks")
        with notices.collect():  # whatever H assumes, it assumes of the truth too
            table = _laid_out(network, name, layout, columns).to_table(layout)
        # H takes a direction to within half a turn of the row's value.
        value, status = np.full(len(table), 180.0), np.zeros_like(table.status)
        self._table = replace(table, value=value, status=status)
        self._operator = Operator(self._table, layout)
        self._echo = None
        if network.echo is not None and RADIAL_WIND in table.variable.names:
            self._echo = SyntheticReports(network, REFLECTIVITY, layout, columns)

    def check(self) -> None:
        """Refuse what no station could report."""
        status = Status(self._operator.status.min())
        if status == Status.UNKNOWN_VARIABLE:
            raise InputError(
                f"error: {self._name} is not among the model's variables, nor can it be derived "
                "from them. Say what they are in `ensemble.standard_names`, or give `operators`"
            )
        if status != Status.ASSIMILATED:
            raise InputError(
                f"every report of {self._name} would be rejected as {status.name.lower()}. Give "
                "`levels` or `heights` within the model's"
            )
        if self._echo:
            self._echo.check()

    def of(self, truth: Reader) -> ObservationTable:
        """The rows that have a value, with the truth's."""
        values = self._operator(truth)
        seen = np.isfinite(values) & (self._operator.status == Status.ASSIMILATED)
        if self._echo:
            seen &= self._echo._operator(truth) > self._least
        return replace(self._table, value=values).take(np.flatnonzero(seen))


def _laid_out(network: Network, name: str, layout: Layout, columns: np.ndarray) -> ObservationFiles:
    """With no values yet: the first report of every station, then the second, and so on."""
    operators, reports = _reports(network, name)
    count, grid = max(map(np.size, reports.values())), grid_of(name, layout)
    rows = {
        key: np.repeat(np.broadcast_to(one, count), len(columns)) for key, one in reports.items()
    }
    x, y = np.tile(grid.x[columns], count), np.tile(grid.y[columns], count)
    if network.radar:
        heights = rows["level"] if network.heights else np.full(len(x), np.nan)
        angles = radar.beam(grid.space, network.radar, x, y, heights)
        rows = dict(zip(BEAM if network.heights else BEAM[:1], angles)) | rows
    rows |= dict(zip(("lon", "lat") if grid.space.spherical else ("x", "y"), (x, y)))
    units = "m" if network.heights else None
    settings = ObservationSet(Files(()), error=1.0, level_units=units, operators=operators)
    return ObservationFiles([settings], frames={0: rows | {"value": np.full(len(x), np.nan)}})


def _reports(network: Network, name: str) -> tuple[dict[str, OperatorSpec], dict]:
    """The operators, and the columns of one station's reports."""
    if network.weights:
        channels = {
            f"{name} channel {n}": OperatorSpec("weighted", (name,), network.levels, weights)
            for n, weights in enumerate(network.weights, 1)
        }
        peaks = np.take(network.levels, np.argmax(network.weights, axis=1))
        return channels, {"variable": list(channels), "level": peaks}
    for role, column in find_roles(["value", *network.columns], {}).items():
        if column in network.columns and role not in (*_PLACING, *BEAM):
            raise InputError(f"columns.{column} would be the rows' {role}, which cannot be given")
    if network.radar and name not in network.operators:
        name = radar.QUANTITIES.get(name, name)
    own = {name: network.operators[name]} if name in network.operators else {}
    levels = network.levels or network.heights
    return own, {"variable": name, **network.columns} | ({"level": levels} if levels else {})
