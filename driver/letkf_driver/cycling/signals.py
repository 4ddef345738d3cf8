"""Stopping on request, at a point from which the run can go on."""

import signal
import threading
from typing import Any, Self

from letkf_mpi.errors import LetkfError


class Stopped(LetkfError):
    """The run was asked to stop, by the signal named. It can be resumed."""


class StopRequest:
    """Inside `with`, SIGUSR1, SIGTERM and a first Ctrl-C do no more than set `received`."""

    def __init__(self) -> None:
        self.received = ""
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def check(self) -> None:
        if self.received:
            raise Stopped(self.received)

    def _note(self, number: int, _: object) -> None:
        self.received = signal.Signals(number).name
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)
