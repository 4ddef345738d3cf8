"""The settings of a set of observation files."""

import math
from typing import Literal

from letkf_mpi.cf.levels import LevelKind
from letkf_mpi.cf.time import Duration
from letkf_mpi.observations.error_correlation import ErrorCorrelation
from letkf_mpi.observations.operator_spec import OperatorSpec
from letkf_mpi.settings import Files, Fraction, Natural, NonNegative, Positive, Settings

Role = Literal[
    "variable", "lon", "lat", "x", "y", "level", "pressure", "height", "depth", "top", "bottom",
    "value", "error", "units", "time", "use", "type", "station", "flag", "elevation", "direction",
    "mean_topography", "time_offset", "period", "azimuth", "beam_elevation",
]  # fmt: skip
"""What a column may mean."""

USUAL_FILLS = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, -888888.0)


class ErrorProfile(Settings, frozen=True):
    """An error that varies with the level: interpolated, and constant beyond the ends."""

    values: tuple[Positive, ...]
    """The error at each level."""
    pressure_hpa: tuple[Positive, ...] = ()
    """The levels, between which the error is linear in ln(p)."""
    height_m: tuple[float, ...] = ()
    """The levels as heights above the sea, in place of `pressure_hpa`."""
    depth_m: tuple[float, ...] = ()
    """The levels as depths, in place of `pressure_hpa`."""

    def __post_init__(self) -> None:
        given = [one for one in (self.pressure_hpa, self.height_m, self.depth_m) if one]
        if len(given) != 1:
            raise ValueError("give one of `pressure_hpa`, `height_m` and `depth_m`")
        if not len(set(filter(math.isfinite, given[0]))) == len(given[0]) == len(self.values):
            raise ValueError("give one level for each of `values`, all finite and different")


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
    error: Positive | dict[str, Positive | ErrorProfile] | None = None
    """The error of rows that give none, in the units of their values: one, or one by variable or
    by "type:variable". Each of those may be a profile."""
    units: str | dict[str, str] | None = None
    """The units of the values, overriding the file's: one, or one by variable."""
    level_units: str | None = None
    """The units of the levels, overriding the file's."""
    time_format: str | None = None
    """For times that do not explain themselves: "%d/%m/%Y %H:%M", or "hours since 2000-01-01"."""
    missing: tuple[float | str, ...] = USUAL_FILLS
    """Numbers or text that stand for none, in any column. So does a size of 1e20 or more."""
    good_flags: tuple[int | str, ...] | None = None
    """Reject rows whose quality flag is not one of these. Omitted: flags are not looked at."""
    use: Literal["assimilate", "monitor"] = "assimilate"
    """Whether to assimilate the rows that have no `use` of their own, or only to monitor them."""
    precomputed: bool = True
    """Whether to use H of the members where the file supplies it."""
    operators: dict[str, OperatorSpec] = {}
    """By name, observed quantities that are not simply the value of a model variable."""
    error_is: Literal["deviation", "variance"] | None = None
    """What the error column and `error` hold. Omitted: standard deviations, unless the column's
    name, description or units say that it holds variances."""
    select: dict[str, tuple[float | str, ...] | float | str] = {}
    """The rows to keep, by any column, as in `{ ObsType = [120, 130], station = "72*" }`."""
    time_zone: str | None = None
    """Of times that state none, overriding the heading's: "UTC+9", or "America/Chicago"."""
    elevation_limit: Positive = 300.0
    """Reject a report of surface pressure or temperature whose `elevation` is more than this many
    metres from the model's ground."""
    mean_topography: str | None = None
    """For sea level anomalies: the model's variable that holds its mean sea level."""
    exclude_stations: tuple[str | int, ...] = ()
    """Stations to reject: names, patterns such as "72*", or numbers."""
    monitor_stations: tuple[str | int, ...] = ()
    """Likewise, stations to compare with the analysis but not to assimilate."""
    withhold: Fraction = 0.0
    """The fraction of the stations to monitor, chosen at random but the same in every cycle."""
    withhold_seed: Natural = 0
    """Another seed chooses other stations."""
    radar_box_km: NonNegative = 3.0
    """For a radar's volume: the side of the boxes in which its gates are averaged; 0 for none."""
    standard_names: str | dict[str, str] | None = None
    """The CF standard name of the values, overriding the file's: one, or one by variable."""
    level_kind: LevelKind | None = None
    """What the levels are, overriding the file. A "height" is above sea level, and a "number"
    counts the model's levels from 1, in the order of its files."""
    period: Duration | None = None
    """For means or sums over time, in rows that give none: how long, ending at the row's time."""
    header: tuple[str, ...] = ()
    """For a text table that has no header line: the names of its columns, in order."""
    error_correlation: ErrorCorrelation | None = None
    """The correlation of errors along a track or a profile, or in a swath. Omitted: none."""

    @property
    def own_fills(self) -> tuple[float | str, ...]:
        """`missing`, if it was given: the usual fills are ordinary numbers in a packed variable."""
        return () if self.missing == USUAL_FILLS else self.missing

    @property
    def is_named_by_time(self) -> bool:
        return self.file.named_by_time
