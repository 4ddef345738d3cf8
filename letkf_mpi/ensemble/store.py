"""The interface to an ensemble's members, in files or in memory: read and written by blocks."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from letkf_mpi.ensemble.layout import ALL, Field, Layout
from letkf_mpi.parallel.round_robin import RoundRobin

NOBODY = -1
"""The owner of a block that a member does not have."""


class Block(NamedTuple):
    """Some levels, in some rows of its grid's first axis, of one field of one member."""

    member: int
    name: str
    levels: slice = ALL
    rows: slice = ALL


class Blocking:
    """How members are divided into blocks, and which rank may read or write each.

    The defaults are those of members in memory: whole fields, on the rank that runs the member.
    """

    size: int
    """The number of members."""
    members_per_file: int = 1

    def blocks(self, name: str, max_bytes: float) -> list[tuple[slice, slice]]:
        """The levels and the rows of each block of a field, which are the same in every member."""
        return [(ALL, ALL)]

    def columns(self, field: Field, rows: slice) -> slice | np.ndarray:
        """The grid's columns in a block's `rows`. A store whose blocks are not whole rows, such as
        a model's regions, may number them in `rows` as it likes."""
        return field.grid.columns(rows)

    def owner(self, block: Block, ranks: int) -> int | None:
        """The only rank that has a block; None if any rank can get at it, as in a file."""
        return RoundRobin(self.size, ranks).owner(block.member)


class EnsembleStore(Blocking, ABC):
    """An ensemble at one time. No method is collective."""

    layout: Layout
    time: float | None
    """In seconds since 1970, in the layout's calendar."""

    @abstractmethod
    def read(self, member: int, name: str, rows: slice = ALL, levels: slice = ALL) -> np.ndarray:
        """A block as (level, column), with NaN for missing. C-ordered; do not change it."""

    @abstractmethod
    def locate(self, member: int, name: str, level: int, column: int) -> str:
        """A value's place in the user's terms, for a message: file, variable and index."""

    def writer(self, target: Path | None = None) -> "EnsembleWriter":
        """For an ensemble like this one with other values: in the folder `target`, or in memory."""
        raise NotImplementedError(f"{type(self).__name__} is read-only")

    @property
    def times(self) -> list[float]:
        """All the times that the members hold."""
        return [] if self.time is None else [self.time]

    def at(self, seconds: float | None) -> Self:
        """The same members at another of their `times`."""
        assert seconds == self.time
        return self

    def paths(self, member: int) -> tuple[Path, ...]:
        """The files that hold a member; none if it is in memory."""
        return ()

    def stored(self, member: int, names: Iterable[str]) -> Iterator[tuple[str, np.ndarray]]:
        """Those of these variables that a member holds, in the layout or not, as it holds them."""
        return iter(())

    def close(self) -> None:
        """Let go of any open files. Reading opens them again."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class EnsembleWriter(Blocking, ABC):
    """Writes an ensemble that is its `background`, but for the blocks that it is given.

    A block's owner, or any rank if it has none, may `encode` it, which is where packing and
    compression take their time. One rank must then `store` all the blocks of a file.
    """

    whole = False
    """Set by a caller that will write every analysed value, which then need not be copied first."""

    def __init__(self, background: EnsembleStore) -> None:
        self.background, self.size = background, background.size
        self.clipped: Counter[str] = Counter()
        """By variable, how many of this rank's values lay beyond what their file can hold."""

    @property
    def concurrent(self) -> bool:
        """Whether this rank may write to a file while other ranks do."""
        return False

    def begin(self, shared: Mapping[int, bool]) -> None:
        """`shared` are the members whose blocks lie on several ranks, each with whether this rank
        will `store` them, and so makes the files now. If every rank calls this before any encodes,
        `encode` may write such a block itself."""

    def encode(self, block: Block, values: np.ndarray) -> Any:
        """(level, column) values in the form that `store` takes, which can be pickled.

        The writer may keep the array. Where it is NaN, the background stays.
        """
        return block, values

    @abstractmethod
    def store(self, encoded: Any) -> None: ...

    def write(self, member: int, name: str, values: np.ndarray, rows: slice = ALL) -> None:
        """Encode and store all levels of some rows."""
        if values.size:
            self.store(self.encode(Block(member, name, ALL, rows), values))

    @abstractmethod
    def close(self) -> EnsembleStore:
        """Finish this rank's writing. Once all ranks have, the result may be read."""
