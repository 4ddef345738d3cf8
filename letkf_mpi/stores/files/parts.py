"""Files that are parts of one: the tiles of a cubed sphere, or the subdomains of processors."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from letkf_mpi.cf.names import TIME_NAMES
from letkf_mpi.errors import InputError
from letkf_mpi.profiles.schema import ModelProfile
from letkf_mpi.stores.files.variables import File, FileVariable
from letkf_mpi.stores.formats.dataset import Array, Dataset
from letkf_mpi.stores.formats.mitgcm import DATA, META
from letkf_mpi.stores.formats.views import TILE, FilePart, JoinedDataset

Split = Literal["tiles", "subdomains", "domains"] | None

_MEANINGS = "scale_factor", "add_offset", "_FillValue", "missing_value", "units"
_TILE = re.compile(r"(.*(?<![a-z])tile_?)(\d+)(.*)", re.IGNORECASE)
_PROCESSOR = re.compile(r"(.*(?:[._]|\.t))(\d+)(\.nc4?|\.h5|)")
_MITGCM_TILE = re.compile(r"(.*\.)(\d{3}\.\d{3})(\.data)")
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(\D*(?:\.nc4|\.h5)?)")


def _numbered(paths: Sequence[Path], form: re.Pattern[str]) -> list[list[int]]:
    """The indices of the paths, in sets whose names differ in that number alone."""
    sets: dict[object, list[tuple[int, int]]] = {}
    for k, path in enumerate(paths):
        match = (form is _PROCESSOR and _MITGCM_TILE.fullmatch(path.name)) or form.fullmatch(
            path.name
        )
        key = (path.parent, match[1], match[3]) if match else k
        sets.setdefault(key, []).append((int(match[2].replace(".", "")) if match else 0, k))
    return [[k for _, k in sorted(each)] for each in sets.values()]


def _forms(split: Split) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """The patterns of the file names of subdomains, and of tiles."""
    return (
        _LAST_NUMBER if split == "subdomains" else _PROCESSOR,
        _LAST_NUMBER if split == "tiles" else _TILE,
    )


def without_headers(paths: Sequence[Path]) -> list[Path]:
    """The files to open. MITgcm's .meta is read with the .data that it describes."""
    return list(dict.fromkeys(p.with_suffix(DATA) if p.suffix == META else p for p in paths))


def with_headers(paths: Sequence[Path]) -> tuple[Path, ...]:
    """The files to copy, move and check, which a model reads together."""
    pairs = ([p, p.with_suffix(META)] if p.suffix == DATA else [p] for p in paths)
    return tuple(p for pair in pairs for p in pair if p is pair[0] or p.is_file())


def group_parts(
    paths: Sequence[Path], profile: ModelProfile | None, split: Split
) -> list[tuple[Path, ...]]:
    """The paths, with those together that make one file. Names tell tiles. A number may as well
    be a member's as a processor's, so the first two files of each kind are asked."""
    of_subdomains, of_tiles, paths = *_forms(split), without_headers(paths)
    found: list[tuple[Path, ...]] = []
    asked: dict[str, bool] = {}
    for indices in _numbered(paths, of_subdomains):
        some = tuple(paths[k] for k in indices)
        kind = re.sub(r"\d+", "", some[0].name)
        if len(some) > 1 and kind not in asked:
            with File(some[0]) as first, File(some[1]) as second:
                asked[kind] = _are_subdomains([first, second], profile, split)
        found += [some] if asked.get(kind) else [(path,) for path in some]
    order = {path: k for k, path in enumerate(paths)}
    found.sort(key=lambda some: order[some[0]])
    tiled = _numbered([some[0] for some in found], of_tiles)
    return [tuple(path for k in indices for path in found[k]) for indices in tiled]


def join(files: list[File], profile: ModelProfile | None, split: Split) -> list[File]:
    """Open files, with one in place of those that are its parts."""
    if len(files) < 2:
        return files
    of_subdomains, of_tiles = _forms(split)
    joined = []
    for indices in _numbered([file.path for file in files], of_subdomains):
        some = [files[k] for k in indices]
        together = len(some) > 1 and _are_subdomains(some[:2], profile, split)
        joined += [_of_subdomains(some, profile, split)] if together else some
    sets = _numbered([file.path for file in joined], of_tiles)
    return [_of_tiles([joined[k] for k in indices], of_tiles) for indices in sets]


def paths_of(file: File) -> list[Path]:
    """A file's own path, or those of all its parts."""
    return [path for path, _ in _within(file.path, file.dataset)]


def _within(path: Path, dataset: Dataset) -> list[tuple[Path, Dataset]]:
    if not isinstance(dataset, JoinedDataset):
        return [(path, dataset)]
    return [each for part in dataset.parts for each in _within(part.path, part.dataset)]


def refuse_unlike(variable: FileVariable, values: bool = False) -> None:
    """Refuse parts that differ in a variable's packing, fill or units, or in its `values`."""

    def facts(stored: Array) -> dict[str, str]:
        found = {name: fact for name, fact in stored.attributes.items() if name in _MEANINGS}
        found |= {"values": stored[(slice(None),) * len(stored.shape)]} if values else {}
        return {name: str(np.asarray(fact).tolist()) for name, fact in found.items()}

    if not isinstance(variable.file.dataset, JoinedDataset):
        return
    parts = _within(variable.file.path, variable.file.dataset)
    first, *others = (facts(dataset.arrays[variable.short]) for _, dataset in parts)
    for (path, _), other in zip(parts[1:], others):
        for name in (name for name in first | other if first.get(name) != other.get(name)):
            raise InputError(
                f"{path}: {variable.name} has the {name} {other.get(name)}, but {first.get(name)} "
                f"in {parts[0][0]}; the parts of a member must be of one time, and stored alike"
            )


def _are_subdomains(two: list[File], given: ModelProfile | None, split: Split) -> bool:
    first, second = (_starts(file, file.recognised(given), split) for file in two)
    return split == "subdomains" or first != second


def _starts(file: File, profile: ModelProfile, split: Split) -> dict[str, tuple[float, int]]:
    """By dimension: the first index, or else the first coordinate, and the whole length or 0."""
    found: dict[str, tuple[float, int]] = {**file.dataset.subdomain}
    for dim in () if found else file.sizes:
        axis, rule = file.variables.get(dim), profile.subdomains.get(dim)
        if axis and (span := axis.attributes.get("domain_decomposition")) is not None:  # FMS
            found[dim] = int(span[2] - span[0]), int(span[1] - span[0] + 1)
        elif rule and (numbers := [_number(file, word) for word in rule.split()])[0]:
            found[dim] = numbers[0] - 1, numbers[-1] * (len(numbers) > 1)
        elif axis and axis.numeric and file.sizes[dim] and (rule == "" or split == "subdomains"):
            found[dim] = float(axis.numbers().flat[0]), -1
    return found


def _number(file: File, word: str) -> int:
    """A global attribute, or "name[k]" of one; 0 if there is none."""
    name, _, index = word.rstrip("]").partition("[")
    try:
        return int(np.atleast_1d(file.attribute(name, 0))[int(index or 0)])
    except (IndexError, ValueError):
        return 0


def _of_subdomains(files: list[File], given: ModelProfile | None, split: Split) -> File:
    profile = files[0].recognised(given)
    starts = [_starts(file, profile, split) for file in files]
    firsts: list[dict[str, int]] = [{} for _ in files]
    sizes = {}
    for dim, (_, whole) in starts[0].items():
        indices = [start.get(dim, (0, 0))[0] for start in starts]
        if whole < 0 and len(set(indices)) == 1:
            continue
        if whole < 0:
            axes = [file.variables[dim].numbers() for file in files]
            sense = -1 if any(axis[-1] < axis[0] for axis in axes) else 1
            values = np.unique(sense * np.concatenate(axes))
            indices = np.searchsorted(values, sense * np.array(indices)).tolist()
        for first, index in zip(firsts, indices):
            first[dim] = int(index)
        sizes[dim] = max(whole, *(first[dim] + f.sizes[dim] for first, f in zip(firsts, files)))
    name = f"{files[0].path} and the {len(files) - 1} files like it"
    if len({tuple(first.values()) for first in firsts}) < len(files):
        raise InputError(f"{name}: nothing in them says where each lies in the whole grid")
    count = _number(files[0], profile.subdomain_count)
    tiling = files[0].dataset.subdomain  # by tiles of one size, with no halo
    cells = len(files) * math.prod(files[0].sizes[dim] for dim in tiling)
    short = bool(tiling) and cells < math.prod(sizes.values())
    if count > 1 and count != len(files):
        raise InputError(
            f"{name}: a member has {count} such files; look for those that are missing"
        )
    # A model that counts its files may leave out those that are all land.
    if short or (count <= 1 and _has_gaps(files, firsts)):
        raise InputError(f"{name}: they leave a gap in the grid; look for a file that is missing")
    return _joined(files, firsts, sizes, (), profile.subdomain_halos)


def _has_gaps(files: list[File], firsts: list[dict[str, int]]) -> bool:
    for variable in files[0].variables.values():
        dims = [dim for dim in variable.all_dims if dim in firsts[0]]
        corners = {tuple(first[dim] for dim in dims) for first in firsts}
        if len(corners) < np.prod([len(set(axis)) for axis in zip(*corners)]):
            return True
    return False


def _of_tiles(files: list[File], form: re.Pattern[str]) -> File:
    if len(files) == 1:
        return files[0]
    numbers = [int(match[2]) for file in files if (match := form.fullmatch(file.path.name))]
    if numbers != list(range(numbers[0], numbers[0] + len(files))):
        raise InputError(f"{files[0].path}: its tiles are {numbers}; look for one that is missing")
    for file in files[1:]:
        if file.sizes != files[0].sizes:
            raise InputError(
                f"{file.path}: differs in shape from {files[0].path}; if it is a nest, give it a "
                "name with its own number, such as nest02"
            )
    stacked = [
        name
        for name, variable in files[0].dataset.arrays.items()
        if sum(not TIME_NAMES.fullmatch(dim) for dim in variable.dimensions) > 1
    ]
    return _joined(files, [{TILE: k} for k in range(len(files))], {TILE: len(files)}, stacked)


def _joined(
    files: list[File],
    firsts: list[dict[str, int]],
    sizes: dict[str, int],
    stacked: Sequence[str],
    halos: Mapping[str, tuple[str, str]] = {},
) -> File:
    def halo(file: File) -> dict[str, tuple[int, int]]:
        return {dim: (_number(file, a), _number(file, b)) for dim, (a, b) in halos.items()}

    for file in files:
        if lacking := files[0].dataset.arrays.keys() - file.dataset.arrays.keys():
            raise InputError(f"{file.path}: has no {min(lacking)}, as {files[0].path} has")
    parts = [
        FilePart(file.path, file.dataset, first, halo(file)) for file, first in zip(files, firsts)
    ]
    return File(files[0].path, files[0].mode, JoinedDataset(parts, sizes, stacked))
