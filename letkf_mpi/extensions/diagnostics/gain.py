"""The gain, in terms of the analysis's perturbations as they were written.

The gain is Xa Ya' R^-1 / (k - 1) only for the perturbations of the solve, Xa = T Xb. The forecasts
start from D Q G Xb, where G = (1 - rtpp) T + rtpp I, Q is the rotation, and D is the factor by
which RTPS widened each point, or fading narrowed it. So a forecast's perturbations are divided by
D, and Ya is replaced by

    Q G'^-1 T' Ya

Ya is T Yb, from a solve at each observation. H of the analysis is something else wherever H, a
transform or a bound is not linear, and R^-1 d magnifies the difference.
"""

from collections.abc import Iterator

import numpy as np

from letkf_mpi.analysis.at_observations import analyze_at_sites
from letkf_mpi.analysis.observe import Observed
from letkf_mpi.analysis.task import Result

HELD_BYTES = 64e6
"""Roughly the most of the matrices T that a rank holds at a time."""


def perturbations(result: Result, used: np.ndarray) -> np.ndarray:
    """Collective: what stands for Ya, as (member, used row of this rank's slice)."""
    inflation, rotation = result.update.settings.inflation, result.update.rotation
    ya = _solved(result, result.prior.members, used)
    if inflation.rtpp:
        identity = np.eye(k := len(ya))
        chunk = np.arange(len(used)) // max(1, int(HELD_BYTES / (24 * k * k)))
        for n in range(1 + max(result.comm.allgather(int(chunk.max(initial=0))))):
            units = (np.broadcast_to(unit[:, None], (k, len(used))) for unit in identity)
            columns = [_solved(result, unit, used & (chunk == n)) for unit in units]
            transposed, ours = np.moveaxis(np.array(columns), 2, 0).copy(), (chunk == n)[used]
            relaxed = (1 - inflation.rtpp) * transposed + inflation.rtpp * identity
            wanted = (transposed * ya.T[ours, None]).sum(axis=2, keepdims=True)
            ya[:, ours] = np.linalg.solve(relaxed, wanted)[..., 0].T
    if rotation is not None:
        ya = sum(map(np.outer, rotation.T, ya), np.zeros_like(ya))  # in one order, on any ranks
    return inflation.posterior * ya


def widening(result: Result) -> Iterator[tuple[str, np.ndarray]]:
    """Collective: each analysed variable's name and its D, as (level, column) on the first rank."""
    inflation = result.update.settings.inflation
    if not (inflation.rtps or (inflation.fade and inflation.multiplicative != 1)):
        return
    state = result.load_background()
    result.update.inflated(rtps=0, fade=False)(state)
    for stack in state.analysed:
        for name in (field.name for field in stack.fields):
            narrow = state.spread(name).astype(stack.dtype)  # as `spread.nc` would hold it
            wide = state.beside(result.analysis, [name]).spread(name)
            factor = np.divide(wide, narrow, out=np.ones_like(wide), where=narrow * wide > 0)
            yield name, state.gather(name, factor)


def _solved(result: Result, members: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """T times the perturbations of `members`, at the chosen rows of this rank's slice."""
    plain = result.update.unrelaxed().inflated(fade=False)
    solved = analyze_at_sites(plain, result.home, result.table, result.sites, members, chosen)
    return solved - Observed.of(solved).mean
