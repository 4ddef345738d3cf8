"""Calls to ecCodes, which runs in a child process.

A garbled message can make the library abort, crash or loop. In a child that ends only the child,
and the rank raises an error that names the message.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from letkf_mpi.errors import LetkfError
from letkf_mpi.stores.formats.grib.messages import damaged


class _Worker:
    def __init__(self) -> None:
        self.said = tempfile.TemporaryFile()  # noqa: SIM115
        command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
        pipe = subprocess.PIPE
        self.process: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=self.said)

    def last_words(self) -> str:
        self.said.seek(0)
        lines = self.said.read().decode(errors="replace").strip().splitlines()
        return lines[-1][:200] if lines else f"status {self.process.wait()}"

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        for stream in self.process.stdin, self.process.stdout, self.said:
            with contextlib.suppress(OSError):
                stream.close()


_workers: dict[int, _Worker] = {}
"""By process id, so that a forked process starts its own."""


@atexit.register
def _stop() -> None:
    if worker := _workers.pop(os.getpid(), None):
        worker.stop()


def call(place: str, function: str, message: bytes, *arguments: object) -> Any:
    """A function of `worker.py`. `place` names the message in an error."""
    worker = _workers.get(os.getpid()) or _start()
    try:
        pickle.dump((function, message, arguments), worker.process.stdin, pickle.HIGHEST_PROTOCOL)
        worker.process.stdin.flush()
        result, error = pickle.load(worker.process.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        cause = worker.last_words()
        _stop()
        raise damaged(place, f"ecCodes stopped at it ({cause})") from None
    except BaseException:  # interrupted: the next answer would be this request's
        _stop()
        raise
    if error:
        raise damaged(place, f"ecCodes cannot {function} it ({error})")
    return result


def _start() -> _Worker:
    worker = _workers[os.getpid()] = _Worker()
    try:
        pickle.load(worker.process.stdout)
    except EOFError:
        cause = worker.last_words()
        _stop()
        raise LetkfError(f"ecCodes, which reads GRIB, cannot be loaded: {cause}") from None
    return worker
