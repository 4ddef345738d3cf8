"""A folder of results that appears whole or not at all."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from letkf_driver.results.staging import hidden_beside, replace_by
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator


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
def staged(comm: Communicator, target: Path, overwrite: bool = True) -> Iterator[Path]:
    """Collective. Yields a hidden folder, which becomes `target` if every rank succeeds.

    Without `overwrite`, a result that another run has put there meanwhile is not replaced.
    """
    target = target.resolve()  # a link to a scratch disk stays a link
    with contextlib.ExitStack() as stack:
        folder = comm.on_root(lambda: stack.enter_context(hidden_beside(target)))
        with comm.guard():
            yield folder
        comm.on_root(lambda: replace_by(folder, target, overwrite))
