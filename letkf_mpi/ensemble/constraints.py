"""Keeping members within their bounds and constraints.

Whatever changes a member calls `Constraints.apply` afterwards: the analysis, `letkf perturb`,
incremental updating and iteration. Every constraint acts within one column of one member, so the
result does not depend on how columns are shared among ranks.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.ensemble.limits import UNLIMITED, Limits


@dataclass(frozen=True)
class Constraints:
    """The constraints on the fields of a member."""

    limits: Mapping[Field, Limits]

    @classmethod
    def of(cls, layout: Layout, variables: Mapping[str, Limits]) -> Self:
        """Those of a config's `[variables]`, and else those that the model's profile enforces."""
        fields = map(layout.field, (*layout.analysed, *layout.parameters))
        limits = {one: variables.get(one.name, UNLIMITED).within(one.limits) for one in fields}
        return cls({one: own for one, own in limits.items() if own.stated()})

    @property
    def names(self) -> list[str]:
        """Of the fields that `apply` may change or read."""
        return [field.name for field in self.limits]

    def apply(
        self, values: Mapping[str, np.ndarray], before: Callable[[str], np.ndarray] | None = None
    ) -> Counter[str]:
        """Bring `values` within the constraints, in place. Returns how many were moved, by field.

        `values` has all changed fields of a grid, each as (..., level), with NaN for missing.
        `before` gives any field of that grid as it was, in the same shape. With it, a value that
        has not changed is left alone, even beyond a bound: it is the model's own.
        """
        moved = Counter[str]()
        for field, limits in self.limits.items():
            if (own := values.get(field.name)) is not None and limits.stated():
                changed = own != before(field.name) if before else np.broadcast_to(True, own.shape)
                beyond = _clip(own, field, limits, changed)
                if limits.max_sum:
                    beyond |= _cap_sum(own, field, limits.max_sum, changed & ~np.isnan(own))
                moved[field.name] = int(np.count_nonzero(beyond))
        return moved


def _clip(values: np.ndarray, field: Field, limits: Limits, where: np.ndarray) -> np.ndarray:
    """Clip to `min` and `max`; returns which values were beyond them."""
    low = _rounded_inward(limits.min, -np.inf, field.dtype)
    high = _rounded_inward(limits.max, np.inf, field.dtype)
    beyond = ((values < low) | (values > high)) & where
    values[beyond] = np.clip(values[beyond], low, high)
    return beyond


def _cap_sum(values: np.ndarray, field: Field, most: float, changed: np.ndarray) -> np.ndarray:
    """Scale down the copies, or else the levels, whose sum is beyond `most`; returns which."""
    count = field.copies if field.copies > 1 else field.levels
    total = sum(np.nan_to_num(part.astype(float)) for part in np.split(values, count, axis=-1))
    beyond = (total > most) & np.any(np.split(changed, count, axis=-1), axis=0)
    # A little further, so that the sum is still kept after rounding, in any order.
    target = most * (1 - count * float(np.finfo(field.dtype).eps))
    factor = np.tile(np.where(beyond, target / np.maximum(total, most), 1), count)
    values[:] = values * factor
    return factor < 1


def _rounded_inward(bound: float | None, outside: float, dtype: np.dtype) -> float:
    """The bound as the file's type holds it, rounded so that it is still kept."""
    if bound is None:
        return outside
    stored = dtype.type(bound)
    beyond = float(stored) < bound if outside < 0 else float(stored) > bound
    return float(np.nextafter(stored, dtype.type(-outside)) if beyond else stored)
