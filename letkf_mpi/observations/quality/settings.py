"""The settings of quality control."""

from letkf_mpi.settings import Positive, Settings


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
    max_height_gap: Positive | None = None
    """Reject a station's report of any quantity if its `elevation` is more than this many metres
    from the model's ground. Temperature and pressure have `observations.elevation_limit`."""

    def __post_init__(self) -> None:
        for name, (least, greatest) in self.range.items():
            if not least <= greatest:
                raise ValueError(f"the range of {name} must be [least, greatest]")
