"""What the analysis needs of an ensemble, whether it is in files or in memory."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from letkf_mpi.cf.quantities import Quantity
from letkf_mpi.cf.ranges import PhysicalRange, full_turn, physical_range
from letkf_mpi.cf.time import GREGORIAN
from letkf_mpi.ensemble.limits import UNLIMITED, Limits
from letkf_mpi.grid.base import Grid
from letkf_mpi.grid.space import Space
from letkf_mpi.grid.vertical import Reader, Vertical

ALL = slice(None)
T = TypeVar("T")


class ModelQuantity(NamedTuple):
    """A physical quantity as a model holds it: `scale` times the sum of `fields`, plus `offset`."""

    standard_name: str
    """Blank if neither the file nor its model's profile gives one."""
    fields: tuple[str, ...]
    units: str
    layered: bool
    """Whether it has levels: temperature aloft, and not at 2 m."""
    offset: float = 0.0
    scale: float = 1.0
    long_name: str = ""
    cell_methods: str = ""
    span: tuple[float, float] | None = None
    """For a mean or a sum with bounds in time: those, in seconds from its own time."""
    sums: str = ""
    """As `ensemble.sums` says."""
    on_edges: bool = False
    """Whether it lies on a mesh's edges or on tiles, each of which has axes of its own."""
    guessed: bool = False
    """Whether the standard name was inferred from its name or its description."""

    @property
    def quantity(self) -> Quantity:
        methods = "time: sum" if self.sums else self.cell_methods
        return Quantity.described(
            self.standard_name, self.units, self.fields[0], self.long_name, methods
        )


@dataclass(frozen=True, eq=False)
class Field:
    """One model variable. Its values always travel as (level, column), with NaN for missing."""

    name: str
    grid: Grid
    vertical: Vertical | None
    levels: int
    dtype: np.dtype
    """float32 if the file holds that, else float64."""
    units: str = ""
    standard_name: str = ""
    axes: tuple[int, ...] = ()
    """The transposition from the model's own order to ([level], *grid.shape); () for none."""
    copies: int = 1
    """How many sets of levels `levels` counts, one after another: time levels, tracers or
    categories. `vertical` describes one set, and all take the same weights."""
    stack: tuple[int, ...] = ()
    """If there are copies, the lengths of their dimensions, and then of any of levels."""
    current: int | None = 0
    """The copy that is observed, such as the newest time level; None for their sum, as of ice
    categories. In a field with copies and no `vertical`, a row's level picks one, from 1."""
    limits: Limits = UNLIMITED
    """What its model cannot start without, unless the config says otherwise."""
    interfaces: Vertical | None = None
    """Those between its layers, with the top and the bottom, if the files give them."""
    signed: bool = False
    """Whether it is known to take either sign, as a departure from a base state does."""

    def from_model(self, values: np.ndarray) -> np.ndarray:
        return values.transpose(self.axes or range(values.ndim)).reshape(self.levels, -1)

    def to_model(self, values: np.ndarray) -> np.ndarray:
        shape = (self.stack or ((self.levels,) if self.vertical else ())) + self.grid.shape
        shape = (1,) * (len(self.axes) - len(shape)) + shape  # a file may have idle dimensions
        return values.reshape(shape).transpose(np.argsort(self.axes or range(len(shape))))


@dataclass(frozen=True, eq=False)
class Nest:
    """A domain that holds the quantities of another, on its own grid and levels."""

    names: Mapping[str, str]
    """The names of its fields, by those of the first domain's, which observations go by."""

    def alone(self, layout: "Layout") -> "Layout":
        """Its own fields under those names, as if it were the only domain."""
        fields = {
            outer: dataclasses.replace(layout.fields[own], name=outer)
            for outer, own in self.names.items()
        }
        analysed = tuple(outer for outer, own in self.names.items() if own in layout.analysed)
        return dataclasses.replace(layout, fields=fields, analysed=analysed, nests=())

    def reader(self, read: Reader) -> Reader:
        """For the layout that `alone` gives."""
        return lambda name: read(self.names.get(name, name))


@dataclass(frozen=True)
class Layout:
    """The fields of a member. Fields at the same positions share one `Grid` object."""

    fields: dict[str, Field]
    """All that may be read: the analysed ones, and any that are only observed or give levels."""
    analysed: tuple[str, ...]
    calendar: str = GREGORIAN
    quantities: tuple[ModelQuantity, ...] = ()
    """All that the member's files hold, the best source of each first, whether or not their
    fields are among `fields`. Opening the ensemble with those as `also` brings them in."""

    parameters: dict[str, Field] = dataclasses.field(default_factory=dict)
    """Values with no position that are estimated. Each is read and written as (value, 1)."""
    landless: frozenset[str] = frozenset()
    """The analysed fields whose model is known to have no land, as an atmosphere has none."""
    nests: tuple[Nest, ...] = ()
    """The finest first. An observation meets the first that holds it, or else the outer domain."""

    def outer(self, name: str) -> str:
        """For a nest's field, the same quantity in the outer domain; for any other, itself."""
        pairs = (pair for nest in self.nests for pair in nest.names.items())
        return next((outer for outer, own in pairs if own == name), name)

    def with_nests(self, by_name: Mapping[str, T]) -> dict[str, T]:
        """A setting by variable, which then holds for its nests too, unless they have their own."""
        found = dict(by_name)
        for nest in self.nests:
            for name in (name for name in by_name if name in nest.names):
                value = by_name[name]
                own = value.renamed(nest.names) if isinstance(value, Limits) else value
                found.setdefault(nest.names[name], own)
        return found

    def field(self, name: str) -> Field:
        """A field's, or a parameter's."""
        return self.fields.get(name) or self.parameters[name]

    def standard_name(self, name: str) -> str:
        """Of a field's values as they are stored, by its profile or its file; or blank."""
        name = self.outer(name) if self.outer(name) in self.fields else name
        plain = (q for q in self.quantities if (q.fields, q.offset, q.scale) == ((name,), 0, 1))
        return next((q.standard_name for q in plain), self.fields[name].standard_name)

    def physical_range(self, name: str) -> PhysicalRange | None:
        """The bounds of a field; None if not even its sign is known."""
        if (field := self.fields[name]).signed:
            return PhysicalRange()
        return physical_range(self.standard_name(name), field.units)

    @cached_property
    def angles(self) -> dict[str, float]:
        """The fields whose standard name is that of a direction, and a full turn in their units."""
        named = ((n, self.standard_name(n), field.units) for n, field in self.fields.items())
        return {n: turn for n, name, units in named if name and (turn := full_turn(name, units))}

    @property
    def grid(self) -> Grid:
        """That of the first analysed field."""
        return self.fields[self.analysed[0]].grid

    @property
    def space(self) -> Space:
        return self.grid.space
