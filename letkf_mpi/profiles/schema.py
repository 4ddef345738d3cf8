"""The form of a model's profile. docs/profiles.md describes it for those who write one."""

import re
from collections.abc import Callable, Collection, Iterable
from fnmatch import translate
from functools import cache, lru_cache
from typing import Literal

from msgspec.structs import replace

from letkf_mpi.cf.expression import Expression
from letkf_mpi.cf.time import Date
from letkf_mpi.ensemble.limits import Limits
from letkf_mpi.ensemble.settings import Calendar
from letkf_mpi.settings import Natural, Settings


class Signature(Settings, frozen=True):
    """A sign by which a file is known. All that it gives must hold."""

    dimensions: str = ""
    """Names, of which one must be there; "a+b" is both a and b."""
    variables: str = ""
    attributes: dict[str, str] = {}
    """By global attribute, or "variable:attribute", a regular expression to be found in it."""
    values: dict[str, float] = {}
    """By variable, the one number that it holds."""

    def __post_init__(self) -> None:
        for pattern in self.attributes.values():
            try:
                re.compile(pattern)
            except re.error as error:
                raise ValueError(f"{pattern!r} is not a regular expression ({error})") from None

    def holds(
        self, dimensions: Collection[str], variables: Collection[str], text: Callable[[str], str]
    ) -> bool:
        return (
            (not self.dimensions or among(self.dimensions, dimensions))
            and (not self.variables or among(self.variables, variables))
            and all(re.search(wanted, text(name)) for name, wanted in self.attributes.items())
            and all(text(f"{name}:") == f"{value:g}" for name, value in self.values.items())
        )


class VariableProfile(Limits, frozen=True):
    """What is known of a variable. Where several sources are listed, the first found is used."""

    standard_name: str | None = None
    units: str | None = None
    """These two supply what the file omits."""
    attributes: dict[str, str] | None = None
    """Like those two, any others that the file should have given it."""
    overrule: bool | None = None
    """Whether they hold even where the file says otherwise."""
    dimensions: tuple[str, ...] | None = None
    """Names for its dimensions, in a plain HDF5 file, which has none."""
    halo: tuple[Natural, ...] | None = None
    """With `dimensions`: for each, the cells at either end that are not part of the grid."""
    positions: tuple[str, ...] | None = None
    """Its longitude and latitude, as "lon lat"."""
    staggered_from: tuple[str, ...] | None = None
    """Failing those, the positions of centres or corners, or a supergrid, that it lies between."""
    between: tuple[str, ...] | None = None
    """The dimensions along which it lies half a step on from the centres."""
    triangles: str | None = None
    """On a mesh, a table of the three points of each triangle, counted from 1; or of the points
    round each polygon, as (corner, polygon)."""
    weights: str | None = None
    """The share of each point in its cell, where several have one position."""
    levels: tuple[str, ...] | None = None
    """As `ensemble.vertical`."""
    level_units: str | None = None
    """As `ensemble.vertical_units`."""
    interfaces: str | None = None
    """The parametric coordinate of its layers' interfaces, by which a depth mean is weighted."""
    masks: tuple[str, ...] | None = None
    """Its own land mask, then those of the centres. A face is dry if either of its cells is."""
    floor: str | None = None
    """The thickness of layers, from the top, that vanish where they are under the sea floor."""
    enforced: bool | None = None
    """Whether its bounds hold by themselves. Otherwise `letkf init` writes them out."""
    needs: tuple[str, ...] | None = None
    """The variables without which its increment is lost, or leaves the state at odds."""
    signed: bool | None = None
    """Whether it is a departure from some base, and may take either sign, whatever it has now."""
    diagnostic: bool | None = None
    """Whether the model works it out anew, so that it is analysed only to be observed, and `letkf
    check --restart` does not expect its increment to be kept."""
    noise: tuple[str, ...] | None = None
    """Expressions, as for `follows`, from which `letkf perturb` takes its noise."""
    left: str | None = None
    """Why it need not be analysed or perturbed. Without a reason it may be part of the state."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for text in self.noise or ():
            Limits(follows=text)


class Copies(Settings, frozen=True):
    """A dimension other than the levels, whose slices all take the same weights."""

    current: str | int = 0
    """The slice that is observed: its index, the variable that holds that, or "sum"."""
    first: int = 0
    """The index of the first slice, as `current` counts."""


class Seam(Settings, frozen=True):
    """An axis whose ends may be joined."""

    dimension: str
    """That of the cells' centres."""
    ghosts: Natural = 0
    """How many of those cells repeat others."""
    through: str = ""
    """A velocity across the last face. If it is given, the ends are joined only if it flows."""


class SummedQuantity(Settings, frozen=True):
    """A quantity that the model holds as a sum of variables, or less a constant."""

    standard_name: str
    of: str
    offset: float = 0.0


class LateralBoundary(Settings, frozen=True):
    """A regional model's boundary file. Each record holds fields near the four sides, as (distance
    from the edge, [level], along the edge), and their change per second. The state's variables are
    ([level], y, x), or have only levels."""

    file: str
    """Its name in the model's run folder."""
    start: tuple[str, ...]
    """The variables that hold the time at which each record starts."""
    end: str
    """The one that holds the time at which it ends."""
    value: str
    """The name of a variable, from {field} and {side}."""
    tendency: str
    """Likewise, of its change per second."""
    sides: tuple[str, str, str, str]
    """The words for west, east, south and north."""
    fields: dict[str, tuple[str, ...]]
    """By names or patterns, expressions of the state, of which the first possible is used. Its
    first variable gives the positions, and `field` is the one with the field's own name."""
    terms: dict[str, tuple[str, ...]] = {}
    """Likewise, for words that those expressions share."""
    attributes: tuple[str, ...] = ()
    """Global attributes on which the file and the state must agree."""

    def __post_init__(self) -> None:
        if not self.start or "{field}" not in self.value:
            raise ValueError("`start` must name a variable, and `value` must hold {field}")
        later = set(self.terms)
        for term, texts in [*self.terms.items(), *(("", t) for t in self.fields.values())]:
            for names in (Expression(text, ()).names for text in texts):
                if later.intersection(names):
                    raise ValueError(f"the term {term} may use only the terms before it")
                if not (term or (names and names[0] not in self.terms)):
                    raise ValueError("each expression of `fields` must start with a variable")
            later.discard(term)


class ModelProfile(Settings, frozen=True, eq=False):
    """What a model's files leave unsaid."""

    model: str = ""
    """The model's name, as messages give it."""
    checked_against: str = ""
    """The version, or the date, of the model's source against which the profile was read."""
    marks: tuple[Signature, ...] = ()
    """Any one of them shows that a file is this model's."""
    state: tuple[str, ...] = ()
    """The variables, or patterns, that `letkf init` analyses."""
    advice: str = ""
    """What `letkf init` says of starting the model from an analysis."""
    beside_increment: tuple[str, ...] = ()
    """The variables that the model wants whole in the file from which it reads an increment."""
    boundary: LateralBoundary | None = None
    """Of a regional model, for `letkf boundary`, `perturb --boundary` and `model.boundary`."""
    assumes: str = ""
    """A warning of what the files cannot tell, which a case with a `name` settles."""
    name: str = ""
    """Of a case. `ensemble.profile = "nemo:teos10"` chooses it, whatever its marks."""
    grid: tuple[str, ...] = ()
    """Patterns for the names of its grid files, which `letkf init` looks for near the members."""
    land: bool | None = None
    """False for an atmosphere, in which values that all members share are no sign of land."""
    masked: bool = False
    """Whether land holds ordinary numbers, so that it is worth a warning if no mask is found."""
    record: Literal["latest"] | None = None
    """The record that the model restarts from, if a file holds several."""
    epoch: str = ""
    """The date from which it counts time, if its files do not say."""
    step: str = ""
    """The variable that holds the number of the model's step."""
    calendar: Calendar | None = None
    """That of `epoch`."""
    steps: dict[str, tuple[Literal["x", "y"], float]] = {}
    """For a run with no positions: by dimension, its axis and its first point, in grid steps."""
    seams: dict[Literal["x", "y"], Seam] = {}
    copies: dict[str, Copies] = {}
    """By dimension."""
    subdomains: dict[str, str] = {}
    """In one processor's file: by dimension, the global attribute that gives its first index,
    from 1, and perhaps that of its whole length; "" to go by the values of its coordinate."""
    subdomain_halos: dict[str, tuple[str, str]] = {}
    """Likewise those that count the cells, at its start and at its end, that are a neighbour's.
    A cell is read from the file that owns it, and its analysis goes to the halos too."""
    subdomain_count: str = ""
    """The global attribute that says how many such files make a member."""
    quantities: tuple[SummedQuantity, ...] = ()
    variables: dict[str, VariableProfile] = {}
    """By names or patterns, with spaces between."""
    dimensions: dict[str, VariableProfile] = {}
    """For the variables that have these dimensions, written as in a `Signature`."""
    cases: tuple["ModelProfile", ...] = ()
    """More of the same, each for the files that bear its `marks`. A case overrules the rest."""

    def __post_init__(self) -> None:
        if self.epoch:
            Date.parse(self.epoch)

    @lru_cache(maxsize=256)  # noqa: B019  # as for each member's files again
    def with_case(self, case: "ModelProfile") -> "ModelProfile":
        changes = {}
        for key in self.__struct_fields__:
            own, new = getattr(self, key), getattr(case, key)
            if new and isinstance(own, dict):
                changes[key] = new | {
                    name: _merged([new[name], entry]) if name in new else entry
                    for name, entry in own.items()
                    if name not in new or isinstance(entry, VariableProfile)
                }
            elif (new or (key == "land" and new is not None)) and key not in ("marks", "cases"):
                changes[key] = new + own if key == "quantities" else new
        return replace(self, **changes | ({"assumes": ""} if case.name else {}))

    def of_variable(self, names: Collection[str], dimensions: Collection[str]) -> VariableProfile:
        """Those of a variable. Each comes from the first entry that has it, by name first."""
        return self._of_variable(tuple(names), tuple(dimensions))

    @lru_cache(maxsize=4096)  # noqa: B019
    def _of_variable(self, names: tuple[str, ...], dimensions: tuple[str, ...]) -> VariableProfile:
        named = [h for key, h in self.variables.items() if matches(key.split(), names)]
        return _merged(named + [h for key, h in self.dimensions.items() if among(key, dimensions)])


def _merged(entries: list[VariableProfile]) -> VariableProfile:
    keys = VariableProfile.__struct_fields__
    return VariableProfile(
        **{
            key: value
            for h in entries[::-1]
            for key in keys
            if (value := getattr(h, key)) is not None
        }
    )


def matches(patterns: Iterable[str], names: Collection[str]) -> bool:
    return any(map(_any_of(*patterns).match, names))


@cache  # each variable of each file that is opened meets every entry of its profile
def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(map(translate, patterns)) or "(?!)")


def among(wanted: str, names: Collection[str]) -> bool:
    return any(all(name in names for name in each.split("+")) for each in wanted.split())


UNKNOWN = ModelProfile()
