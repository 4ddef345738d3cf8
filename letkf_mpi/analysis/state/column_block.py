"""A block of columns with all members, and what is done to it before and after the solve."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from letkf_mpi.analysis.settings import Rules
from letkf_mpi.analysis.state.transforms import fitted
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.errors import InputError
from letkf_mpi.kernels import arrays


class Ruled(NamedTuple):
    field: Field
    span: slice
    """Its rows in the stack."""
    rules: Rules


def rules_of(stack: Stack, settings: Mapping[str, Rules]) -> list[Ruled]:
    """The config's rules; and where it has none, the limits without which a model cannot start."""
    found = []
    for field, span in stack.spans.items():
        if field.name in settings or field.limits.stated():
            found.append(Ruled(field, span, settings.get(field.name, Rules()).within(field.limits)))
    return found


@dataclass(frozen=True)
class ColumnBlock:
    values: np.ndarray
    """(member, column, row)"""
    ruled: list[Ruled]
    place: Callable[[int, int, int], str]
    """Names an index of `values` in the user's terms."""

    @classmethod
    def of(cls, values: np.ndarray, ruled: list[Ruled], place: Callable[..., str]) -> Self:
        """A copy, unless `values` are contiguous and none is to be transformed."""
        if any(one.rules.kind for one in ruled):
            return cls(np.array(values, float, order="C"), ruled, place)
        return cls(np.ascontiguousarray(values), ruled, place)

    @property
    def flat(self) -> np.ndarray:
        return self.values.reshape(len(self.values), -1)

    def summary(self) -> np.ndarray:
        """The mean, spread, least and greatest of the members, each (column, row)."""
        return arrays.summary(self.flat).reshape(4, *self.values.shape[1:])

    @contextlib.contextmanager
    def masked(self, summary: np.ndarray, tolerate: bool) -> Iterator[None]:
        """A value that some members lack is refused; or, if tolerated, missing in all inside."""
        mean, _, least, greatest = summary
        if not (partly := np.isnan(mean) & (least <= greatest)).any():
            yield
            return
        kept = self.values[:, partly]
        if not tolerate:
            lacking = np.isnan(kept[:, 0])
            raise InputError(
                f"{self.place(lacking.argmax(), *np.argwhere(partly)[0])} is missing, NaN or "
                f"beyond 1e30, as in {lacking.sum()} of the {len(kept)} members. Mend the member, "
                'or set analysis.partly_missing = "skip" to leave such points as they are'
            )
        self.values[:, partly] = np.nan
        yield
        self.values[:, partly] = kept

    @contextlib.contextmanager
    def transformed(self, like: np.ndarray | None = None) -> Iterator[None]:
        """Inside, variables that ask for it are transformed. Untouched values keep their bits.

        A transform by rank is fitted to the members `like`, or else to these.
        """
        originals = []
        for _, span, rule in self.ruled:
            if rule.kind:
                values = self.values[..., span]
                transform = fitted(rule, values if like is None else like[..., span].astype(float))
                if not (admitted := transform.admits(values)).all():
                    member, column, row = index = tuple(np.argwhere(~admitted)[0])
                    place = self.place(member, column, span.start + row)
                    raise InputError(f"{place} {_unfit(rule, values[index])}")
                originals.append((values, transform, values.copy(), z := transform.forward(values)))
                values[:] = z
        yield
        for values, transform, x, z in originals:
            values[:] = np.where(values == z, x, transform.backward(values))

    def check_increment(self, increment: np.ndarray) -> None:
        for field, span, rule in self.ruled:
            if not rule.max_increment:
                continue
            size = np.nan_to_num(np.abs(increment[:, span]))
            if size.max(initial=0) > rule.max_increment:
                column, row = np.unravel_index(size.argmax(), size.shape)
                place = self.place(0, int(column), span.start + int(row))
                raise InputError(
                    f"{place}: the mean changes by {size.max():.4g}, beyond "
                    f"variables.{field.name}.max_increment = {rule.max_increment:g}. "
                    "Check the observations near there"
                )


def _unfit(rule: Rules, value: float) -> str:
    if rule.kind == "log":
        return "is not positive, so it has no logarithm. Give the variable a positive `min`"
    return (
        f"is {value:g}, far outside the bounds of its transform, {rule.bounds[0]:g} to "
        f"{rule.bounds[1]:g}. Give the variable a `min` and a `max` in its own units"
    )


@contextlib.contextmanager
def inflating(members: np.ndarray, factors: np.ndarray) -> Iterator[None]:
    """On leaving, the perturbations of the (member, ..., row) values that have changed are
    multiplied by their row's factor. So nothing grows where nothing is observed."""
    rows = np.flatnonzero(factors != 1)
    if not len(rows):
        yield
        return
    before = members[..., rows]
    yield
    after = members[..., rows].astype(float)
    mean = sum(after) / len(after)
    changed = (after != before).any(axis=0) & np.isfinite(mean)
    members[..., rows] = np.where(changed, mean + factors[rows] * (after - mean), after)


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
