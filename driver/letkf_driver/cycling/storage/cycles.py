"""cycles/000001/ and the rest: each is like the folder of `letkf analyze`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from letkf_driver.cycling.experiment import Experiment
from letkf_driver.results import files as results
from letkf_driver.results.backgrounds import keep_background
from letkf_driver.results.folder import staged
from letkf_driver.results.summary import summarize, write_summary
from letkf_mpi.analysis.task import Result
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.stores.files.writing.products import ProductWriter


def folder_of(directory: Path, cycle: int) -> Path:
    return directory / "cycles" / f"{cycle:06}"


class CycleFolder:
    def __init__(self, experiment: Experiment, cycle: int, path: Path, members: bool) -> None:
        self.path, self._experiment, self._members = path, experiment, members
        self._like = experiment.runner.template.dated(experiment.schedule.time(cycle))
        self.products = results.product_writers(self._like, path)

    def smoothed_products(self, time: float) -> dict[str, ProductWriter]:
        (self.path / "smoothed").mkdir(exist_ok=True)
        return results.product_writers(self._like.dated(time), self.path / "smoothed")

    def write_smoothed(self, members: EnsembleStore, products: dict[str, ProductWriter]) -> None:
        for product in products.values():
            product.close()
        write_states(
            self._experiment, self.path / "smoothed", members if self._members else None, {}
        )

    def write(
        self, background: EnsembleStore, result: Result, runs: dict[str, EnsembleStore]
    ) -> None:
        """Collective."""
        experiment, comm = self._experiment, self._experiment.comm
        results.finish(comm, self.path, result, self.products)
        results.write_extensions(comm, self.path, self._like, result, experiment.config)
        keep_background(self.path, result)
        if experiment.config.output.member_increments:
            results.write_increments(comm, self.path / "increments", self._like, background, result)
        write_states(experiment, self.path, result.analysis if self._members else None, runs)
        summary = summarize(comm, result, experiment.config, comm.timer.lap())
        comm.on_root(lambda: write_summary(self.path, summary))


def write_states(
    experiment: Experiment,
    folder: Path,
    members: EnsembleStore | None,
    runs: dict[str, EnsembleStore],
) -> None:
    """This rank's share of `members/`, `truth.nc` and `free.nc`."""
    runner = experiment.runner
    with experiment.comm.timer("write"):
        if members:
            paths = runner.paths(folder / "members", members.time)
            for member in runner.mine:
                runner.export(members, member, paths[member])
        for role, run in runs.items():
            if (single := experiment.runners[role]).mine:
                single.export(run, 0, single.group(0, folder / f"{role}.nc"))


@contextlib.contextmanager
def cycle_folder(experiment: Experiment, cycle: int) -> Iterator[CycleFolder | None]:
    """Collective. None, if this cycle is not to be written."""
    output, last = experiment.config.output, cycle == experiment.config.cycle.count
    members = last or bool(output.members_every and cycle % output.members_every == 0)
    if not (members or (output.every and cycle % output.every == 0)):
        yield None
        return
    with staged(experiment.comm, folder_of(experiment.folder, cycle)) as path:
        yield CycleFolder(experiment, cycle, path, members or experiment.config.diagnostics.impact)
