"""3D-Var with (1 - a) P + a B, where P follows the flow."""

from dataclasses import replace

import numpy as np

from letkf_mpi.baselines.eakf import eakf
from letkf_mpi.baselines.problem import Estimate, Problem, split
from letkf_mpi.baselines.var3d import with_covariance


def with_ensemble(problem: Problem) -> Estimate:
    """P is an ensemble's (Hamill and Snyder 2000). The EAKF updates its perturbations."""
    _, X = split(problem.joint()[: problem.size])
    centre = _hybrid(problem, X / (X.shape[1] - 1) ** 0.5)
    return replace(centre, members=centre.members + split(eakf(problem).members)[1])


def with_bred_vectors(problem: Problem) -> Estimate:
    """P is that of bred vectors (Toth and Kalnay 1997; Corazza et al. 2002), as large as B."""
    modes, count = problem.static.modes, problem.settings.rank
    units = np.linalg.norm(modes, axis=1)[:, None]

    def rescaled(vectors: np.ndarray) -> np.ndarray:
        size = np.sqrt(np.mean((vectors / np.where(units, units, 1)) ** 2, axis=0))
        return problem.settings.scale**0.5 * vectors / size

    bred = problem.memory.get("bred")
    if bred is None:
        bred = rescaled(modes @ problem.rng.standard_normal((modes.shape[1], count)))
    perturbed = [
        problem.model.step(x, problem.start, problem.time) for x in (problem.previous + bred).T
    ]
    problem.memory["bred"] = bred = rescaled(np.transpose(perturbed) - problem.background)
    return _hybrid(problem, bred / count**0.5)


def _hybrid(problem: Problem, root: np.ndarray) -> Estimate:
    a, static = problem.settings.static_weight, problem.static
    return with_covariance(problem, static.taper * ((1 - a) * root @ root.T) + a * static.B)
