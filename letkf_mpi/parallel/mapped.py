"""What one rank makes for all, with its large arrays held once on each node.

They lie in a mapped file, so a rank holds only the pages that it touches: those of its subdomain.
The file has no name once all have opened it, and goes when its arrays do.
"""

import io
import mmap
import os
import pickle
import socket
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeVar
from weakref import WeakSet

import numpy as np

from letkf_mpi import notices
from letkf_mpi.parallel.communicator import Communicator

T = TypeVar("T")

LARGE_BYTES = 2**19
"""A smaller array is simply copied to every rank."""
PIECE_BYTES = 2**22

_maps = WeakSet[mmap.mmap]()


@dataclass(frozen=True)
class _Pickled:
    """An object without its large arrays."""

    rest: bytes
    places: list[slice]
    """Of each of those arrays in the file. Views of the same memory have the same."""
    name: str

    @property
    def size(self) -> int:
        return max(place.stop for place in self.places)

    def pieces(self) -> Iterator[tuple[int, slice, int]]:
        """The number of an array, some of its bytes, and where they start in the file."""
        for number, place in enumerate(self.places):
            if place not in self.places[:number]:
                for at in range(0, place.stop - place.start, PIECE_BYTES):
                    yield number, slice(at, at + PIECE_BYTES), place.start + at


def made_once(comm: Communicator, make: Callable[[], T]) -> T:
    """Collective: what `make` gives on the first rank, which alone calls it.

    Its large arrays may come read-only.
    """
    if comm.size == 1:
        return make()
    arrays: list[np.ndarray] = []
    pickled = comm.on_root(lambda: _pickle(make(), arrays))
    if not pickled.places:
        return pickle.loads(pickled.rest)
    memory = _distribute(comm, pickled, arrays)
    return pickle.loads(pickled.rest, buffers=[memory[place] for place in pickled.places])


def release() -> None:
    """Let go of the pages that this rank has touched. They stay in the file."""
    for memory in _maps:
        memory.madvise(mmap.MADV_DONTNEED)


def reserve(descriptor: int, size: int) -> None:
    """Take a file's room now, for a full disk would later end the process with SIGBUS."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(descriptor, 0, size)
    else:
        os.ftruncate(descriptor, size)


class _Pickler(pickle.Pickler):
    def reducer_override(self, one: Any) -> Any:
        """NumPy would leave an array with gaps among the rest, however large."""
        if type(one) is np.ndarray and not one.flags.forc and one.nbytes >= LARGE_BYTES:
            return np.ascontiguousarray(one).__reduce_ex__(5)
        return NotImplemented


def _pickle(made: Any, arrays: list[np.ndarray]) -> _Pickled:
    """The large arrays are added to `arrays`, as bytes."""
    places, known = list[slice](), dict[tuple[int, int], slice]()

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if len(array := np.frombuffer(buffer.raw(), np.uint8)) < LARGE_BYTES:
            return True
        start = -(-max((place.stop for place in places), default=0) // 64) * 64
        key = array.ctypes.data, len(array)
        places.append(known.setdefault(key, slice(start, start + len(array))))
        arrays.append(array)
        return False

    _Pickler(rest := io.BytesIO(), 5, buffer_callback=is_small).dump(made)
    return _Pickled(rest.getvalue(), places, f"letkf-mpi-{uuid.uuid4().hex}")


def _distribute(comm: Communicator, pickled: _Pickled, arrays: list[np.ndarray]) -> memoryview:
    """Ranks that see the same file share it. One that can have none takes a copy of its own."""
    path = Path(tempfile.gettempdir(), f"{pickled.name}-{_node()}")
    with ExitStack() as opened:
        file, fills = _open_together(comm, path, pickled.size, opened)
        own = np.empty(0 if file else pickled.size, np.uint8).data
        with comm.subgroup(fills or not file or comm.rank == 0) as receivers:
            for number, in_array, start in pickled.pieces():
                comm.barrier()
                if receivers:
                    piece = receivers.broadcast(
                        arrays[number][in_array].tobytes() if arrays else b""
                    )
                    if not file:
                        own[start : start + len(piece)] = piece
                    elif fills:
                        file.seek(start)
                        file.write(piece)
                        file.flush()
        comm.barrier()
        if not file:
            return own.toreadonly()
        _maps.add(memory := mmap.mmap(file.fileno(), pickled.size, access=mmap.ACCESS_READ))
        return memoryview(memory)


def _node() -> str:
    """Containers on several nodes may have one host name, and one folder on a network."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    return socket.gethostname() + (boot.read_text().strip() if os.access(boot, os.R_OK) else "")


def _open_together(
    comm: Communicator, path: Path, size: int, opened: ExitStack
) -> tuple[BinaryIO | None, bool]:
    """The file, and whether this rank is the one that made it."""
    file: BinaryIO | None = None
    fills = False
    with ExitStack() as named:
        try:
            made = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            named.callback(path.unlink, missing_ok=True)
            file = opened.enter_context(os.fdopen(made, "r+b"))
            reserve(made, size)
            mmap.mmap(made, size, access=mmap.ACCESS_READ).close()  # not every file system can
            fills = True
        except FileExistsError:
            pass
        except OSError as error:
            file = None
            named.close()
            notices.note(
                "arrays_held_by_every_rank",
                "{folder} cannot hold {mb} MB of gridded arrays for a node's ranks to share "
                "({cause}), so each has a copy; set TMPDIR to a local folder that has room",
                folder=path.parent,
                mb=round(size / 1e6),
                cause=error.strerror,
            )
        comm.barrier()
        if not fills:
            with suppress(FileNotFoundError):  # its maker has said why
                file = opened.enter_context(path.open("rb"))
        comm.barrier()
    return file, fills
