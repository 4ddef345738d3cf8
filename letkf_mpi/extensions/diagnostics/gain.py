"""The gain, in terms of the analysis's perturbations as they were written.

The gain is Xa Ya' R^-1 / (k - 1) only for the perturbations of the solve, Xa = T Xb. The forecasts
start from D Q G Xb, where G = (1 - rtpp) T + rtpp I, Q is the rotation, and D is the factor by
which RTPS widened each point. So a forecast's perturbations are divided by D, and Ya is replaced by

    Q G'^-1 T' Ya
"""

from dataclasses import dataclass, field, replace

import msgspec
import numpy as np

from letkf_mpi.analysis.at_sites import analyze_at_sites
from letkf_mpi.analysis.observe import collect
from letkf_mpi.analysis.task import Result
from letkf_mpi.analysis.update import Update
from letkf_mpi.ensemble import ALL, Source
from letkf_mpi.extensions.fields import moments
from letkf_mpi.parallel.transpose import Share

HELD_BYTES = 64e6
"""Roughly the most of the matrices T that a rank holds at a time."""


def perturbations(result: Result, used: np.ndarray) -> np.ndarray:
    """Collective: what stands for Ya, as (member, used row of this rank's block)."""
    inflation, prior, rotation = (
        result.update.settings.inflation,
        result.prior,
        result.update.rotation,
    )
    if not (inflation.rtps or inflation.rtpp):
        after = result.posterior
        return (after.members - after.mean[after.rows])[:, used[after.rows]]
    plain = replace(_with(result.update, rtps=0, rtpp=0, posterior=1), rotation=None)
    ya = _solved(plain, result, prior.members, used)
    if inflation.rtpp:
        identity = np.eye(k := len(ya))
        chunk = np.arange(len(used)) // max(1, int(HELD_BYTES / (24 * k * k)))
        for n in range(1 + max(plain.team.gather(int(chunk.max(initial=0))))):
            units = (np.tile(unit[:, None], prior.members.shape[1]) for unit in identity)
            columns = [_solved(plain, result, unit, used & (chunk == n)) for unit in units]
            transposed = np.moveaxis(columns, 2, 0).copy()
            ours = (chunk == n)[prior.rows][used[prior.rows]]
            relaxed = (1 - inflation.rtpp) * transposed + inflation.rtpp * identity
            wanted = (transposed * ya.T[ours, None]).sum(axis=2, keepdims=True)
            ya[:, ours] = np.linalg.solve(relaxed, wanted)[..., 0].T
    if rotation is not None:
        ya = sum(map(np.outer, rotation.T, ya), np.zeros_like(ya))  # in one order, on any ranks
    return inflation.posterior * ya


def widening(result: Result) -> dict[str, np.ndarray]:
    """Collective: D for each analysed variable, as (level, column), on the first rank."""
    update, background = result.update, result.background
    if not update.settings.inflation.rtps:
        return {}
    assert background
    narrow = _Spread(background)
    _with(update, rtps=0).apply(background, _Nowhere(background), {"spread": narrow})
    wide = {name: moments(update.team, result.analysis, name)[1] for name in update.layout.analysed}
    return {
        name: np.divide(wide[name], spread, out=np.ones_like(spread), where=spread * wide[name] > 0)
        for name, spread in narrow.fields.items()
    }


def _with(update: Update, **inflation: float) -> Update:
    changed = msgspec.structs.replace(update.settings.inflation, **inflation)
    return replace(update, settings=msgspec.structs.replace(update.settings, inflation=changed))


def _solved(update: Update, result: Result, members: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """T times the perturbations of `members`, at the chosen rows of this rank's block."""
    team, table, prior = update.team, result.table, replace(result.prior, members=members)
    solved = analyze_at_sites(update, table, result.sites["z"], prior, chosen)

    def row(member: int) -> np.ndarray:
        values = np.zeros(len(table))
        values[chosen] = solved.get(member, 0.0)
        return values

    after = collect(team, Share(len(members), team.size), len(table), row)
    return (after.members - after.mean[after.rows])[:, chosen[after.rows]]


@dataclass
class _Spread:
    """A `Product`."""

    like: Source
    fields: dict[str, np.ndarray] = field(default_factory=dict)

    def write(self, name: str, values: np.ndarray, rows: slice = ALL) -> None:
        grid = self.like.layout.fields[name].grid
        whole = self.fields.setdefault(name, np.empty((len(values), grid.x.size)))
        whole[:, grid.columns(rows)] = values


@dataclass
class _Nowhere:
    """A `Sink` that keeps nothing."""

    background: Source
    one_writer: bool = False

    def write(self, member: int, name: str, values: np.ndarray, rows: slice = ALL) -> None:
        pass

    def close(self) -> Source:
        return self.background
