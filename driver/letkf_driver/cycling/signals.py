"""Stopping on request, at a point from which the run can go on."""

import os
import signal
import threading
import time
from pathlib import Path
from typing import Any, Self

from letkf_mpi.errors import LetkfError

STOP_FILE = "LETKF_STOP_FILE"
"""The run stops if the file that this variable names appears: some launchers pass no signal."""
_SECONDS_BETWEEN_LOOKS = 1  # every rank looks, on a shared disk


class Stopped(LetkfError):
    """The run was asked to stop, by the signal or file named. It can be resumed."""


class StopRequest:
    """Inside `with`, SIGUSR1, SIGTERM and a first Ctrl-C do no more than set `received`."""

    def __init__(self) -> None:
        self._received, self._next_look = "", 0.0
        self._file = os.environ.get(STOP_FILE)
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    @property
    def received(self) -> str:
        """The name of the signal or of the file that asked for a stop; "" if none has."""
        if self._file and not self._received and time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
            if Path(self._file).exists():
                self._received = self._file
        return self._received

    def check(self) -> None:
        if self.received:
            raise Stopped(self.received)

    def _note(self, number: int, _: object) -> None:
        self._received = signal.Signals(number).name
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)
