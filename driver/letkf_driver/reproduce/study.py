"""An experiment's file, read and checked, and what running it gives."""

import difflib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from letkf_driver.config.document import Document
from letkf_driver.config.reproduce import Claim, Reproduce, Variant
from letkf_driver.cycling.settings import CycleConfig, read_config
from letkf_driver.sweep import runs
from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.settings import Settings

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parent.glob("experiments/*.toml"))}
TOLERANCE = 0.05

Results = dict[str, runs.Runs]
"""By variant."""


class _Section(Settings, frozen=True):
    reproduce: Reproduce


def find(name: str) -> Path:
    if name in BUILT_IN or Path(name).suffix == ".toml":
        return BUILT_IN.get(name, Path(name))
    nearest = difflib.get_close_matches(name, [*BUILT_IN, "all"], n=1, cutoff=0)[0]
    raise InputError(
        f"no experiment is called {name}. Did you mean {nearest}? See `letkf reproduce --list`"
    )


def settings_of(path: Path, overrides: Sequence[str] = ()) -> Reproduce:
    document = Document(path, overrides)
    document.data = {key: value for key, value in document.data.items() if key == "reproduce"}
    return document.parse(_Section).reproduce


class Study:
    def __init__(self, path: Path, overrides: Sequence[str] = ()) -> None:
        self.path, self.name, self.overrides = path, path.stem, overrides
        self.settings = settings_of(path, overrides)
        self.variants = {one.name: self._config(one) for one in self.settings.variants}
        try:
            self._module = self.settings.module and import_module(self.settings.module)
        except (ImportError, TypeError) as error:
            raise InputError(f"{path}: reproduce.module cannot be imported: {error}") from None

    def _config(self, variant: Variant) -> CycleConfig:
        try:
            return read_config(Document(self.path, [*variant.set, *self.overrides]))
        except InputError as error:
            raise InputError(f'{self.path}, variant "{variant.name}": {error}') from None

    def own(self, function: str) -> Callable[..., Any] | None:
        """What the experiment's module has in place of the usual."""
        return getattr(self._module, function, None)

    def run(self, comm: Communicator) -> "Findings":
        """Collective."""
        measure = self.own("measure") or runs.measure
        results = runs.run_all(comm, self.variants, self.settings.seeds, self.name, measure)
        return Findings(self, results)


@dataclass(frozen=True)
class Findings:
    study: Study
    results: Results

    def scores(self, variant: str, score: str) -> np.ndarray:
        """For each seed."""
        known = {name for one in self.results.values() for run in one.finished for name in run}
        if score not in known:
            nearest = difflib.get_close_matches(score, known, n=1, cutoff=0)[0]
            raise InputError(f"{self.study.path}: no run records {score}. Did you mean {nearest}?")
        return self.results[variant].scores(score, self.study.settings.spin_up)

    def measured(self, claim: Claim) -> np.ndarray:
        score = claim.score or self.study.settings.scores[0]
        values = self.scores(claim.of, score)
        if claim.over or claim.over_score:
            with np.errstate(all="ignore"):
                return values / self.scores(claim.over or claim.of, claim.over_score or score)
        return values

    def holds(self, claim: Claim) -> bool:
        """A run that blows up has an infinite RMSE, and is no evidence of anything else."""
        mean, score = self.measured(claim).mean(), claim.score or self.study.settings.scores[0]
        void = InputError if "rmse" in score else LetkfError
        for name in claim.of, claim.over or claim.of:
            if any(isinstance(outcome, void) for outcome in self.results[name].outcomes):
                return False
        return bool(
            (claim.at_least is None or mean >= claim.at_least)
            and (claim.at_most is None or mean <= claim.at_most)
        )

    def meets(self, variant: str, score: str, published: float) -> bool:
        excess = self.scores(variant, score).mean() - published
        return bool((excess if "rmse" in score else abs(excess)) <= TOLERANCE * abs(published))

    def numbers(self) -> list[bool]:
        """Whether each published figure is met."""
        variants = self.study.settings.variants
        return [self.meets(v.name, *one) for v in variants for one in v.published.items()]

    def checks(self) -> list[bool]:
        """Whether each claim holds, within the bounds that we set."""
        return list(map(self.holds, self.study.settings.claims))
