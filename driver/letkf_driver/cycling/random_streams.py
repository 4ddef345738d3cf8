"""Random streams keyed by seed, purpose, index and time, so the same on any number of ranks."""

import hashlib
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence


def stream(seed: int, purpose: str, index: int, time: float = 0.0) -> np.random.Generator:
    seeds: Any = _Hashed(f"{seed} {purpose} {index} {round(1000 * time)}")
    return np.random.Generator(np.random.PCG64(seeds))


class _Hashed(ISpawnableSeedSequence):
    """Seeds from a text. NumPy's own SeedSequence costs more than the step of a small model."""

    def __init__(self, key: str) -> None:
        self.key, self.spawned = key, 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        size = n_words * np.dtype(dtype).itemsize
        return np.frombuffer(hashlib.shake_128(self.key.encode()).digest(size), dtype)

    def spawn(self, n_children: int) -> list["_Hashed"]:
        first, self.spawned = self.spawned, self.spawned + n_children
        return [_Hashed(f"{self.key}/{child}") for child in range(first, self.spawned)]
