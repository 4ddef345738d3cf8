"""All members of a rank's columns, and what is done to them before and after the solve."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from letkf_mpi.analysis.settings import Rules
from letkf_mpi.analysis.slab import Slab
from letkf_mpi.errors import InputError
from letkf_mpi.kernels import arrays


@dataclass(frozen=True)
class State:
    values: np.ndarray
    """(member, column, row)"""
    slab: Slab
    place: Callable[[int, int, int], str]
    """Names an index of `values` in the user's terms."""

    @property
    def flat(self) -> np.ndarray:
        return self.values.reshape(len(self.values), -1)

    def moments(self) -> np.ndarray:
        """The mean and the spread, each (column, row)."""
        result = np.empty((2, self.flat.shape[1]))
        arrays.moments(self.flat, result[0], result[1])
        return result.reshape(2, *self.values.shape[1:])

    def check_mask(self, mean: np.ndarray, tolerate: bool) -> None:
        """A value that some members lack is refused; or, if tolerated, left out in all."""
        dry = np.isnan(mean)
        if not dry.any():
            return
        for member in self.values if tolerate else ():
            member[dry] = np.nan
        for member in self.values:
            if len(odd := np.argwhere(dry & ~np.isnan(member))):
                column, row = odd[0]
                lacking = np.flatnonzero(np.isnan(self.values[:, column, row]))
                raise InputError(
                    f"{self.place(lacking[0], column, row)} is missing, NaN or beyond 1e30, as in "
                    f"{len(lacking)} of the {len(self.values)} members. Mend the member, or set "
                    'analysis.partly_missing = "skip" to leave such points as they are'
                )

    def ruled(self, rules: dict[str, Rules]) -> Iterator[tuple[str, slice, Rules]]:
        for field, span in self.slab.spans.items():
            if field.name in rules:
                yield field.name, span, rules[field.name]

    @contextlib.contextmanager
    def transformed(self, rules: dict[str, Rules]) -> Iterator[None]:
        """Inside, variables that ask for it are logarithms. Untouched values keep their bits."""
        originals = []
        for _, span, rule in self.ruled(rules):
            if rule.log:
                values = self.values[..., span]
                floor = -np.inf if rule.min is None else rule.min
                if len(bad := np.argwhere(np.maximum(values, floor) <= 0)):
                    member, column, row = bad[0]
                    raise InputError(
                        f"{self.place(member, column, span.start + row)} is not positive, so it "
                        "has no logarithm. Give the variable a positive `min`"
                    )
                originals.append((values, values.copy(), floor))
                values[:] = np.log(np.maximum(values, floor))
        yield
        for values, original, floor in originals:
            for now, before in zip(values, original):
                untouched = now == np.log(np.maximum(before, floor))
                now[:] = np.where(untouched, before, np.exp(now))

    def clip(self, rules: dict[str, Rules]) -> dict[str, int]:
        """Hold every member within bounds; returns how many values were not."""
        clipped = {}
        for name, span, rule in self.ruled(rules):
            if rule.min is not None or rule.max is not None:
                dtype = next(field.dtype for field in self.slab.fields if field.name == name)
                low, high = _inward(rule.min, -np.inf, dtype), _inward(rule.max, np.inf, dtype)
                clipped[name] = 0
                for values in self.values[..., span]:
                    clipped[name] += int(np.count_nonzero((values < low) | (values > high)))
                    np.clip(values, low, high, out=values)
        return clipped

    def check_increment(self, increment: np.ndarray, rules: dict[str, Rules]) -> None:
        for name, span, rule in self.ruled(rules):
            size = np.nan_to_num(np.abs(increment[:, span]))
            if rule.max_increment and size.max(initial=0) > rule.max_increment:
                column, row = np.unravel_index(size.argmax(), size.shape)
                place = self.place(0, int(column), span.start + int(row))
                raise InputError(
                    f"{place}: the mean changes by {size.max():.4g}, beyond "
                    f"variables.{name}.max_increment = {rule.max_increment:g}. "
                    "Check the observations near there"
                )


def _inward(bound: float | None, outside: float, dtype: np.dtype) -> float:
    """The bound as the file's type holds it, rounded so that it is still kept."""
    if bound is None:
        return outside
    stored = dtype.type(bound)
    beyond = float(stored) < bound if outside < 0 else float(stored) > bound
    return float(np.nextafter(stored, dtype.type(-outside)) if beyond else stored)


def rotation(k: int, rng: np.random.Generator) -> np.ndarray:
    """A uniformly random orthogonal matrix that keeps the mean (Sakov and Oke 2008)."""
    left, _, right = np.linalg.svd(rng.standard_normal((k - 1, k - 1)))
    basis = _perturbation_basis(k)
    return 1 / k + basis.T @ left @ right @ basis


@lru_cache(maxsize=1)
def _perturbation_basis(k: int) -> np.ndarray:
    """k - 1 orthonormal rows that each sum to 0."""
    normal = np.full(k, k**-0.5) - np.eye(k)[0]  # of the mirror between the mean and the first axis
    return (np.eye(k) - 2 * np.outer(normal, normal) / (normal @ normal))[1:]
