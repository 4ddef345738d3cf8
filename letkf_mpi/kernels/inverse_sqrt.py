"""x ** -0.5 as a sum of weight / (x + shift): Hale, Higham and Trefethen (2008), method 3."""

from functools import cache
from typing import Any

import numpy as np

TOLERANCE = {np.float64: 1e-12, np.float32: 3e-7}
TERMS = 48
OCTAVES = 41
"""Rules are tabulated for x up to 2, 4, 8, ... 2 ** OCTAVES."""


def rule(condition: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Shifts and weights that hold to a relative tolerance for 1 <= x <= condition."""
    # The arithmetic-geometric mean gives the elliptic functions; importing SciPy's costs start-up.
    a, b, ratios = 1.0, condition**-0.5, []
    for _ in range(12):
        ratios.append((a - b) / (a + b))
        a, b = (a + b) / 2, (a * b) ** 0.5
    terms = int(np.ceil(np.log(16 * condition) * np.log(8 / tolerance) / (2 * np.pi**2)))
    angle = 2.0 ** len(ratios) * np.pi / 2 * (np.arange((terms + 1) // 2) + 0.5) / terms
    for ratio in reversed(ratios):
        angle = (angle + np.arcsin(ratio * np.sin(angle))) / 2
    sn, cn = np.sin(angle), np.cos(angle)
    shift, weight = (sn / cn) ** 2, np.sqrt(cn**2 + sn**2 / condition) / (a * terms * cn**2)
    # cn loses its digits in the upper half, which mirrors the lower under x -> condition / x.
    lower = slice(terms // 2)
    return (
        np.append(shift, condition / shift[lower]),
        np.append(weight, weight[lower] * condition**0.5 / shift[lower]),
    )


@cache
def table(real: Any = np.float64) -> np.ndarray:
    """(octave, term, shift or weight); a rule's unused terms have weight 0."""
    conditions = 2.0 ** np.arange(1, OCTAVES + 1)
    rules = [np.column_stack(rule(x, TOLERANCE[real])) for x in conditions.tolist()]
    padded = np.zeros((OCTAVES, TERMS, 2), real)
    for row, terms in zip(padded, rules):
        row[: len(terms)] = terms
    return padded
