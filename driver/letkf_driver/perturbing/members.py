"""Members from draws: centred on a state, within its constraints, a block of columns at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from letkf_driver.perturbing.draws import level_sums
from letkf_mpi.analysis.settings import Rules
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.ensemble.subdomain import ColumnExchange, originals
from letkf_mpi.extensions.model_error.noise import Draws, blocks_of

_LEAST_SHARE = 0.1
"""A variable that is analysed as a logarithm stays above this share of the centre."""


@dataclass
class Perturbation:
    """One field of all members: centre + scale (draw - mean draw).

    Where a member would pass a bound, all departures at that point shrink alike. Clipping would
    move the mean, and put ice in the tropics.
    """

    draws: Draws
    rules: Rules
    scale: float = 1.0
    recentre: bool = True
    """Whether the centre is the last state. Otherwise it is the mean draw."""
    shrunk: bool = False
    """Whether a bound has mattered, on this rank."""

    def __call__(self, columns: slice, last: np.ndarray) -> np.ndarray:
        """(member, column, level), given the last state at these columns."""
        draws = self.draws(columns)
        least, greatest = draws.min(axis=0), draws.max(axis=0)
        mean = np.where(least == greatest, least, sum(draws) / len(draws))
        centre = last.astype(float) if self.recentre else mean
        low, high = self.bounds
        if self.rules.kind == "log":
            low = np.maximum(low, _LEAST_SHARE * centre)
        # A centre that lies beyond a bound already is left there.
        with np.errstate(divide="ignore", invalid="ignore"):
            down = np.maximum(centre - low, 0) / (mean - least)
            up = np.maximum(high - centre, 0) / (greatest - mean)
        scale = np.fmin(np.fmin(down, up), self.scale)
        self.shrunk |= bool((scale < 0.999 * self.scale).any())
        return centre + scale * (draws - mean)

    @property
    def bounds(self) -> tuple[float, float]:
        rules, (low, high) = self.rules, self.rules.bounds
        return low if rules.min is None else rules.min, high if rules.max is None else rules.max


def fill(
    members: DistributedEnsemble,
    states: DistributedEnsemble,
    nearest: np.ndarray,
    perturbations: Mapping[str, Perturbation],
    constraints: Constraints,
    progress: Callable[[float], None],
) -> None:
    """Collective: give `members` their values. What is not perturbed is as in the last state.

    `nearest` numbers the state that each member is most like, against which rules are kept.
    """
    kept, last = constraints.on(states), states.member(states.size - 1)
    for done, stack in enumerate(states.analysed):
        subdomain, shape = states.subdomains[stack.grid], states.values[stack].shape[1:]
        values = members.workspace.empty((len(nearest), *shape), stack.dtype)
        members.values[stack] = values

        def before(name: str, columns: slice) -> np.ndarray:
            chosen = nearest if name in perturbations else np.full_like(nearest, -1)
            return states.field(name)[chosen, columns]

        for columns in blocks_of(subdomain):
            block = {}
            for field in stack.fields:
                one, centre = perturbations.get(field.name), last(field.name)[columns]
                own = one(columns, centre) if one else np.repeat([centre], len(nearest), axis=0)
                block[field.name] = own.astype(field.dtype)
            kept.constraints.apply(block, partial(before, columns=columns), kept.at(columns))
            values[:, columns] = np.concatenate([*block.values()], axis=-1)
            members.workspace.release()
            progress((done + columns.stop / shape[0]) / len(states.analysed))
        if stack.grid.originals is not None:
            _tie_ghosts(values, states, stack)


def _tie_ghosts(members: np.ndarray, states: DistributedEnsemble, stack: Stack) -> None:
    """Collective: make ghost cells as the last state has them: equal to their originals, or
    opposite, as a current is across a fold. Others, as round a pole, only share a position."""
    subdomain, state = states.subdomains[stack.grid], states.values[stack][-1]
    sources = originals(stack.grid, subdomain.columns)
    ghosts = np.flatnonzero(sources != subdomain.columns)
    fetch = ColumnExchange(subdomain, sources[ghosts])
    own, theirs = state[ghosts], fetch(state)
    equal, opposite = (np.isclose(own, sign * theirs, rtol=1e-6, atol=0) for sign in (1, -1))
    for values in members:
        original = fetch(values)
        values[ghosts] = np.where(equal, original, np.where(opposite, -original, values[ghosts]))


def spread_of(members: DistributedEnsemble, name: str) -> float:
    """Collective: the root mean square of a field's spread."""
    variance = members.spread(name) ** 2
    count, total = level_sums(members.comm, variance).sum(axis=1)
    return float(np.sqrt(total / max(count, 1)))
