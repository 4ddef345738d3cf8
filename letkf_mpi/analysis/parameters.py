"""Parameters: values of a member that have no position, such as a drag coefficient.

Each column's weights give an analysis of them. Those analyses are averaged, each weighted by the
variance that it removed.
"""

from dataclasses import dataclass, replace

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.settings import Rules
from letkf_mpi.analysis.state.column_block import ColumnBlock, rules_of
from letkf_mpi.analysis.state.memory import run_length
from letkf_mpi.analysis.update import Update
from letkf_mpi.ensemble.constraints import Constraints
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.ensemble.subdomain import originals
from letkf_mpi.errors import InputError
from letkf_mpi.kernels import arrays
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.round_robin import RoundRobin
from letkf_mpi.parallel.sums import Sums


@dataclass(frozen=True)
class Parameter:
    """Both are (member, value), and alike on every rank."""

    background: np.ndarray
    analysis: np.ndarray


def estimate(update: Update, state: DistributedEnsemble) -> dict[str, Parameter]:
    """Collective: of every parameter in the layout."""
    source, grid = state.source, state.home.grid
    if not state.layout.parameters:
        return {}
    fields = tuple(replace(one, grid=grid) for one in state.layout.parameters.values())
    stack, before = Stack(fields), np.hstack([*read_parameters(update.comm, source).values()])

    def place(member: int, _: int, row: int) -> str:
        field, index = stack.field_at(row)
        return source.locate(int(member), field.name, index, 0)

    if len(lacking := np.argwhere(np.isnan(before[:, None]))):
        raise InputError(f"{place(*lacking[0])} is missing, and a parameter needs a value")
    for one, span in stack.spans.items() if update.comm.rank == 0 else ():
        if not np.ptp(before[:, span], axis=0).any():
            notices.warn(
                "parameter_without_spread",
                "the members are alike in {name}, which therefore is not estimated; see that the "
                "first members differ in it, and that a model gives back the value that it got",
                name=one.name,
            )
    run = ColumnBlock(before[:, None].copy(), rules_of(stack, update.settings.variables), place)
    with run.transformed():
        values = run.values[:, 0]
        values[:] = _relaxed(_averaged(update, state, stack, values), values, stack, update)
        if update.rotation is not None:
            arrays.mix(run.flat, update.rotation)
    for _, span, rules in run.ruled:
        _shift_within(run.values[:, 0, span], *rules.bounds)
    clipped = Constraints.of(state.layout, update.settings.variables).apply(stack.split(run.values))
    run.check_increment(run.summary()[0] - before.mean(axis=0))
    if update.comm.rank == 0:
        update.clipped.update(clipped)
    return {
        one.name: Parameter(before[:, span], run.values[:, 0, span].astype(one.dtype))
        for one, span in stack.spans.items()
    }


def _shift_within(members: np.ndarray, low: float, high: float) -> None:
    """Clipping alone could leave all members on a bound, and so with no spread for ever."""
    members += np.maximum(low - members.min(axis=0), 0) - np.maximum(members.max(axis=0) - high, 0)


def read_parameters(comm: Communicator, source: EnsembleStore) -> dict[str, np.ndarray]:
    """Collective: each as (member, value), on every rank."""
    names, mine = source.layout.parameters, RoundRobin(source.size, comm.size).of(comm.rank)
    with comm.timer("read"):
        ours = {m: {name: source.read(m, name)[:, 0] for name in names} for m in mine}
    found = {member: values for some in comm.allgather(ours) for member, values in some.items()}
    return {name: np.array([found[m][name] for m in range(source.size)], float) for name in names}


def _averaged(
    update: Update, state: DistributedEnsemble, stack: Stack, before: np.ndarray
) -> np.ndarray:
    """The weighted mean of the columns' analyses, as (member, value)."""
    subdomain, (k, count) = state.home, before.shape
    plain = replace(
        update.unrelaxed().inflated(unobserved=False, fade=False), rho=None, lattice=None
    )
    solve, columns = plain.solving(subdomain, *plain.plans(state, [stack])), subdomain.columns
    places = subdomain.first + np.flatnonzero(originals(stack.grid, columns) == columns)
    prior, sums = (
        plain.settings.inflation.multiplicative * Observed.of(before).spread ** 2,
        Sums(1, (k + 1) * count),
    )
    step = run_length(stack, k, plain.settings)
    for start in range(0, len(places), step):
        local = np.repeat(before[:, None], len(some := places[start : start + step]), axis=1)
        solve(local, some, None)
        variance = Observed.of(local.reshape(k, -1)).spread.reshape(-1, count) ** 2
        change = local - before[:, None]
        removed = np.where(change.any(axis=0), np.maximum(prior - variance, 0), 0)
        terms = np.concatenate([removed[None], removed * change]).swapaxes(1, 2)
        sums.add(terms.reshape(-1, len(some)), np.zeros(len(some), np.int64))
    weight, *changes = sums.total(update.comm).reshape(k + 1, count)
    return before + np.array(changes) / np.where(weight > 0, weight, 1)


def _relaxed(after: np.ndarray, before: np.ndarray, stack: Stack, update: Update) -> np.ndarray:
    """No forecast gives a parameter back its spread, so it is relaxed to the background's. It never
    exceeds that, or inflation would widen without end one that the observations say little of."""
    rules = update.settings.variables.get
    kept = np.concatenate(
        [[rules(one.name, Rules()).relaxation] * one.levels for one in stack.fields]
    )
    old, new = Observed.of(np.ascontiguousarray(before)), Observed.of(after)
    spread = kept * old.spread + (1 - kept) * np.minimum(new.spread, old.spread)
    factor = np.divide(spread, new.spread, out=np.ones_like(spread), where=new.spread > 0)
    return np.where((after == before).all(axis=0), before, new.mean + factor * (after - new.mean))
