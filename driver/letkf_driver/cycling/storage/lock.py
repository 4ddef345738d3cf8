"""A file lock that keeps two runs out of one output directory."""

import contextlib
import fcntl
import os
import socket
from collections.abc import Iterator
from pathlib import Path

from letkf_mpi import notices
from letkf_mpi.errors import InputError

LOCK = ".lock"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The system frees the lock when its holder dies, however it dies."""
    with (folder / LOCK).open("a+") as file:
        file.seek(0)
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"{folder} is in use by another run ({file.read() or 'just starting'}); "
                "wait for it, stop it, or choose another output.directory"
            ) from None
        except OSError as error:
            notices.warn(
                "folder_not_lockable",
                "{folder} cannot be locked ({cause}): start no other run there",
                folder=folder,
                cause=error.strerror,
            )
        if holder := file.read():
            notices.warn(
                "stale_lock",
                "taking over {folder} from a run that died ({holder})",
                folder=folder,
                holder=holder,
            )
        file.truncate(0)
        file.write(_ourselves())
        file.flush()
        try:
            yield
        finally:
            file.truncate(0)


def _ourselves() -> str:
    job = os.environ.get("SLURM_JOB_ID")
    return f"process {os.getpid()} on {socket.gethostname()}" + (f", job {job}" if job else "")
