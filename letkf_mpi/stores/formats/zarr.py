"""A Zarr store as a `Dataset`."""

import base64
import json
import shutil
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.stores.formats.dataset import Array, Dataset, Index, Replaced

_METADATA = ("zarr.json", ".zarray", ".zattrs")


class ZarrDataset(Dataset):
    suffix = ".zarr"

    def __init__(self, group: Any, path: Path, outer: frozenset[str] = frozenset()) -> None:
        """`outer` are the dimensions of the groups that hold this one."""
        arrays = {name: _ZarrArray(name, one, path) for name, one in sorted(group.arrays())}
        super().__init__(arrays, _attributes(group))
        self._group, self._arrays, dims = group, arrays, outer | set(self.sizes)
        self.groups = {name: ZarrDataset(one, path, dims) for name, one in sorted(group.groups())}
        self.sizes = {dim: size for dim, size in self.sizes.items() if dim not in outer}

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        return path.is_dir() and any((path / name).is_file() for name in ("zarr.json", ".zgroup"))

    @classmethod
    def open(cls, path: Path, writable: bool) -> Dataset:
        try:
            import zarr
        except ImportError:
            raise InputError(
                f"{path}: is a Zarr store; to read it, install letkf-mpi with the [zarr] extra"
            ) from None
        try:
            return cls(zarr.open_group(path, mode="r+" if writable else "r"), path)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path}: is not a Zarr group that can be read ({error})") from None

    @classmethod
    def copy(cls, source: Path, target: Path, replaced: Sequence[Replaced] = ()) -> None:
        emptied = {
            array.folder
            for array, picked in replaced
            if isinstance(array, _ZarrArray)
            and all(at is None or size == 1 for at, size in zip(picked, array.shape))
        }

        def chunks(folder: str, names: list[str]) -> list[str]:
            return [n for n in names if n not in _METADATA] if Path(folder) in emptied else []

        shutil.copytree(
            source, target, ignore=chunks, copy_function=shutil.copyfile, dirs_exist_ok=True
        )
        for folder in (target, *filter(Path.is_dir, target.rglob("*"))):  # an archive is read-only
            folder.chmod(folder.stat().st_mode | 0o700)

    def extract(self, path: Path, fixed: Mapping[str, int], without: str | None) -> None:
        import zarr

        form, attributes = self._group.metadata.zarr_format, dict(self._group.attrs)
        target = zarr.create_group(path, zarr_format=form, attributes=attributes, overwrite=True)
        for array in self._arrays.values():
            array.extract(target, fixed, without)
        for name, group in self.groups.items():
            group.extract(path / name, fixed, without)


class _ZarrArray(Array):
    chunks: tuple[int, ...]

    def __init__(self, name: str, array: Any, path: Path) -> None:
        named = getattr(array.metadata, "dimension_names", None)
        dims = array.attrs.get("_ARRAY_DIMENSIONS") or named or ()
        if len(dims) != array.ndim or None in dims:
            raise InputError(
                f"{path}: {name} has no names for its dimensions; write the store with xarray"
            )
        super().__init__(dims, array, _attributes(array))
        self.name, self.folder, attributes = name, path / array.path, self.attributes
        self.chunks = tuple(array.shards or array.chunks)  # whichever are files
        attributes.pop("_ARRAY_DIMENSIONS", None)
        # As xarray has it: the fill value of format 2, and an attribute in format 3.
        if array.metadata.zarr_format == 2 and array.fill_value is not None:
            attributes["_FillValue"] = array.fill_value
        elif isinstance(fill := attributes.get("_FillValue"), str) and self.dtype.kind == "f":
            attributes["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]

    def __getitem__(self, index: Index) -> np.ndarray:
        try:
            return np.array(self.values[index])
        except Exception as error:  # each codec has errors of its own
            raise OSError(f"a chunk cannot be decoded: {error}") from None

    def encode(self, index: Index, raw: np.ndarray) -> dict[str, bytes] | np.ndarray:
        """By name, the chunks that hold `raw` at `index`; or `raw`, if they hold others too."""
        import zarr

        for at, step, size in zip(index, self.chunks, self.shape):
            start, stop, _ = (at if isinstance(at, slice) else slice(at, at + 1)).indices(size)
            if start % step or (stop % step and stop < size):
                return raw
        files: dict[str, Any] = {}
        with zarr.config.set({"array.write_empty_chunks": True}):  # or an old one would stay
            place = zarr.storage.StorePath(zarr.storage.MemoryStore(files))
            zarr.Array(zarr.AsyncArray(self.values.metadata, place))[index] = raw
        return {name: content.to_bytes() for name, content in files.items()} or raw

    def extract(self, group: Any, fixed: Mapping[str, int], without: str | None) -> None:
        array, attributes = self.values, dict(self.values.attrs)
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

    def put(self, index: Index, encoded: dict[str, bytes] | np.ndarray) -> None:
        if not isinstance(encoded, dict):
            self[index] = encoded
            return
        for name, content in encoded.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(content)


def _attributes(node: Any) -> dict[str, Any]:
    """As NetCDF could hold them: what is not text, numbers or a list of either is left as JSON."""

    def plain(value: Any) -> Any:
        items = value if isinstance(value, list) else [value]
        if not any({*map(type, items)} <= kinds for kinds in ({str}, {int, float})):
            return json.dumps(value)
        return np.array(value) if items is value else value

    return {key: plain(value) for key, value in node.attrs.items() if value is not None}
