"""Copying a member's file, but for the bytes of values that are about to be replaced."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import netCDF4

from letkf_mpi.stores.netcdf.chunks import Deflated
from letkf_mpi.stores.netcdf.classic import extents
from letkf_mpi.stores.netcdf.files import FileVariable, writing
from letkf_mpi.stores.netcdf.zarr_store import Array, is_store

LARGE_BYTES = 16e6
"""A smaller file is copied whole, which is quicker than finding what to leave out."""
_BLOCK = 2**22

Span = tuple[int, int]
"""Of bytes, from the first to beyond the last."""


def copy_file(
    source: Path, target: Path, replaced: Sequence[tuple[FileVariable, str | None]] = ()
) -> None:
    """`replaced` are variables of the source whose present slice will be written whole, for every
    member along the dimension given. Their bytes may be left as zeros until then."""
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        if is_store(source):
            _copy_store(source, target, [one for one, along in replaced if _is_all(one, along)])
        elif replaced and source.stat().st_size > LARGE_BYTES:
            with contextlib.closing(Deflated()) as hdf5:
                spans = sorted(span for one in replaced for span in _spans(*one, hdf5))
            _copy_around(source, target, spans)
        else:
            shutil.copyfile(source, target)


def _is_all(variable: FileVariable, along: str | None) -> bool:
    """Whether its slice is all that it holds, as when it has no other times."""
    fixed, sizes = variable.file.fixed, variable.file.sizes
    return all(dim == along or sizes[dim] == 1 for dim in variable.all_dims if dim in fixed)


def _copy_store(source: Path, target: Path, emptied: list[FileVariable]) -> None:
    folders = {source / one.stored.array.path for one in emptied if isinstance(one.stored, Array)}

    def chunks(folder: str, names: list[str]) -> list[str]:
        kept = ("zarr.json", ".zarray", ".zattrs")
        return [name for name in names if name not in kept] if Path(folder) in folders else []

    shutil.copytree(
        source, target, ignore=chunks, copy_function=shutil.copyfile, dirs_exist_ok=True
    )
    for folder in (target, *filter(Path.is_dir, target.rglob("*"))):  # an archive is read-only
        folder.chmod(folder.stat().st_mode | 0o700)


def _spans(variable: FileVariable, along: str | None, hdf5: Deflated) -> Iterator[Span]:
    """Some or all of the bytes of its slice, where it is stored plainly."""
    stored = variable.stored
    if not isinstance(stored, netCDF4.Variable) or not stored.shape:
        return
    fixed = {dim: at for dim, at in variable.file.fixed.items() if dim != along}
    picked = [fixed.get(dim) for dim in variable.all_dims]
    if stored.filters() is None:  # NetCDF-3, in which a record variable's first axis has a stride
        with variable.file.path.open("rb") as stream:
            found, stride, _ = extents(stream)
        begin, size, recorded = found[list(stored.group().variables).index(stored.name)]
        starts = [begin + n * stride for n in range(len(stored)) if picked[0] in (None, n)]
        for start in starts if recorded else [begin]:
            yield from _leading(start, size, stored.shape[recorded:], picked[recorded:])
    elif (
        dataset := hdf5.dataset(variable)
    ) is None or dataset.id.get_create_plist().get_nfilters():
        return
    elif dataset.chunks:
        found_chunks: list = []
        dataset.id.chunk_iter(found_chunks.append)
        for chunk in found_chunks:
            places = zip(picked, chunk.chunk_offset, dataset.chunks)
            if all(at is None or (at, 1) == (corner, n) for at, corner, n in places):
                yield chunk.byte_offset, chunk.byte_offset + chunk.size
    elif (begin := dataset.id.get_offset()) is not None:
        yield from _leading(begin, dataset.nbytes, stored.shape, picked)


def _leading(
    begin: int, size: int, shape: Sequence[int], picked: Sequence[int | None]
) -> Iterator[Span]:
    """A slice of a contiguous array lies in one run if its indices come first."""
    count = next((n for n, at in enumerate(picked) if at is None and shape[n] > 1), len(shape))
    if all(at is None or n == 1 for at, n in zip(picked[count:], shape[count:])):
        for at, length in zip(picked[:count], shape):
            size //= length
            begin += (at or 0) * size
        yield begin, begin + size


def _copy_around(source: Path, target: Path, spans: list[Span]) -> None:
    length = source.stat().st_size
    with source.open("rb", buffering=0) as old, target.open("wb") as new:
        for start, stop in zip(
            [0, *(end for _, end in spans)], [*(top for top, _ in spans), length]
        ):
            new.seek(start)
            for at in range(start, stop, _BLOCK):
                new.write(os.pread(old.fileno(), min(_BLOCK, stop - at), at))
        new.truncate(length)
