"""Which options go together.

An option needs some features of the analysis, and may take others away. So does the method, which
takes away whatever its solver does not provide. Two options are refused together if one needs what
the other takes away. The manual's table of combinations is made from the same declarations.
"""

from collections.abc import Callable, Iterable, Iterator, Set
from dataclasses import dataclass
from enum import Enum
from typing import Any

from letkf_mpi.errors import InputError


class Feature(Enum):
    """Something that an option may need. Its value completes the sentence "It needs ..."."""

    WEIGHTS = "a matrix of weights on the members at each point"
    LOCAL_COVARIANCE = "the analysis covariance of a local solve"
    ENSEMBLE_GAIN = "an analysis whose gain comes from the members alone"
    INFLATION_FIELD = "a solve that takes another inflation at each point"
    AUGMENTATION = "a solve that takes more members than the ensemble's"
    VERTICAL_TAPER = "vertical localization by the distance to each observation"
    SELECTION = "a solve that chooses its observations at each point"

    FILTER = "a local ensemble filter"
    COMPARISON = "a comparison method"
    OPERATOR = "an H that can be applied again, to other states than the members"
    MODEL_UNITS = "every variable to be analysed in the model's own units"
    FIELDS_ONLY = "every analysed value to lie on the grid"
    EARLIER_COVARIANCE = "a covariance with the state at an earlier time"
    GRID_SOLVES = "solves at the points of the grid itself"
    ONE_VERTICAL = "one vertical radius for all levels"
    ONE_INFLATION = "the same inflation for every variable"
    ONE_ANALYSIS = "a single analysis in each cycle"
    PLAIN_FORECAST = "members that are forecast as the control is, with no correction"


OF_SOLVERS = frozenset(
    {
        Feature.WEIGHTS,
        Feature.LOCAL_COVARIANCE,
        Feature.ENSEMBLE_GAIN,
        Feature.INFLATION_FIELD,
        Feature.AUGMENTATION,
        Feature.VERTICAL_TAPER,
        Feature.SELECTION,
    }
)
"""The features that a solver may provide. The LETKF has them all."""
OF_METHODS = OF_SOLVERS | {Feature.COMPARISON}
"""Those that the choice of a solver can remove."""


@dataclass(frozen=True)
class Option:
    """A setting, or a kind of input, that does not go with everything else."""

    name: str
    """As the user writes it."""
    in_use: Callable[[Any], object] = lambda settings: True
    """Whether some settings turn it on."""
    needs: Set[Feature] = frozenset()
    removes: Set[Feature] = frozenset()
    remedy: str = ""


SUPPLIED_H = Option(
    "observations that bring their own `hx`",
    removes={Feature.OPERATOR},
    remedy="or set `precomputed = false` for them",
)
PARAMETER = Option("an estimated parameter", removes={Feature.FIELDS_ONLY})
MODEL_SPACE_LOCALIZATION = Option(
    'localization.vertical in model space, as with "getkf"', needs={Feature.OPERATOR}
)
SINGLE_ANALYSIS = Option("a single analysis, outside `letkf cycle`", needs={Feature.FILTER})
COMPARISON_METHOD = Option("a comparison method", removes={Feature.FILTER})


def of_solver(method: str, provides: Set[Feature]) -> Option:
    """The option that stands for a solver."""
    removes = OF_METHODS.difference(provides)
    remedy = 'or use "letkf"' * (provides != OF_SOLVERS)
    return Option(f'analysis.method = "{method}"', removes=removes, remedy=remedy)


def conflicts(options: Iterable[Option]) -> Iterator[tuple[Option, Feature, Option]]:
    """Each option that needs a feature, with that feature and an option that removes it."""
    options = list(options)
    for one in options:
        for feature in (feature for feature in Feature if feature in one.needs):
            yield from ((one, feature, other) for other in options if feature in other.removes)


def check(options: Iterable[Option]) -> None:
    """Refuse the first pair of these options that do not go together."""
    for one, feature, other in conflicts(options):
        remedy = ", ".join(filter(None, ["Remove one of them", other.remedy, one.remedy]))
        raise InputError(
            f"{one.name} does not go with {other.name}: it needs {feature.value}. {remedy}"
        )
