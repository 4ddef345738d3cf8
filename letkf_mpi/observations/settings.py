"""The settings of observation sets, their operators, and quality control."""

from itertools import pairwise
from pathlib import Path
from typing import Literal

from letkf_mpi.settings import Files, NonNegative, Positive, Settings

Role = Literal[
    "variable", "lon", "lat", "x", "y", "level", "pressure", "height", "depth", "top", "bottom",
    "value", "error", "units", "time", "use", "type", "station", "flag",
]  # fmt: skip
"""What a column may mean."""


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


class ObservationSet(Settings, frozen=True):
    """Files of observations that are read in the same way."""

    file: Files
    """A name, a glob or a list. The format is told from the content."""
    optional: bool = False
    """Whether a missing file is a gap in the data, rather than an error."""
    estimate_error: bool = False
    """In cycling, estimate this set's error online."""
    columns: dict[Role, str] = {}
    """The file's own names for columns, as in `{ value = "temp_degC" }`; "" for none."""
    variable: str | None = None
    """The variable of rows that name none."""
    variables: dict[str, str] = {}
    """The model's names for the file's variables, as in `{ "*_TEMPERATURE" = "t" }`."""
    error: Positive | dict[str, Positive] | None = None
    """The error of rows that give none, in the units of their values: one, or one by variable."""
    units: str | dict[str, str] | None = None
    """The units of the values, overriding the file's: one, or one by variable."""
    level_units: str | None = None
    """The units of the levels, overriding the file's."""
    time_format: str | None = None
    """For times that do not explain themselves: "%d/%m/%Y %H:%M", or "hours since 2000-01-01"."""
    missing: tuple[float, ...] = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, -888888.0)
    """Values that stand for none. So does any of 1e20 or more in size."""
    good_flags: tuple[int, ...] | None = None
    """Reject rows whose quality flag is not one of these. Omitted: flags are not looked at."""
    use: Literal["assimilate", "monitor"] = "assimilate"
    """For rows that do not say."""
    precomputed: bool = True
    """Whether to use H of the members where the file supplies it."""
    operators: dict[str, Recipe] = {}
    """By name, observed quantities that are not simply the value of a model variable."""


class Boxes(Settings, frozen=True):
    """Boxes in which observations of one type and variable are reduced to one."""

    horizontal_km: Positive | None = None
    """The side of a box, on the sphere."""
    horizontal: Positive | None = None
    """The side of a box on an x/y grid, in the grid's units."""
    vertical: Positive | None = None
    """Its depth: in ln(p) on pressure, else in the levels' units. Omitted: each level apart."""
    types: tuple[str, ...] | None = None
    """The types or variables to which this applies. Omitted: all."""

    def __post_init__(self) -> None:
        if (self.horizontal_km is None) == (self.horizontal is None):
            raise ValueError("give one of `horizontal_km` and `horizontal`")


class Quality(Settings, frozen=True):
    """Quality control. Nothing is applied unless it is asked for."""

    range: dict[str, tuple[float, float]] = {}
    """By type or variable, the least and greatest credible values, in the model's units."""
    duplicates: bool = False
    """Keep one of the observations that share variable, position, level and time."""
    thin: Boxes | None = None
    """Keep the observation nearest the centre of each box."""
    superob: Boxes | None = None
    """Replace the observations in each box by their mean."""
    background_check: Positive | dict[str, Positive] | None = None
    """Reject departures beyond this many times sqrt(error^2 + spread^2): one number, or one by
    type or variable."""
    inflate_beyond: Positive | dict[str, Positive] | None = None
    """Likewise, but raise the error until the departure is just this large."""

    def __post_init__(self) -> None:
        for name, (least, greatest) in self.range.items():
            if not least <= greatest:
                raise ValueError(f"the range of {name} must be [least, greatest]")
