"""Timing whole programs, side by side."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from letkf_driver.bench.cases import CASES, BenchCase, errors, read_state, write_case
from letkf_driver.results.summary import STAGES
from letkf_mpi.errors import InputError, LetkfError

Row = dict[str, Any]
Key = TypeVar("Key")


@dataclass(frozen=True)
class Install:
    """A copy of this program."""

    python: str = sys.executable
    checkout: Path | None = None
    """Source that goes before what that Python has installed."""

    @classmethod
    def at(cls, path: Path) -> Self:
        """A checkout, or the Python of another environment."""
        other = cls(checkout=path.resolve()) if path.is_dir() else cls(str(path.absolute()))
        ask = [other.python, "-P", "-c", "import letkf_driver; print(letkf_driver.__file__)"]
        try:
            found = Path(output(ask, Path(), other.environment).splitlines()[-1])
        except (OSError, LetkfError, IndexError):
            found = None
        if not found or (other.checkout and found.parents[1] != other.checkout / "driver"):
            raise InputError(
                f"--against: {path} is neither a checkout of letkf-mpi nor a Python that has it"
            )
        return other

    @property
    def environment(self) -> dict[str, str]:
        if self.checkout:
            folders = (str(self.checkout / part) for part in ("", "driver", "models"))
            return {"PYTHONPATH": os.pathsep.join(folders)}
        return {} if self.python == sys.executable else {"PYTHONPATH": ""}

    def command(self, *words: str, settings: Sequence[str] = ()) -> list[str]:
        return [self.python, "-m", "letkf_driver", *words, *(f"--set={s}" for s in settings)]


OURS = Install()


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
    petsc: Path | None = None
    against: Install | None = None
    settings: Sequence[str] = ()
    """For every analysis."""
    variants: Sequence[Sequence[str]] = ()
    """Further settings, for further runs of this install."""
    deflate: int | None = None
    _folders: dict[BenchCase, Path] = field(default_factory=dict)
    _first: dict[BenchCase, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """The first member and the mean's increment, in the case's first analysis."""

    def cases(self, *default: str) -> dict[str, BenchCase]:
        chosen = {name: CASES[name].scaled(self.scale) for name in self.names or default}
        if self.deflate is None:
            return chosen
        if restarts := [name for name, case in chosen.items() if case.like and self.names]:
            raise InputError(f"--deflate does not apply to the case {restarts[0]}")
        chosen = {name: case for name, case in chosen.items() if not case.like}
        return {name: replace(case, deflate=self.deflate) for name, case in chosen.items()}

    @property
    def installs(self) -> dict[str, Install]:
        return {"letkf": OURS} | ({"other": self.against} if self.against else {})

    def folder(self, case: BenchCase) -> Path:
        """The case's files, which are written when first needed."""
        if case not in self._folders:
            self._folders[case] = self.scratch / f"case{len(self._folders)}"
            write_case(case, self._folders[case])
            os.sync()  # or the disk is still busy during the first run
        return self._folders[case]

    def fastest(self, jobs: Mapping[Key, Callable[[], Row]]) -> dict[Key, Row]:
        """Each job's best run. They take turns, so that a busy spell falls on all alike; and every
        other round goes backward, for a run gains from the memory that the last has just freed."""
        orders = ([*jobs][:: -1 if turn % 2 else 1] for turn in range(self.repeats))
        rounds = [{key: jobs[key]() for key in order} for order in orders]
        return {
            key: min((runs[key] for runs in rounds), key=lambda r: r["seconds"]) for key in jobs
        }

    def analyze(
        self,
        case: BenchCase,
        ranks: int,
        *settings: str,
        cold: bool = False,
        install: Install = OURS,
    ) -> Row:
        """One `letkf analyze`, from launch to exit."""
        folder = self.folder(case)
        command = install.command("analyze", "letkf.toml", settings=[*self.settings, *settings])
        cache = {"NUMBA_CACHE_DIR": str(folder / "cache")} if cold else {}
        seconds = timed(launch(self.launcher, ranks) + command, folder, install.environment | cache)
        summary = json.loads((folder / "analysis/summary.json").read_text())
        if summary["ranks"] != ranks:
            raise InputError(f"--launcher started {summary['ranks']} ranks, not {ranks}")
        mean = read_state(folder / "analysis/mean.nc", case)
        members = [path.name for path in sorted((folder / "background").iterdir())]
        written = [next((folder / "analysis").rglob(name)) for name in members]
        given = sum((folder / "background" / name).stat().st_size for name in members)
        size = sum(path.stat().st_size for path in written) / given
        member = read_state(written[0], case)
        increment = mean - read_state(folder / "mean.nc", case)
        first_member, first_increment = self._first.setdefault(case, (member, increment))
        for done in "analysis", "cache":
            shutil.rmtree(folder / done, ignore_errors=True)
        by_rank = summary["seconds_by_rank"]
        return {
            "seconds": seconds,
            "start_up": seconds - summary["seconds"]["total"],
            **{stage: summary["seconds"][stage] for stage in STAGES},
            "imbalance": max(by_rank["solve"]) / np.mean(by_rank["solve"]),
            "peak_mb": max(summary["peak_memory_mb"]),
            "file_size": size,
            "difference": float(np.abs(member - first_member).max()),
            "increment_change": _rms(increment - first_increment) / (_rms(first_increment) or 1),
            **errors(mean, case, folder),
        }

    def warm_up(self, *settings: str, install: Install = OURS) -> None:
        """So that no timed run compiles."""
        self.analyze(CASES["small"], max(self.ranks), *settings, install=install)
        del self._first[CASES["small"]]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2, dtype=float)))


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
    output(command, folder, environment)
    return time.perf_counter() - start


def output(command: list[str], folder: Path, environment: Mapping[str, str] = {}) -> str:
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
    return done.stdout
