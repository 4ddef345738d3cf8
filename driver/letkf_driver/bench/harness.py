"""Timing whole programs, side by side."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from letkf_driver.bench.cases import CASES, Case, error_of, read_fields, write_case
from letkf_driver.results.summary import STAGES
from letkf_mpi.errors import InputError, LetkfError

Row = dict[str, Any]
Key = TypeVar("Key")


@dataclass
class Bench:
    scratch: Path
    ranks: list[int]
    launcher: str
    names: list[str]
    """The cases that were asked for."""
    scale: float
    repeats: int
    enkf_c: Path | None = None
    enkf_c_launcher: str | None = None
    _folders: dict[Case, Path] = field(default_factory=dict)

    def cases(self, *default: str) -> dict[str, Case]:
        return {name: CASES[name].scaled(self.scale) for name in self.names or default}

    def folder(self, case: Case) -> Path:
        """The case's files, which are written when first needed."""
        if case not in self._folders:
            self._folders[case] = self.scratch / f"case{len(self._folders)}"
            write_case(case, self._folders[case])
            os.sync()  # or the disk is still busy during the first run
        return self._folders[case]

    def fastest(self, jobs: Mapping[Key, Callable[[], Row]]) -> dict[Key, Row]:
        """Each job's best run. They take turns, so that a busy spell falls on all alike."""
        rounds = [{key: job() for key, job in jobs.items()} for _ in range(self.repeats)]
        return {
            key: min((runs[key] for runs in rounds), key=lambda r: r["seconds"]) for key in jobs
        }

    def analyze(self, case: Case, ranks: int, *settings: str, cold: bool = False) -> Row:
        """One `letkf analyze`, from launch to exit."""
        folder = self.folder(case)
        command = [sys.executable, "-m", "letkf_driver", "analyze", "letkf.toml"]
        command += [f"--set={setting}" for setting in settings]
        cache = {"NUMBA_CACHE_DIR": str(folder / "cache")} if cold else {}
        seconds = timed(launch(self.launcher, ranks) + command, folder, cache)
        summary = json.loads((folder / "analysis/summary.json").read_text())
        if summary["ranks"] != ranks:
            raise InputError(f"--launcher started {summary['ranks']} ranks, not {ranks}")
        mean = read_fields(folder / "analysis/mean.nc", case.variables)
        for done in "analysis", "cache":
            shutil.rmtree(folder / done, ignore_errors=True)
        by_rank = summary["seconds_by_rank"]
        return {
            "seconds": seconds,
            "start_up": seconds - summary["seconds"]["total"],
            **{stage: summary["seconds"][stage] for stage in STAGES},
            "imbalance": max(by_rank["solve"]) / np.mean(by_rank["solve"]),
            "peak_mb": max(summary["peak_memory_mb"]),
            "error": error_of(mean, case, folder),
        }

    def warm_up(self, *settings: str) -> None:
        """So that no timed run compiles."""
        self.analyze(CASES["small"], max(self.ranks), *settings)


def launch(launcher: str, ranks: int) -> list[str]:
    if "{ranks}" not in launcher:
        raise InputError(f"the launcher {launcher!r} must hold {{ranks}}: 'srun -n {{ranks}}'")
    try:
        program, *words = shlex.split(launcher.replace("{ranks}", str(ranks)))
    except ValueError as error:
        raise InputError(f"the launcher {launcher!r}: {error}") from None
    beside_python = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    if found := shutil.which(program, path=beside_python):
        return [str(Path(found).absolute()), *words]
    if ranks > 1:
        raise InputError(f"{program}: no such launcher. Give another --launcher, or --ranks 1")
    return []


def timed(command: list[str], folder: Path, environment: Mapping[str, str] = {}) -> float:
    start = time.perf_counter()
    done = subprocess.run(
        command,
        cwd=folder,
        env={**os.environ, **environment},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if done.returncode:
        ending = "\n".join(done.stdout.splitlines()[-15:])
        raise LetkfError(f"`{shlex.join(command)}` gave status {done.returncode}:\n{ending}")
    return time.perf_counter() - start
