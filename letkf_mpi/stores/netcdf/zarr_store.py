"""A Zarr store made to look like a NetCDF file, so that its grid is found in the same way."""

import base64
import json
import struct
from pathlib import Path
from typing import Any

import numpy as np

from letkf_mpi.errors import InputError

_MARKS = ("zarr.json", ".zgroup")


def is_store(path: Path) -> bool:
    return path.is_dir() and any((path / mark).is_file() for mark in _MARKS)


def open_store(path: Path, mode: str) -> "Group":
    try:
        import zarr
    except ImportError:
        raise InputError(
            f"{path}: is a Zarr store; to read it, install letkf-mpi with the [zarr] extra"
        ) from None
    try:
        return Group(zarr.open_group(path, mode=mode), path)  # type: ignore[arg-type]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is not a Zarr group that can be read ({error})") from None


class Group:
    """As much of a netCDF4.Dataset as is used."""

    def __init__(self, group: Any, path: Path, outer: frozenset[str] = frozenset()) -> None:
        self._group, self._attributes = group, _attributes(group)
        self.variables = {name: Array(name, one, path) for name, one in sorted(group.arrays())}
        sizes = {dim: n for v in self.variables.values() for dim, n in zip(v.dimensions, v.shape)}
        self.dimensions = {dim: range(n) for dim, n in sizes.items() if dim not in outer}
        self.groups = {n: Group(one, path, outer | set(sizes)) for n, one in sorted(group.groups())}

    def ncattrs(self) -> list[str]:
        return list(self._attributes)

    def getncattr(self, name: str) -> Any:
        return self._attributes[name]

    def isopen(self) -> bool:
        return False

    def extract(self, path: Path, fixed: dict[str, int], without: str | None) -> None:
        """Write a store of one index along the `fixed` dimensions, less the dimension `without`."""
        import zarr

        form, attributes = self._group.metadata.zarr_format, dict(self._group.attrs)
        target = zarr.create_group(path, zarr_format=form, attributes=attributes, overwrite=True)
        for variable in self.variables.values():
            variable.extract(target, fixed, without)
        for name, group in self.groups.items():
            group.extract(path / name, fixed, without)


class Array:
    """As much of a netCDF4.Variable as is used."""

    def __init__(self, name: str, array: Any, path: Path) -> None:
        self.name, self.array, self.shape = name, array, array.shape
        self.size, self._folder = array.size, path / array.path
        self.dtype = self.datatype = np.dtype(array.dtype)
        self._attributes = attributes = _attributes(array)
        named = getattr(array.metadata, "dimension_names", None)
        self.dimensions = tuple(array.attrs.get("_ARRAY_DIMENSIONS") or named or ())
        if len(self.dimensions) != array.ndim or None in self.dimensions:
            raise InputError(
                f"{path}: {name} has no names for its dimensions; write the store with xarray"
            )
        attributes.pop("_ARRAY_DIMENSIONS", None)
        # As xarray has it: the fill value of format 2, and an attribute in format 3.
        if array.metadata.zarr_format == 2 and array.fill_value is not None:
            attributes["_FillValue"] = array.fill_value
        elif isinstance(fill := attributes.get("_FillValue"), str) and self.dtype.kind == "f":
            attributes["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]

    def ncattrs(self) -> list[str]:
        return list(self._attributes)

    def getncattr(self, name: str) -> Any:
        return self._attributes[name]

    def filters(self) -> dict[str, bool]:
        return {"chunks": True}

    def chunking(self) -> tuple[int, ...]:
        """Of the parts that are files, each of which is read and written whole."""
        return tuple(self.array.shards or self.array.chunks)

    def __getitem__(self, index: Any) -> np.ndarray:
        try:
            return np.array(self.array[index])
        except Exception as error:  # each codec has errors of its own
            raise OSError(f"a chunk cannot be decoded: {error}") from None

    def encode(self, index: tuple, values: np.ndarray) -> dict[str, bytes] | None:
        """By name, the chunks that hold `values` at `index`; None if they hold others too."""
        import zarr

        for at, step, size in zip(index, self.chunking(), self.shape):
            start, stop, _ = (at if isinstance(at, slice) else slice(at, at + 1)).indices(size)
            if start % step or (stop % step and stop < size):
                return None
        files: dict[str, Any] = {}
        with zarr.config.set({"array.write_empty_chunks": True}):  # or an old one would stay
            place = zarr.storage.StorePath(zarr.storage.MemoryStore(files))
            zarr.Array(zarr.AsyncArray(self.array.metadata, place))[index] = values
        return {name: content.to_bytes() for name, content in files.items()}

    def extract(self, group: Any, fixed: dict[str, int], without: str | None) -> None:
        array, attributes = self.array, dict(self.array.attrs)
        kept = [k for k, dim in enumerate(self.dimensions) if dim != without]
        dims = [self.dimensions[k] for k in kept]
        shape = [1 if dim in fixed else self.shape[k] for k, dim in zip(kept, dims)]
        old = array.metadata.zarr_format == 2
        copy = group.create_array(
            self.name,
            shape=shape,
            dtype=array.dtype,
            chunks=[max(1, min(array.chunks[k], n)) for k, n in zip(kept, shape)],
            compressors=array.compressors or None,
            fill_value=array.fill_value,
            attributes=attributes | ({"_ARRAY_DIMENSIONS": dims} if old else {}),
            dimension_names=None if old else dims,
        )
        copy[...] = self[tuple(fixed.get(d, slice(None)) for d in self.dimensions)].reshape(shape)

    def put(self, chunks: dict[str, bytes]) -> None:
        for name, content in chunks.items():
            (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / name).write_bytes(content)

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self.array[index] = values


def _attributes(node: Any) -> dict[str, Any]:
    """As NetCDF could hold them: what is not text, numbers or a list of either is left as JSON."""

    def plain(value: Any) -> Any:
        items = value if isinstance(value, list) else [value]
        if not any({*map(type, items)} <= kinds for kinds in ({str}, {int, float})):
            return json.dumps(value)
        return np.array(value) if items is value else value

    return {key: plain(value) for key, value in node.attrs.items() if value is not None}
