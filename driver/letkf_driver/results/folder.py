"""A folder of results that appears whole or not at all."""

import contextlib
import os
import shutil
import socket
from collections.abc import Iterable, Iterator
from pathlib import Path

from letkf_mpi.errors import InputError
from letkf_mpi.parallel.team import Team


def check_target(
    target: Path,
    overwrite: bool,
    mark: str,
    inputs: Iterable[Path] = (),
    option: str = "output.directory",
) -> None:
    """Refuse to replace anything but an earlier result, which is known by the file `mark`."""
    refuse_backslash(target, option)
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if not (target / mark).is_file():
        raise InputError(
            f"{target} exists and is not an earlier result, so it is never replaced. "
            f"Choose another {option}"
        )
    for path in inputs:
        if path.resolve().is_relative_to(target.resolve()):
            raise InputError(f"{target} holds the input {path}. Choose another {option}")
    if not overwrite:
        raise InputError(f"{target} holds an earlier result. Add --overwrite to replace it")


def refuse_backslash(target: Path, option: str = "output.directory") -> None:
    if "\\" in str(target.resolve()):
        raise InputError(
            f"{target.resolve()}: the NetCDF library cannot write to a path that holds a "
            f"backslash. Choose another {option}"
        )


@contextlib.contextmanager
def staged(team: Team, target: Path) -> Iterator[Path]:
    """Collective. Yields a hidden folder, which replaces `target` if every rank succeeds."""
    target = target.resolve()  # a link to a scratch disk stays a link
    folder = team.once(lambda: _prepare(target))
    try:
        with team.guard():
            yield folder
        team.once(lambda: _replace(folder, target))
    finally:
        if team.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def _prepare(target: Path) -> Path:
    prefix = f".{target.name}.partial.{socket.gethostname()}."
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        for other in target.parent.iterdir():
            process = other.name.removeprefix(prefix)
            if other.name.startswith(prefix) and process.isdigit() and not _alive(int(process)):
                shutil.rmtree(other, ignore_errors=True)  # left by a run that was killed
        folder = target.with_name(f"{prefix}{os.getpid()}")
        folder.mkdir()
    except OSError as error:
        raise InputError(
            f"{target}: cannot be made: {error.strerror}. Make room, or choose another directory"
        ) from None
    return folder


def _alive(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    return process != os.getpid()


def _replace(folder: Path, target: Path) -> None:
    earlier = folder.with_name(folder.name + ".replaced")
    if target.exists():
        target.rename(earlier)
    folder.rename(target)
    shutil.rmtree(earlier, ignore_errors=True)
