"""The settings that say where an ensemble is, and what its files leave unsaid."""

from fnmatch import fnmatchcase
from typing import TypeVar

from letkf_mpi.settings import Count, Files, NonNegative, Settings
from letkf_mpi.times import Date

T = TypeVar("T")


class EnsembleFiles(Settings, frozen=True):
    """The background ensemble."""

    files: Files
    """A glob, taken in natural order, or a list; or one file with a member dimension."""
    variables: tuple[str, ...]
    """Those to analyse. Everything else in the files is carried over unchanged."""
    time: Date | None = None
    """The slice to analyse; needed only if the files hold several."""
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
    """On an x/y grid, the lengths after which x and y repeat; 0 for an axis that does not.
    Omitted: the `modulo` attributes of the coordinates."""
    vertical: str | dict[str, str] | None = None
    """The variable that holds the levels, or a sum such as "P + PB": one, or one by variable."""
    mask: str | dict[str, str] | None = None
    """The variable that is 0 on land: one, or one by variable; "" for none."""
    missing: tuple[float, ...] = ()
    """Stored values that stand for none in the fields, though the files do not declare them."""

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
