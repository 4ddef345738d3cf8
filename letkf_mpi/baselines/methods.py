"""The methods by name, with what each needs and the settings that it reads."""

from collections.abc import Callable
from typing import NamedTuple

from letkf_mpi.baselines import bucy, enkf, hybrid, kalman
from letkf_mpi.baselines.eakf import eakf
from letkf_mpi.baselines.etkf import etkf
from letkf_mpi.baselines.oi import optimal_interpolation
from letkf_mpi.baselines.problem import Estimate, Problem
from letkf_mpi.baselines.rrsqrt import rrsqrt
from letkf_mpi.baselines.seek import seek
from letkf_mpi.baselines.seik import seik
from letkf_mpi.baselines.var3d import var3d
from letkf_mpi.baselines.var4d import var4d


class Method(NamedTuple):
    analyze: Callable[[Problem], Estimate]
    settings: tuple[str, ...] = ()
    """Of [baseline]."""
    ensemble: bool = False
    """If not, it cycles one state."""
    local: bool = False
    """Whether it tapers covariances."""
    derivatives: bool = False
    """Whether it needs the model's tangent or adjoint."""


_CLIMATE = ("scale", "samples", "runs")
_STATIC = (*_CLIMATE, "nmc_cycles")
_KALMAN = (*_CLIMATE, "model_error", "impact_lead")
_GAIN = (*_STATIC, "impact_lead")

METHODS = {
    "enkf": Method(enkf.enkf, ensemble=True, local=True),
    "enkf-leave-one-out": Method(enkf.leave_one_out, ensemble=True, local=True),
    "eakf": Method(eakf, ensemble=True, local=True),
    "etkf": Method(etkf, ("impact_lead",), ensemble=True),
    "seik": Method(seik, ("impact_lead",), ensemble=True),
    "bgr09": Method(bucy.bgr09, ("steps",), ensemble=True, local=True),
    "bgr09-transform": Method(bucy.bgr09_transform, ("steps",), ensemble=True),
    "br10": Method(bucy.br10, ("steps",), ensemble=True, local=True),
    "br10-transform": Method(bucy.br10_transform, ("steps",), ensemble=True),
    "kf": Method(kalman.kalman_filter, _KALMAN, derivatives=True),
    "ekf": Method(kalman.extended, _KALMAN, derivatives=True),
    "ks": Method(kalman.smoother, (*_KALMAN, "lag"), derivatives=True),
    "rrsqrt": Method(rrsqrt, (*_KALMAN, "rank"), derivatives=True),
    "seek": Method(seek, (*_KALMAN, "rank"), derivatives=True),
    "oi": Method(optimal_interpolation, _GAIN, local=True),
    "3dvar": Method(var3d, _GAIN, local=True),
    "3dvar-ensemble": Method(
        hybrid.with_ensemble, (*_GAIN, "static_weight"), ensemble=True, local=True
    ),
    "3dvar-bred": Method(hybrid.with_bred_vectors, (*_GAIN, "static_weight", "rank"), local=True),
    "4dvar": Method(var4d, (*_STATIC, "outer_loops"), local=True, derivatives=True),
}
