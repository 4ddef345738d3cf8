"""Numba, for the models' inner loops."""

from collections.abc import Callable

import numba


def compiled(function: Callable) -> Callable:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    try:
        return numba.njit(cache=True)(function)
    except RuntimeError:
        return numba.njit(function)
