"""The jobs of one experiment, queued a round at a time.

A round is the work, then a small relay job that runs however the work ended: warned of the wall
time, failed, or lost with its node. The relay queues the next round if there is reason to.
"""

import contextlib
import fcntl
import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal

import msgspec

from letkf_driver.slurm.scheduler import Queue
from letkf_mpi.errors import InputError, LetkfError

FORMAT_VERSION = 1

Shape = Literal["analyze", "single", "array"]


class ChainState(msgspec.Struct, kw_only=True):
    """The state of a chain, which each round of jobs stores for the next."""

    format_version: int = FORMAT_VERSION
    shape: Shape
    count: int
    queued_cycles: int
    attempts: int
    round: int = 0
    reached: int = 0
    """The cycles that were complete when this round was queued."""
    fruitless: int = 0
    """The rounds in a row that completed no cycle."""
    ended: Literal["cancelled", "gave up"] | None = None
    error: str | None = None
    """The last error of the rounds before this one."""


class Chain:
    """A chain's scripts, logs and state. They lie beside the results, which a run may replace."""

    def __init__(
        self, output: Path, environment: Mapping[str, str] = os.environ, cluster: str | None = None
    ) -> None:
        self.output = output.resolve()
        self.folder = self.output.with_name(self.output.name + ".slurm")
        label = re.sub(r"[^A-Za-z0-9]+", "-", self.output.name)[:24].strip("-")
        digest = hashlib.sha256(os.fsencode(self.output)).hexdigest()[:8]
        self.queue = Queue(f"letkf-{label}-{digest}", environment, cluster)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold a lock, so that looking at the queue and adding to it are atomic."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / "lock").open("a") as file:
            with contextlib.suppress(OSError):  # without locks, the look at the queue must do
                fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def load(self) -> ChainState | None:
        path = self.folder / "chain.json"
        try:
            record = msgspec.json.decode(path.read_bytes(), type=ChainState)
        except FileNotFoundError:
            return None
        except msgspec.DecodeError as error:
            raise InputError(f"{path} is damaged ({error}). Remove it and submit again") from None
        if record.format_version > FORMAT_VERSION:
            raise InputError(f"{path} was written by a later letkf-mpi. Use that version")
        return record

    def save(self, record: ChainState) -> None:
        partial = self.folder / "chain.json.partial"
        partial.write_bytes(msgspec.json.format(msgspec.json.encode(record)))
        partial.replace(self.folder / "chain.json")

    def logs(self, record: ChainState) -> Path:
        return self.folder / "logs" / f"{record.round:04}"

    def queue_round(self, record: ChainState) -> None:
        """All of the next round's jobs, or none."""
        record = msgspec.structs.replace(record, round=record.round + 1)
        logs, ids = self.logs(record), list[str]()
        logs.mkdir(parents=True, exist_ok=True)
        try:
            for script, *arguments in _steps(record):
                waits = ["afterany", *ids] if script == "relay.sh" else ["afterok", *ids[-1:]]
                after = ":".join(waits) if ids else None
                ids.append(self.queue.submit(self.folder / script, arguments, after, logs))
            self.save(record)
        except BaseException:
            if ids:
                with contextlib.suppress(LetkfError):  # the first failure is the one to tell
                    self.queue.cancel(ids[::-1])
            raise


def _steps(record: ChainState) -> list[tuple[str, ...]]:
    """The scripts of a round, in order, each with its arguments."""
    if record.shape == "analyze":
        return [("analyze.sh",)]
    if record.shape == "single":
        return [("cycle.sh",), ("relay.sh",)]
    cycles = range(record.reached + 1, record.count + 1)[: record.queued_cycles]
    work = [(script, str(cycle)) for cycle in cycles for script in ("forecast.sh", "analysis.sh")]
    # The forecasts run side by side, so one job must make a twin experiment's first states.
    first = [] if record.reached else [("analysis.sh", "0")]
    return [*first, *work, ("relay.sh",)]
