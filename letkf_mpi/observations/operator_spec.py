"""Descriptions of H: an operator that the config names, or a derivation that was planned."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import numpy as np

from letkf_mpi.registry import Registry
from letkf_mpi.settings import NonNegative, Settings, name_in

OPERATORS: Registry[Callable[..., Any]] = Registry(
    "operator",
    {
        "speed": "letkf_mpi.observations.operators.derived:of_vector",
        "eastward": "letkf_mpi.observations.operators.derived:of_vector",
        "northward": "letkf_mpi.observations.operators.derived:of_vector",
        "weighted": "letkf_mpi.observations.operators.forward:Weighted",
        "function": "letkf_mpi.observations.operators.user_function:UserFunction",
    },
)
"""By `kind`. A built-in one makes a `ForwardOperator` from a spec and a `RowGroup`. Another
package's is a plain function of `Columns`, as a user's own is."""


class OperatorSpec(Settings, frozen=True):
    """How H makes an observed quantity out of the model's variables."""

    kind: Annotated[str, name_in(OPERATORS)]
    """The speed of a vector, or a component of it turned from the grid's axes to the compass;
    a weighted mean over levels; or a function of your own."""
    of: tuple[str, ...]
    """The model variables that it is made of: for a vector, the components along x and y."""
    levels: tuple[float, ...] = ()
    """For "weighted": where the weighting function is given, in the units of the model's levels."""
    weights: tuple[NonNegative, ...] = ()
    """For "weighted": the weight of each of `levels`. They are scaled to sum to 1."""
    function: str = ""
    """For "function": "package.module:name", or just the name if `file` is given."""
    file: Path | None = None
    """For "function": the Python file that defines it."""
    units: str = ""
    """For a function: the units of what it returns, to which the values are converted."""

    @property
    def is_function(self) -> bool:
        """Whether it is a function of the model's columns: the user's, or another package's."""
        return self.kind == "function" or self.kind not in OPERATORS.built_in

    def __post_init__(self) -> None:
        needed = max(len(self.of), 1) if self.is_function else 1 if self.kind == "weighted" else 2
        if len(self.of) != needed:
            raise ValueError(f'kind "{self.kind}" needs {needed} variable(s) in `of`')
        if (self.kind == "function") != bool(self.function) or (self.file and not self.function):
            raise ValueError('`function` is needed by kind "function", and applies to no other')
        if self.units and not self.is_function:
            raise ValueError('`units` applies only to kind "function"')
        if self.kind != "weighted":
            if self.levels or self.weights:
                raise ValueError('`levels` and `weights` apply only to kind "weighted"')
        elif len(self.levels) != len(self.weights) or not 0 < sum(self.weights) < float("inf"):
            raise ValueError("give one weight for each of `levels`, finite and not all zero")
        elif {(a < b) - (a > b) for a, b in pairwise(self.levels)} not in ({1}, {-1}, set()):
            raise ValueError("`levels` must rise or fall steadily")


@dataclass(frozen=True)
class Read:
    """A quantity that the model holds: scale * (the sum of some fields) + offset."""

    fields: tuple[str, ...]
    scale: float = 1.0
    offset: float = 0.0
    logarithmic: bool = False
    """Whether it is its logarithm that is linear between levels, as for pressure."""


@dataclass(frozen=True)
class Formula:
    """A function of other quantities, row by row."""

    function: Callable[..., np.ndarray]
    inputs: tuple["Source", ...]


@dataclass(frozen=True)
class VerticalProfile:
    """A quantity on every level above or below the observations: (level, observation)."""

    of: "Source"
    on: str
    """The field whose levels those are."""


Source = Read | Formula | VerticalProfile | str | float
"""Text names something of the row: `x`, `y`, `value`, `z`, the grid's `angle`, or a column."""


Place = Literal["level", "sea surface", "station"]


def leaves(source: Source) -> Iterator[Read | str | float]:
    """What a source is made of in the end."""
    if isinstance(source, Formula):
        for part in source.inputs:
            yield from leaves(part)
    elif isinstance(source, VerticalProfile):
        yield from leaves(source.of)
        yield Read((source.on,))
    else:
        yield source


def fields_of(source: Source) -> tuple[str, ...]:
    reads = (leaf for leaf in leaves(source) if isinstance(leaf, Read))
    return tuple(dict.fromkeys(name for read in reads for name in read.fields))


@dataclass(frozen=True)
class Derivation:
    """How H makes a quantity that the model holds only in another form, or at another place."""

    kind: ClassVar = "derived"
    is_function: ClassVar = False
    quantity: str
    """Its CF standard name."""
    source: Source
    of: tuple[str, ...]
    """The fields that it reads. The first gives the coordinate of the rows' levels."""
    place: Place = "level"

    def __str__(self) -> str:
        place = {"level": "", "sea surface": " on the top level", "station": " at the station"}
        return f"{self.quantity} from {', '.join(self.of)}{place[self.place]}"


AnySpec = OperatorSpec | Derivation
