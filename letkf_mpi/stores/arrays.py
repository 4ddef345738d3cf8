"""An ensemble in memory."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from letkf_mpi.ensemble.layout import ALL, Layout
from letkf_mpi.ensemble.store import EnsembleStore


@dataclass
class ArrayStore:
    """A `EnsembleStore`: members[member][name] is (level, column), for this rank's members."""

    layout: Layout
    size: int
    members: dict[int, dict[str, np.ndarray]]
    time: float | None = None

    def read(self, member: int, name: str, rows: slice = ALL) -> np.ndarray:
        columns = self.layout.field(name).grid.columns(rows)
        return np.ascontiguousarray(self.members[member][name][:, columns])

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        variable = self.layout.field(name)
        index = np.unravel_index(column, variable.grid.shape)
        place = f"level {level}, " * bool(variable.vertical) + f"index {tuple(map(int, index))}"
        return f"member {member + 1}: {name} at {place}"


@dataclass
class ArrayWriter:
    """An `EnsembleWriter` that keeps the members in memory."""

    background: EnsembleStore
    members: dict[int, dict[str, np.ndarray]] = field(default_factory=dict)
    one_writer: bool = False

    def __post_init__(self) -> None:
        self.layout, self.size = self.background.layout, self.background.size
        self.time, self.locate = self.background.time, self.background.locate

    def write(self, member: int, name: str, values: np.ndarray, rows: slice = ALL) -> None:
        if np.isnan(values.min(initial=0)):
            values = np.where(np.isnan(values), self.background.read(member, name, rows), values)
        fields, grid = self.members.setdefault(member, {}), self.layout.field(name).grid
        if values.shape[1] == grid.x.size:
            fields[name] = values
            return
        if name not in fields:
            fields[name] = self.background.read(member, name).copy()
        fields[name][:, grid.columns(rows)] = values

    def read(self, member: int, name: str, rows: slice = ALL) -> np.ndarray:
        if name not in self.members.get(member, ()):
            return self.background.read(member, name, rows)
        return ArrayStore(self.layout, self.size, self.members).read(member, name, rows)

    def close(self) -> Self:
        return self
