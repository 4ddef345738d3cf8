"""checkpoints/000012/: a stage and the history up to it, with a checksum of every file."""

import json
import os
import re
import shutil
import zlib
from functools import partial
from pathlib import Path

from letkf_driver.cycling.experiment import Experiment, Stage
from letkf_driver.cycling.forecasts.in_process import load_arrays, save_arrays
from letkf_driver.cycling.history import History
from letkf_driver.cycling.storage.directory import checkpoints
from letkf_driver.results.folder import staged
from letkf_mpi import notices
from letkf_mpi.ensemble.store import EnsembleStore
from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.parallel.communicator import Communicator

FORMAT_VERSION = 1
KEPT = 2


def save(experiment: Experiment, stage: Stage, history: History) -> None:
    """Collective."""
    comm, directory = experiment.comm, experiment.folder
    target = directory / "checkpoints" / f"{stage.cycle:06}"
    with comm.timer("write"), staged(comm, target) as folder:
        paths = experiment.runner.save(stage.members, folder)
        for role, run in stage.runs.items():
            paths += experiment.runners[role].save(run, folder)
        for kind, ensemble in stage.pending.items():
            (folder / kind).mkdir(exist_ok=True)
            paths += experiment.runner.save(ensemble, folder / kind)
        if comm.rank == 0:
            save_arrays(folder / "carried.npz", stage.carried)
            history.write(folder / "history.nc")
            paths += [folder / "carried.npz", folder / "history.nc"]
        sums = comm.allgather({str(p.relative_to(folder)): _checksum(p, flush=True) for p in paths})
        if comm.rank == 0:
            files = dict(sorted(item for some in sums for item in some.items()))
            manifest = {"format_version": FORMAT_VERSION, "crc32": files}
            (folder / "manifest.json").write_text(json.dumps(manifest, indent=1))
            _checksum(folder / "manifest.json", flush=True)
    comm.on_root(lambda: _succeed(target))


def _succeed(newest: Path) -> None:
    publish_history(newest)
    for old in checkpoints(newest.parents[1])[:-KEPT]:
        _discard(old)


def publish_history(checkpoint: Path) -> None:
    directory = checkpoint.parents[1]
    shutil.copyfile(checkpoint / "history.nc", directory / ".history.nc")
    (directory / ".history.nc").replace(directory / "history.nc")


def resume(experiment: Experiment) -> tuple[Stage, History]:
    """Collective. From the newest sound checkpoint, or else from the first files."""
    comm = experiment.comm
    found = comm.on_root(lambda: checkpoints(experiment.folder))
    sound, faults = list(found), []
    while sound and (fault := _fault(comm, sound[-1])):
        faults.append(f"{sound.pop()} is damaged ({fault})")
    if not sound and len(found) >= KEPT:
        raise LetkfError(f"{'; '.join(faults)}. Restore one, or start again with --overwrite")
    if faults:
        back = f"cycle {int(sound[-1].name)}" if sound else "the start"
        notices.warn(
            "checkpoint_damaged",
            "{faults}; falling back to {back}",
            faults="; ".join(faults),
            back=back,
        )
        for damaged in found[len(sound) :]:
            comm.on_root(partial(_discard, damaged))
    if not sound:
        return experiment.first_stage(), History(experiment.runner.template.layout.calendar)
    comm.on_root(lambda: publish_history(sound[-1]))
    return load(experiment, sound[-1]), History.read(sound[-1] / "history.nc")


def load(experiment: Experiment, folder: Path) -> Stage:
    cycle = int(folder.name)
    time = experiment.schedule.time(cycle)
    runs = {role: runner.restore(folder, time) for role, runner in experiment.runners.items()}
    carried = load_arrays(folder / "carried.npz")
    return Stage(cycle, runs.pop("member"), runs, carried, pending(experiment, folder))


def pending(experiment: Experiment, folder: Path) -> dict[str, EnsembleStore]:
    times = experiment.schedule.pending(int(folder.name))
    return {kind: experiment.runner.restore(folder / kind, time) for kind, time in times.items()}


def holds(folder: Path, stem: str) -> bool:
    """Whether a checkpoint's files of one name, such as a member's, are sound."""
    files = [item for item in _manifest(folder).items() if stem in re.split("[./]", item[0])]
    return bool(files) and not _changed(folder, files)


def _fault(comm: Communicator, folder: Path) -> str | None:
    """Collective: the ranks share out the checking."""
    files = comm.on_root(lambda: _manifest(folder))
    if not files:
        return "manifest.json cannot be read"
    mine = list(files.items())[comm.rank :: comm.size]
    bad = sorted(name for some in comm.allgather(_changed(folder, mine)) for name in some)
    return f"{bad[0]} is missing or has changed" if bad else None


def _changed(folder: Path, sums: list[tuple[str, int]]) -> list[str]:
    return [
        name
        for name, expected in sums
        if not (folder / name).is_file() or _checksum(folder / name) != expected
    ]


def _manifest(folder: Path) -> dict[str, int]:
    try:
        manifest = json.loads((folder / "manifest.json").read_text())
        newer, files = manifest["format_version"] > FORMAT_VERSION, dict(manifest["crc32"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return {}
    if newer:
        raise InputError(f"{folder} was written by a later version of letkf-mpi; upgrade to resume")
    return files


def _checksum(path: Path, flush: bool = False) -> int:
    total = 0
    with path.open("rb") as file:
        while block := file.read(2**22):
            total = zlib.crc32(block, total)
        if flush:  # it must be on the disk before an older checkpoint goes
            os.fsync(file.fileno())
    return total


def _discard(folder: Path) -> None:
    """Hidden first, so that a kill never leaves half a checkpoint in view."""
    shutil.rmtree(folder.rename(folder.with_name(f".{folder.name}.partial.old")))
