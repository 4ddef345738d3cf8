"""The hidden folders in which results are made, and the removal of those that killed runs left.

Each is `.TARGET.partial.HOST.PID`. Its run holds a lock on a file beside it, which the system
frees however the run dies, so that a run on another host can tell.
"""

import contextlib
import errno
import fcntl
import os
import re
import shutil
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from letkf_mpi.errors import InputError, LetkfError

_SILENT_SECONDS = 86400
"""Where there are no locks, another host's run is dead once it has written nothing for so long."""


@contextlib.contextmanager
def hidden_beside(target: Path) -> Iterator[Path]:
    """A new folder, which is gone afterwards."""
    folder = target.with_name(f".{target.name}.partial.{socket.gethostname()}.{os.getpid()}")
    with contextlib.ExitStack() as stack:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned(target)
            stack.callback(_remove, folder)
            lock = stack.enter_context(_lock_of(folder).open("wb", buffering=0))
            with contextlib.suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                lock.write(b"held")
            folder.mkdir()
        except OSError as error:
            raise InputError(
                f"{target}: cannot be made: {error.strerror}. "
                "Make room, or choose another directory"
            ) from None
        yield folder


def replace_by(folder: Path, target: Path, overwrite: bool) -> None:
    if not _lock_of(folder).exists():  # some file systems keep their locks within one node
        raise LetkfError(f"{target}: another run has begun to write it. Give each run its own")
    earlier = _replaced_by(folder)
    if overwrite and target.exists():
        target.rename(earlier)
    try:
        folder.rename(target)  # atomic, and refused if another's result is there
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        aside = folder.rename(target.with_name(folder.name[1:].replace(".partial.", ".")))
        raise LetkfError(
            f"{target}: another run has written it meanwhile, so this one's result is in {aside}. "
            "Give each run its own directory"
        ) from None
    shutil.rmtree(earlier, ignore_errors=True)


def _remove_abandoned(target: Path) -> None:
    form = re.compile(
        rf"(\.{re.escape(target.name)}\.partial\.(.+)\.(\d{{1,9}}))(\.lock|\.replaced)?"
    )
    names = filter(None, map(form.fullmatch, os.listdir(target.parent)))  # noqa: PTH208
    for name, host, process in {match.groups()[:3] for match in names}:
        folder = target.with_name(name)
        with contextlib.suppress(OSError):  # it may be another user's, or just ending
            if _abandoned(folder, host, int(process)):
                _remove(folder)
                if target.exists():  # or else this is the only copy of an earlier result
                    shutil.rmtree(_replaced_by(folder), ignore_errors=True)


def _abandoned(folder: Path, host: str, process: int) -> bool:
    try:
        with _lock_of(folder).open("r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if lock.read():
                return True
    except BlockingIOError:
        return False
    except OSError:
        pass
    if host == socket.gethostname():
        return not _alive(process)
    traces = _lock_of(folder), _replaced_by(folder), folder, *folder.rglob("*")
    written = (path.lstat().st_mtime for path in traces if path.exists())
    return time.time() - max(written, default=0) > _SILENT_SECONDS


def _alive(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    return process != os.getpid()


def _remove(folder: Path) -> None:
    """The lock goes first: without it, a run that lives after all will not publish its remains."""
    with contextlib.suppress(OSError):
        _lock_of(folder).unlink()
    shutil.rmtree(folder, ignore_errors=True)


def _lock_of(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.lock")


def _replaced_by(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.replaced")
