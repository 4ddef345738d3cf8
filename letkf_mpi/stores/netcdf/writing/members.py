"""Writing members: each is its background again, with new values for the analysed fields."""

import os
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.ensemble.layout import ALL
from letkf_mpi.ensemble.store import Block
from letkf_mpi.stores.netcdf.chunks import Deflated
from letkf_mpi.stores.netcdf.files import FileVariable, Window, writing
from letkf_mpi.stores.netcdf.members import Group, NetcdfStore
from letkf_mpi.stores.netcdf.packing import Packing
from letkf_mpi.stores.netcdf.parts import refuse_borrowed
from letkf_mpi.stores.netcdf.pieces import PieceReader
from letkf_mpi.stores.netcdf.recognition.survey import Survey
from letkf_mpi.stores.netcdf.writing import consistency
from letkf_mpi.stores.netcdf.writing.copying import copy_file
from letkf_mpi.stores.netcdf.zarr_store import Array


class Encoded(NamedTuple):
    """A piece as its file stores it, on its way to the rank that writes the file."""

    piece: Block
    size: int
    box: tuple
    content: Any
    """Numbers; or the chunks that hold them, encoded."""
    rounding: np.ndarray | None = None
    """For the first member, as `consistency.rounding` gives it."""


class MemberWriter:
    """A `Sink` that writes each input file again in `folder`.

    Any rank may `encode` a piece, but all of a file's pieces must be `store`d by one.
    """

    clipped: Counter[str]
    """By variable, how many of this rank's values lay beyond what their file can hold."""

    whole = False
    """Set by a caller that will write every analysed value, which then need not be copied first."""

    def __init__(
        self, background: NetcdfStore, folder: Path, to: list[Group] | None = None
    ) -> None:
        """`to` gives the files other paths than their own names in `folder`."""
        self.background, self.one_writer = background, background.per_group > 1
        self.clipped = Counter()
        groups = to or _destinations(background.groups, folder)
        self._result = NetcdfStore(background.survey, groups, background.per_group, background.time)
        self._reader = PieceReader(background, {})
        self._open: dict[Group, _Copy | _Fresh] = {}
        self._names = (*background.layout.analysed, *background.layout.parameters)
        fields = map(background.layout.field, self._names)
        values = background.per_group * sum(field.levels * field.grid.x.size for field in fields)
        self._lacking = dict.fromkeys(groups, values)
        self._rounding: dict[str, np.ndarray] = {}
        self._stale = False
        self._homes: dict[Group, dict[str, tuple[Path, str, bool]]] = {}

    def write(self, member: int, name: str, values: np.ndarray, rows: slice = ALL) -> None:
        if values.size:
            self.store(self.encode(Block(member, name, ALL, rows), values))

    def encode(self, piece: Block, values: np.ndarray, fill: Any = None) -> Encoded:
        """`fill`, if it is known, is what the background stores wherever `values` are NaN."""
        survey, reader = self.background.survey, self._reader
        variable, window = reader.find(piece)
        values = survey.entries[piece.name].storage.to_file(values)
        packing, lost = variable.packing(survey.settings.missing), None
        if piece.member == 0:
            lost = consistency.rounding(variable, packing, values, lambda: variable.raw(window))
        raw, clipped = packing.encode(values)
        if clipped:
            self.clipped[piece.name] += clipped
        if (kept := np.isnan(values)).any():
            raw = np.where(kept, reader.raw(variable, window) if fill is None else fill, raw)
        index = variable.index(window)
        if self._datasets(piece.member) and (chunks := reader.deflated.chunks(variable)):
            from letkf_mpi.stores.netcdf.writing import afresh

            along = self.background.catalog(piece.member).member_dims.get(variable.file)
            axis = variable.all_dims.index(along) if along else None
            return Encoded(piece, raw.size, index, afresh.encode(chunks, index, raw, axis), lost)
        files = variable.stored.encode(index, raw) if isinstance(variable.stored, Array) else None
        return Encoded(piece, raw.size, index, files or raw, lost)

    def store(self, encoded: Encoded) -> None:
        member = encoded.piece.member
        if (paths := self._result.paths(member)) not in self._open:
            self._reader.find(encoded.piece)
            sources, datasets = self.background.paths(member), self._datasets(member)
            self._open[paths] = (
                _Fresh(sources, paths, datasets)
                if datasets
                else _Copy(sources, paths, self._result, self._replaced(member))
            )
        self._open[paths].store(encoded)
        if encoded.rounding is not None:
            name = encoded.piece.name
            self._rounding[name] = self._rounding.get(name, 0) + encoded.rounding
        self._lacking[paths] -= encoded.size
        if not self._lacking[paths]:
            self._finish(paths)

    def close(self) -> NetcdfStore:
        for paths in list(self._open):
            self._finish(paths)
        self._reader.close()
        return self._result

    def _finish(self, paths: Group) -> None:
        (written := self._open.pop(paths)).close()
        if isinstance(written, _Fresh) and self._stale:
            with self._result.open(paths, "r+") as member:
                consistency.drop_stale(member, self._names)
        while paths == self._result.paths(0) and self._rounding:
            consistency.warn_if_swallowed(*self._rounding.popitem())

    def _replaced(self, member: int) -> list[tuple[FileVariable, str | None]]:
        """What need not be copied, each with its dimension of members."""
        catalog = self.background.catalog(member)
        variables = map(catalog.require, self.background.layout.analysed if self.whole else ())
        return [(one, catalog.member_dims.get(one.file)) for one in variables]

    def _datasets(self, member: int) -> dict[str, tuple[Path, str, bool]]:
        """Of the member that was found last."""
        if (paths := self.background.paths(member)) not in self._homes:
            catalog = self.background.catalog(member)
            variables = {name: catalog.require(name) for name in self._names}
            for variable in variables.values():
                refuse_borrowed(variable)
            self._stale |= any(map(consistency.has_stale, variables.values()))
            self._homes[paths] = _datasets(variables, self._reader.deflated)
        return self._homes[paths]


def _datasets(
    variables: dict[str, FileVariable], files: Deflated
) -> dict[str, tuple[Path, str, bool]]:
    """Each variable's file and HDF5 dataset, and whether it is deflated. It is empty unless some
    are, and none needs NetCDF itself, for its quantization or for another filter."""
    if not any(map(files.chunks, variables.values())):
        return {}
    found = {}
    for name, variable in variables.items():
        dataset, deflated = files.dataset(variable), bool(files.chunks(variable))
        if dataset is None or variable.stored.quantization():
            return {}
        if not deflated and dataset.id.get_create_plist().get_nfilters():
            return {}
        found[name] = variable.file.path, dataset.name, deflated
    return found


class _Copy:
    """A member's files, copied, in which values are then replaced."""

    def __init__(
        self,
        sources: Group,
        targets: Group,
        result: NetcdfStore,
        replaced: list[tuple[FileVariable, str | None]],
    ) -> None:
        for source, target in zip(sources, targets):
            copy_file(source, target, [one for one in replaced if one[0].file.path == source])
        self._catalog, self._result = result.open(targets, "r+"), result

    def store(self, encoded: Encoded) -> None:
        member, name, levels, rows = encoded.piece
        self._catalog.choose(member % self._result.per_group)
        window = self._result.survey.entries[name].storage.window(rows, levels)
        variable = self._catalog.require(name)
        if isinstance(encoded.content, dict):
            with writing(variable.file.path):
                variable.stored.put(encoded.content)
        else:
            variable.store(encoded.content, window)

    def close(self) -> None:
        self._catalog.close()


class _Fresh:
    """A member's files, of which those with analysed fields are written afresh."""

    def __init__(
        self, sources: Group, targets: Group, datasets: dict[str, tuple[Path, str, bool]]
    ) -> None:
        from letkf_mpi.stores.netcdf.writing.afresh import Afresh

        self._datasets, self._files = datasets, {}
        for source, target in zip(sources, targets):
            if here := {
                name: deflated for path, name, deflated in datasets.values() if path == source
            }:
                self._files[source] = Afresh(source, target, list(filter(here.get, here)))
            else:
                copy_file(source, target)

    def store(self, encoded: Encoded) -> None:
        path, name, deflated = self._datasets[encoded.piece.name]
        if deflated:
            self._files[path].store(name, encoded.content)
        else:
            self._files[path].store_plain(name, encoded.box, encoded.content)

    def close(self) -> None:
        for file in self._files.values():
            file.close()


def store(survey: Survey, variable: FileVariable, values: np.ndarray, rows: slice) -> int:
    """Put (level, column) values into a member's variable. Returns how many were clipped."""
    if not values.size:
        return 0
    storage = survey.entries[variable.name].storage
    packing = variable.packing(survey.settings.missing)
    return replace_values(variable, packing, storage.to_file(values), storage.window(rows))


def replace_values(
    variable: FileVariable, packing: Packing, values: np.ndarray, window: Window
) -> int:
    """Store the values that are not NaN. Returns how many were clipped."""
    raw, clipped = packing.encode(values)
    if (kept := np.isnan(values)).any():
        raw = np.where(kept, variable.raw(window), raw)
    variable.store(raw, window)
    return clipped


def _destinations(groups: list[Group], folder: Path) -> list[Group]:
    """Each file under its own name or, if names collide, under the folders that tell them apart."""
    paths = [path for group in groups for path in group]
    if len({path.name for path in paths}) == len(paths):
        return [tuple(folder / path.name for path in group) for group in groups]
    common = os.path.commonpath([os.path.normpath(path.absolute()) for path in paths])
    return [tuple(folder / os.path.relpath(path, common) for path in group) for group in groups]
