"""One run a folder."""

import contextlib
import fcntl
import logging
import os
import socket
from collections.abc import Iterator
from pathlib import Path

from letkf_mpi.errors import InputError

log = logging.getLogger("letkf")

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
            log.warning(
                "%s cannot be locked (%s): start no other run there", folder, error.strerror
            )
        if holder := file.read():
            log.warning("taking over %s from a run that died (%s)", folder, holder)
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
