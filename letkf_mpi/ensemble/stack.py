"""Fields that share a grid, packed as (column, row): the rows are the levels of each in turn."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate

import numpy as np

from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.grid.base import Grid


@dataclass(frozen=True, eq=False)
class Stack:
    fields: tuple[Field, ...]
    analysed: bool = True

    @property
    def grid(self) -> Grid:
        return self.fields[0].grid

    @cached_property
    def dtype(self) -> np.dtype:
        return np.result_type(*(field.dtype for field in self.fields))

    @cached_property
    def spans(self) -> dict[Field, slice]:
        """Each field's rows."""
        ends = accumulate(field.levels for field in self.fields)
        return {field: slice(end - field.levels, end) for field, end in zip(self.fields, ends)}

    @cached_property
    def depth(self) -> int:
        return self.spans[self.fields[-1]].stop

    @property
    def member_bytes(self) -> int:
        return self.depth * self.grid.x.size * self.dtype.itemsize

    def split(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """From (..., row) values, a view of each field's."""
        return {field.name: values[..., span] for field, span in self.spans.items()}

    def field_at(self, row: int) -> tuple[Field, int]:
        """The field that a row belongs to, and its level there."""
        field = next(field for field, span in self.spans.items() if row < span.stop)
        return field, int(row) - self.spans[field].start


def stacks_of(layout: Layout, names: Collection[str] | None = None) -> tuple[Stack, ...]:
    """On each grid, one stack of the analysed fields and one of the rest; or of `names` alone."""
    order = dict.fromkeys((*layout.analysed, *layout.fields))
    fields = tuple(layout.fields[name] for name in order if names is None or name in names)
    return _stacks(fields, layout.analysed)


@lru_cache(maxsize=8)  # for the next cycle
def _stacks(fields: tuple[Field, ...], analysed: tuple[str, ...]) -> tuple[Stack, ...]:
    found: dict[tuple[Grid, bool], list[Field]] = {}
    for field in fields:
        found.setdefault((field.grid, field.name in analysed), []).append(field)
    return tuple(Stack(tuple(some), wanted) for (_, wanted), some in found.items())
