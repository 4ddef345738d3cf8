"""`model.carry`: files that go from one forecast to the next, untouched by the analysis.

They lie beside a member's first file, in a folder of that file's name with `.carried` added, under
the names by which the next forecast wants them. So they follow the member wherever it is stored.
"""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from letkf_mpi.settings import CARRIED, Files


def folder_of(member: Sequence[Path]) -> Path:
    return member[0].with_name(f"{member[0].name}{CARRIED}")


def files_of(member: Sequence[Path]) -> list[Path]:
    return _files_in(folder_of(member))


def follow(source: Sequence[Path], target: Sequence[Path]) -> list[Path]:
    """Give the member at `target` what that at `source` carries. Returns its new files."""
    paths = files_of(source)
    copies = [folder_of(target) / path.relative_to(folder_of(source)) for path in paths]
    for path, copy in zip(paths, copies):
        link(path, copy)
    return copies


def pass_on(source: Sequence[Path], target: Sequence[Path], name: str) -> None:
    """Give the target one of the source's carried files as it was, unless it has its own."""
    old, new = folder_of(source) / name, folder_of(target) / name
    if old.is_file() and not new.exists():
        link(old, new)


def unpack(member: Sequence[Path], folder: Path) -> None:
    """Copy a member's carried files into a forecast's folder, where the model may change them."""
    for path in files_of(member):
        shutil.copyfile(path, vacant(folder / path.relative_to(folder_of(member))))


def pack(folder: Path, carried: dict[str, str | None], member: Sequence[Path]) -> str | None:
    """Take them out of a forecast's folder. Returns a complaint, if one is missing."""
    shutil.rmtree(folder_of(member), ignore_errors=True)
    for pattern, place in carried.items():
        found = Files((pattern,), folder).paths(missing_ok=True)
        if not found:
            return f"it did not write {pattern}, which model.carry names"
        if place and not place.endswith("/") and len(found) > 1:
            return f"model.carry has one place, {place}, for the {len(found)} files {pattern}"
        for path in found:
            name = Path(place or path.relative_to(folder))
            name /= path.name if place and place.endswith("/") and not path.is_dir() else ""
            for file in _files_in(path) if path.is_dir() else [path]:
                link(unshared(file), folder_of(member) / name / file.relative_to(path))
    return None


def link(source: Path, target: Path) -> None:
    """Hard-link a file that will never change, or else copy it."""
    try:
        os.link(source.resolve(), vacant(target))
    except OSError:  # not every file system has links
        shutil.copyfile(source, vacant(target))


def unshared(path: Path) -> Path:
    """Replace a link by a copy, so that neither file changes with the other."""
    if path.is_symlink() or path.stat().st_nlink > 1:
        shutil.copyfile(path, path.with_name(f".{path.name}.copy")).replace(path)
    return path


def vacant(path: Path) -> Path:
    """Clear a path, so that it is not written through a link to a file of the user's."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    return path


def _files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())
