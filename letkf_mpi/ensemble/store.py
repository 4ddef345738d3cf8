"""Where members are read from and written to, block by block."""

from typing import NamedTuple, Protocol

import numpy as np

from letkf_mpi.ensemble.layout import ALL, Layout


class Block(NamedTuple):
    """Some levels, in some rows of its grid's first axis, of one field of one member."""

    member: int
    name: str
    levels: slice = ALL
    rows: slice = ALL

    @property
    def key(self) -> tuple[int, str, int | None, int | None]:
        return self.member, self.name, self.levels.start, self.rows.start


class EnsembleStore(Protocol):
    """An ensemble at one time."""

    layout: Layout
    size: int
    time: float | None

    def read(self, member: int, name: str, rows: slice = ALL) -> np.ndarray:
        """A field in `rows` of its grid's first axis: C-ordered, and not the caller's to change."""

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        """A value's place in the user's terms, for a message: file, variable and index."""


class EnsembleWriter(Protocol):
    """Where an analysis ensemble goes."""

    one_writer: bool
    """Whether all members share a file, which one rank must then write."""

    def write(self, member: int, name: str, values: np.ndarray, rows: slice = ALL) -> None:
        """Store a field, whose array the sink may keep. Where it is NaN, the background stays."""

    def close(self) -> EnsembleStore:
        """Finish this rank's writing. Once all ranks have, the result may be read."""
