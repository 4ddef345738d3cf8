"""Wall time by stage of the analysis, and the memory of this process."""

import resource
import sys
import time
from collections import defaultdict
from pathlib import Path
from typing import Self


class StageTimer:
    """`with timer("solve"):` charges the time inside to that stage, less any stage within it."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._stages = ["other"]
        self._last = time.perf_counter()

    def __call__(self, stage: str) -> Self:
        self._charge()
        self._stages.append(stage)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._charge()
        self._stages.pop()

    def lap(self) -> dict[str, float]:
        """The seconds since the last lap, by stage and in total."""
        self._charge()
        seconds, self.seconds = self.seconds, defaultdict(float)
        return {"total": sum(seconds.values()), **seconds}

    def _charge(self) -> None:
        now = time.perf_counter()
        self.seconds[self._stages[-1]] += now - self._last
        self._last = now


def peak_memory_mb() -> float:
    # On Linux getrusage starts from the peak of the parent process.
    return _status_mb("VmHWM")


def memory_mb() -> float:
    return _status_mb("VmRSS")


def _status_mb(key: str) -> float:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return int(Path("/proc/self/status").read_text().split(key + ":")[1].split()[0]) * 1024 / 1e6
