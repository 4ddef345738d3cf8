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


class UndecodableError(Exception):
    """What ecCodes made of a message. The caller knows the message's file and place."""


class _Child:
    def __init__(self) -> None:
        self.said = tempfile.TemporaryFile()  # noqa: SIM115
        command = [sys.executable, "-P", str(Path(__file__).with_name("child.py"))]
        pipe = subprocess.PIPE
        self.process: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=self.said)

    def last_words(self) -> str:
        self.said.seek(0)
        lines = self.said.read().decode(errors="replace").strip().splitlines()
        return " ".join(lines[-1].split())[:200] if lines else ""

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        for stream in self.process.stdin, self.process.stdout, self.said:
            with contextlib.suppress(OSError):
                stream.close()


_children: dict[int, _Child] = {}
"""By process id, so that a forked process starts its own."""


def call(functions: Path, name: str, message: bytes, *arguments: object) -> Any:
    """The result of a function in that file, of the message's handle and the arguments."""
    child = _children.get(os.getpid()) or _start()
    try:
        request = str(functions), name, message, arguments
        pickle.dump(request, child.process.stdin, pickle.HIGHEST_PROTOCOL)
        child.process.stdin.flush()
        result, error = pickle.load(child.process.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        raise UndecodableError(f"ecCodes stopped at it ({_cause_of_end(child)})") from None
    except BaseException:  # interrupted: the next answer would be this request's
        _stop()
        raise
    if error:
        cause = "; ".join(filter(None, [error, child.last_words()]))
        _stop()  # so that those words are not taken for the next message's
        raise UndecodableError(f"ecCodes cannot {name.replace('_', ' ')} it ({cause})")
    return result


def _start() -> _Child:
    child = _children[os.getpid()] = _Child()
    try:
        pickle.load(child.process.stdout)
    except EOFError:
        cause = _cause_of_end(child)
        raise LetkfError(f"ecCodes, which reads GRIB and BUFR, cannot be loaded: {cause}") from None
    return child


def _cause_of_end(child: _Child) -> str:
    cause = child.last_words() or f"status {child.process.wait()}"
    _stop()
    return cause


@atexit.register
def _stop() -> None:
    if child := _children.pop(os.getpid(), None):
        child.stop()
