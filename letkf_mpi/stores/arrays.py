"""An ensemble in memory."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from letkf_mpi.ensemble.layout import ALL, Layout
from letkf_mpi.ensemble.store import Block, EnsembleStore, EnsembleWriter


@dataclass
class ArrayStore(EnsembleStore):
    """This rank's members: `members[member][name]` is (level, column)."""

    layout: Layout
    size: int
    members: dict[int, dict[str, np.ndarray]]
    time: float | None = None
    background: EnsembleStore | None = None
    """Supplies the fields that `members` lacks."""

    def read(self, member: int, name: str, rows: slice = ALL, levels: slice = ALL) -> np.ndarray:
        if self.background and name not in self.members.get(member, ()):
            return self.background.read(member, name, rows, levels)
        columns = self.layout.field(name).grid.columns(rows)
        return np.ascontiguousarray(self.members[member][name][levels, columns])

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        if self.background:
            return self.background.locate(member, name, level, column)
        variable = self.layout.field(name)
        index = np.unravel_index(column, variable.grid.shape)
        place = f"level {level}, " * bool(variable.vertical) + f"index {tuple(map(int, index))}"
        return f"member {member + 1}: {name} at {place}"

    def writer(self, target: Path | None = None) -> "ArrayWriter":
        return ArrayWriter(self)


class ArrayWriter(EnsembleWriter):
    """Keeps the blocks in memory, whatever kind of store its background is."""

    def __init__(self, background: EnsembleStore) -> None:
        super().__init__(background)
        self._result = ArrayStore(background.layout, self.size, {}, background.time, background)

    def store(self, encoded: tuple[Block, np.ndarray]) -> None:
        (member, name, levels, rows), values = encoded
        background, field = self.background, self.background.layout.field(name)
        if np.isnan(values.min(initial=0)):
            values = np.where(np.isnan(values), background.read(member, name, rows, levels), values)
        fields = self._result.members.setdefault(member, {})
        if values.shape[1] == field.grid.x.size and levels == ALL:
            fields[name] = values
            return
        if name not in fields:
            fields[name] = background.read(member, name).copy()
        fields[name][levels, field.grid.columns(rows)] = values

    def close(self) -> ArrayStore:
        return self._result
