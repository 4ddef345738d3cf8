"""The settings that say where an ensemble is, and what its files leave unsaid."""

from fnmatch import fnmatchcase
from typing import Literal, Self, TypeVar

from msgspec.structs import replace

from letkf_mpi.cf.time import Date
from letkf_mpi.settings import Count, Files, NonNegative, Settings

T = TypeVar("T")
Calendar = Literal["proleptic_gregorian", "standard", "julian", "noleap", "all_leap", "360_day"]


class EnsembleFiles(Settings, frozen=True):
    """The background ensemble."""

    files: Files
    """A glob, taken in natural order, or a list; or one file with a member dimension."""
    variables: tuple[str, ...]
    """The variables to analyse. Everything else in the files is carried over unchanged."""
    time: Date | None = None
    """The slice to analyse; needed only if the files hold several, and are not restarts."""
    mixed_times: bool = False
    """Accept members that are valid at different times. The first member's time is used."""
    member_dimension: str | None = None
    """The dimension along which a file holds members, if it is not recognised."""
    files_per_member: Count = 1
    """For members whose variables are spread over several files. `files` is then that many
    globs, one for each kind of file, or else names each member's files one after another."""
    grid: Files | None = None
    """Files of positions, masks and levels that the members do not hold themselves."""
    positions: tuple[str, str] | dict[str, tuple[str, str]] | None = None
    """The variables that hold longitude and latitude, or x and y: one pair, or one by variable."""
    period: tuple[NonNegative, NonNegative] | None = None
    """The lengths after which x and y repeat; 0 for an axis that does not. For a channel on the
    sphere, its degrees of longitude, and 0. Omitted: as the files or the profile say."""
    vertical: str | dict[str, str] | None = None
    """The variable that holds the levels; hybrid levels, "ak + bk * ps"; the running sum of a
    thickness, "sum(h)"; or any arithmetic, "bed + s * (eta - bed)". One, or one by variable."""
    mask: str | dict[str, str] | None = None
    """The variable that is 0 on land: one, or one by variable; "" for none."""
    missing: tuple[float, ...] = ()
    """Stored values that stand for none in the fields, though the files do not declare them."""
    profile: Files | None = None
    """The model's profile: the name of a built-in one, a TOML file, or "none". Omitted: the one
    whose marks the files bear."""
    record: int | None = None
    """In place of `time`, the index of the slice to analyse: 0 is the first, and -1 the last."""
    epoch: Date | None = None
    """The date from which the files count time, if they give only seconds or days."""
    calendar: Calendar | None = None
    """The calendar of `epoch`. Omitted: the profile's, or else the proleptic Gregorian."""
    copies: tuple[str, ...] = ()
    """Dimensions that are not levels, such as tracers or categories. All their slices take the same
    weights, and the first is the one observed."""
    split: Literal["tiles", "subdomains", "domains"] | None = None
    """That files whose names differ only in their last number are parts of one, if that is not
    recognised: tiles of one shape, or subdomains that their coordinates place. Or that a member's
    files are "domains": nests, or the components of a coupled model, each with its own grid."""
    unproject: bool | None = None
    """Whether the x and y of a `grid_mapping` are turned into longitudes and latitudes. Omitted:
    if the radius is `localization.horizontal_km`."""
    auxiliary: tuple[str, ...] = ()
    """Variables that the rules in `[variables]` read, and that are not analysed."""
    vertical_units: str | dict[str, str] | None = None
    """What the arithmetic in `vertical` gives, as in "hPa" or "m, positive down". Omitted: it is
    worked out from the variables' units."""
    standard_names: dict[str, str] = {}
    """By variable, its CF standard name, overriding the file's: `{ u = "eastward_wind" }`."""
    sums: dict[str, Literal["running", "interval"]] = {}
    """By variable that is a sum over time: whether it is a running total, or the sum since the
    time before. Omitted: as its bounds in time say, or else running."""
    top_cell: bool = False
    """Whether an observation between the sea surface and the centre of the top cell takes that
    cell's value. Otherwise it is outside the levels."""

    def for_radius(self, km: float | None) -> Self:
        """A radius in km needs positions on the sphere."""
        return replace(self, unproject=True) if km and self.unproject is None else self

    def __post_init__(self) -> None:
        if not self.variables:
            raise ValueError("`variables` must name at least one variable to analyse")
        if len(set(self.variables)) < len(self.variables):
            raise ValueError("`variables` names a variable twice")


def for_variable(setting: T | dict[str, T] | None, name: str) -> T | None:
    """A setting that is one for all, or by name, or by a pattern such as "*"."""
    if not isinstance(setting, dict):
        return setting
    matches = (value for pattern, value in setting.items() if fnmatchcase(name, pattern))
    return setting.get(name, next(matches, None))
