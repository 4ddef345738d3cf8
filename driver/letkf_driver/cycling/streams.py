"""Random numbers that depend on what they are for, and not on the rank or on what came before."""

import numpy as np

_PURPOSES = ("member", "truth", "free", "first member", "first truth", "stations", "noise")
"""Results depend on the positions in this list: only ever append."""


def stream(seed: int, purpose: str, index: int, time: float = 0.0) -> np.random.Generator:
    moment = divmod(round(1000 * time) % 2**64, 2**32)
    key = np.array([*divmod(seed, 2**32), _PURPOSES.index(purpose), index, *moment], np.uint32)
    return np.random.Generator(np.random.PCG64(key))
