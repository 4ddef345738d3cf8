"""Storage for a rank's part of an ensemble: memory, or a mapped file under a memory limit."""

import math
import mmap
import tempfile
import weakref
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from letkf_mpi.errors import LetkfError
from letkf_mpi.parallel import mapped


@dataclass(frozen=True)
class Workspace:
    """Where a rank keeps its part of an ensemble: in memory, or else in a file under `folder`.

    The file is mapped, so that the rest of the code sees an array either way.
    """

    folder: Path | None = None
    _maps: weakref.WeakSet[mmap.mmap] = field(default_factory=weakref.WeakSet)
    """A file goes when its array does."""

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        if self.folder is None or not (size := math.prod(shape) * dtype.itemsize):
            return np.empty(shape, dtype)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.folder) as file:
                mapped.reserve(file.fileno(), size)
                self._maps.add(memory := mmap.mmap(file.fileno(), size))
        except OSError as error:
            raise LetkfError(
                f"{self.folder}: cannot hold the {size / 1e6:.0f} MB that do not fit in "
                f"analysis.memory_mb ({error.strerror}); is the disk full?"
            ) from None
        return np.frombuffer(memory, dtype).reshape(shape)

    def release(self) -> None:
        """Hand the pages that were touched back to the system. Their values stay in the file."""
        mapped.release()  # those of a large grid too
        for one in self._maps if self.folder else ():
            one.madvise(mmap.MADV_DONTNEED)
