"""The settings of an observation operator."""

from itertools import pairwise
from pathlib import Path
from typing import Literal

from letkf_mpi.settings import NonNegative, Settings


class Recipe(Settings, frozen=True):
    """How H makes an observed quantity out of the model's variables."""

    kind: Literal["speed", "eastward", "northward", "weighted", "function"]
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

    def __post_init__(self) -> None:
        needed = {"weighted": 1, "function": max(len(self.of), 1)}.get(self.kind, 2)
        if len(self.of) != needed:
            raise ValueError(f'kind "{self.kind}" needs {needed} variable(s) in `of`')
        if (self.kind == "function") != bool(self.function) or (self.file and not self.function):
            raise ValueError('`function` is needed by kind "function", and applies to no other')
        if self.kind != "weighted":
            if self.levels or self.weights:
                raise ValueError('`levels` and `weights` apply only to kind "weighted"')
        elif len(self.levels) != len(self.weights) or not 0 < sum(self.weights) < float("inf"):
            raise ValueError("give one weight for each of `levels`, finite and not all zero")
        elif {(a < b) - (a > b) for a, b in pairwise(self.levels)} not in ({1}, {-1}, set()):
            raise ValueError("`levels` must rise or fall steadily")
