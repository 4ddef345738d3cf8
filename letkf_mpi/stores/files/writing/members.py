"""Writing members: each is its background again, with new values for the analysed fields."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.ensemble.store import Block, EnsembleWriter
from letkf_mpi.stores.file_systems import keeps_writes_apart
from letkf_mpi.stores.files.reader import Group, MemberReader
from letkf_mpi.stores.files.variables import FileVariable
from letkf_mpi.stores.files.writing import consistency
from letkf_mpi.stores.formats.dataset import Index, Replaced, copy_file, reading, writing


class Encoded(NamedTuple):
    """A block as its file stores it, on its way to the rank that writes the file."""

    block: Block
    size: int
    box: Index
    content: Any
    """Numbers; or the chunks that hold them, encoded; or None if they are already written."""
    rounding: np.ndarray | None = None
    """For the first member, as `consistency.rounding` gives it."""


class MemberWriter(EnsembleWriter):
    """Writes each of the background's files again, to the matching one of `targets`.

    | A member's variables | Who writes |
    |---|---|
    | All lie plainly at known bytes | Every rank, its own blocks, into a copy (`_Plain`) |
    | Some are deflated | One rank, the chunks that others compress, into a new file (`_Fresh`) |
    | Otherwise | One rank, through the format's library, into a copy (`_Copy`) |
    """

    background: MemberReader

    def __init__(self, background: MemberReader, targets: list[Group]) -> None:
        super().__init__(background)
        self.members_per_file = count = background.members_per_file
        self._result = background.written_to(targets)
        self._open: dict[Group, _Plain | _Fresh] = {}
        self._names = (*background.layout.analysed, *background.layout.parameters)
        fields = map(background.layout.field, self._names)
        values = count * sum(field.levels * field.grid.x.size for field in fields)
        self._lacking = dict.fromkeys(targets, values)
        self._rounding: dict[str, np.ndarray] = {}
        self._stale = False
        self._begun: Collection[int] = ()
        self._copies: dict[int, dict[Path, Path]] = defaultdict(dict)
        self._plain: set[Group] = set()
        self._places: dict[Group, dict[str, _Hdf5Place]] = {}

    def blocks(self, name: str, max_bytes: float) -> list[tuple[slice, slice]]:
        return self.background.blocks(name, max_bytes)

    def owner(self, block: Block, ranks: int) -> None:
        return None

    @property
    def concurrent(self) -> bool:
        return keeps_writes_apart(self._result.paths(0)[0])

    def begin(self, shared: Mapping[int, bool]) -> None:
        for member in filter(shared.get, shared):
            self._rewritten(member)
            if self.background.paths(member) in self._plain:
                self._output(member)
        self._begun = shared

    def encode(self, block: Block, values: np.ndarray) -> Encoded:
        reader, survey = self.background, self.background.survey
        variable, window = reader.find(block)
        values = survey.entries[block.name].storage.to_file(values)
        packing, lost = variable.packing(survey.settings.missing), None
        if block.member == 0:
            lost = consistency.rounding(variable, packing, values, lambda: variable.raw(window))
        raw, clipped = packing.encode(values)
        if clipped:
            self.clipped[block.name] += clipped
        if (kept := np.isnan(values)).any():
            np.copyto(raw := raw.copy(), reader.in_gaps(block, kept), where=kept)
        index = variable.index(window)
        afresh = self._rewritten(block.member).get(block.name)
        if reader.paths(block.member) in self._plain:
            if begun := block.member in self._begun:
                self._write_plain(block, index, raw)
            return Encoded(block, raw.size, index, None if begun else raw, lost)
        with reading(variable):
            if afresh and afresh.chunks:
                from letkf_mpi.stores.formats.netcdf.afresh import encode

                along = reader.catalog(block.member, check_constants=False).member_dims.get(
                    variable.file
                )
                axis = variable.all_dims.index(along) if along else None
                content = encode(_deflated(variable), index, raw, axis)
            else:
                content = variable.stored.encode(index, raw)
        return Encoded(block, raw.size, index, content, lost)

    def store(self, encoded: Encoded) -> None:
        paths = self._result.paths(encoded.block.member)
        output = self._output(encoded.block.member)
        if type(output) is _Plain and encoded.content is not None:
            self._write_plain(encoded.block, encoded.box, encoded.content)
        output.store(encoded)
        if encoded.rounding is not None:
            name = encoded.block.name
            self._rounding[name] = self._rounding.get(name, 0) + encoded.rounding
        self._lacking[paths] -= encoded.size
        if not self._lacking[paths]:
            self._finish(paths)

    def close(self) -> MemberReader:
        for paths in list(self._open):
            self._finish(paths)
        self.background.close()
        return self._result

    def _write_plain(self, block: Block, index: Index, raw: np.ndarray) -> None:
        variable = self.background.find(block)[0]
        # By member, for several may be made from one file, as in `letkf perturb`.
        if not (copies := self._copies[member := block.member]):
            copies.update(zip(self.background.paths(member), self._result.paths(member)))
        with writing(copies[variable.file.path]):
            variable.stored.write_plain(copies, index, raw)

    def _output(self, member: int) -> "_Plain | _Fresh":
        if (paths := self._result.paths(member)) not in self._open:
            sources, datasets = self.background.paths(member), self._rewritten(member)
            if datasets:
                self._open[paths] = _Fresh(sources, paths, datasets)
            elif sources in self._plain:
                self._open[paths] = _Plain(sources, paths, self._replaced(member))
            else:
                self._open[paths] = _Copy(sources, paths, self._result, self._replaced(member))
        return self._open[paths]

    def _finish(self, paths: Group) -> None:
        (written := self._open.pop(paths)).close()
        if not isinstance(written, _Copy) and self._stale:
            with self._result.open(paths, "r+") as member:
                consistency.drop_stale(member, self._names)
        while paths == self._result.paths(0) and self._rounding:
            consistency.warn_if_swallowed(*self._rounding.popitem())

    def _replaced(self, member: int) -> dict[Path, list[Replaced]]:
        """By file, what need not be copied."""
        catalog, found = self.background.catalog(member, check_constants=False), defaultdict(list)
        for one in map(catalog.require, self.background.layout.analysed if self.whole else ()):
            along = catalog.member_dims.get(one.file)
            picked = [None if dim == along else one.file.fixed.get(dim) for dim in one.all_dims]
            found[one.file.path].append(Replaced(one.stored, picked))
        return found

    def _rewritten(self, member: int) -> dict[str, "_Hdf5Place"]:
        if (paths := self.background.paths(member)) not in self._places:
            catalog = self.background.catalog(member, check_constants=False)
            variables = {name: catalog.require(name) for name in self._names}
            for variable in variables.values():
                variable.refuse_linked()
            self._stale |= any(map(consistency.has_stale, variables.values()))
            with reading(catalog):
                self._places[paths] = _hdf5_places(variables)
                if all(map(_is_plain, variables.values())):
                    self._plain.add(paths)
        return self._places[paths]


class _Hdf5Place(NamedTuple):
    path: Path
    dataset: str
    chunks: bool
    """Whether it is deflated, and so written as whole chunks."""


def _is_plain(variable: FileVariable) -> bool:
    """Not if the members or the times vary fastest, for then each value would be a write."""
    last = variable.all_dims[-1:]
    scattered = any(dim in variable.file.fixed and variable.file.sizes[dim] > 1 for dim in last)
    return variable.stored.plain and not scattered


def _deflated(variable: FileVariable) -> Any:
    return getattr(variable.stored, "deflated", None)


def _hdf5_places(variables: dict[str, FileVariable]) -> dict[str, _Hdf5Place]:
    """Where each variable lies, if the files are to be written afresh: that is, if some are
    deflated, and none needs NetCDF itself, for its quantization or for another filter."""
    if not any(map(_deflated, variables.values())):
        return {}
    found = {}
    for name, variable in variables.items():
        dataset, deflated = getattr(variable.stored, "hdf5", None), bool(_deflated(variable))
        if dataset is None or getattr(variable.stored, "quantized", False):
            return {}
        if not deflated and dataset.id.get_create_plist().get_nfilters():
            return {}
        found[name] = _Hdf5Place(variable.file.path, dataset.name, deflated)
    return found


class _Plain:
    """A member's files, copied, in which `encode` then replaces values."""

    def __init__(
        self, sources: Group, targets: Group, replaced: dict[Path, list[Replaced]]
    ) -> None:
        for source, target in zip(sources, targets):
            copy_file(source, target, replaced[source])

    def store(self, encoded: Encoded) -> None:
        pass

    def close(self) -> None:
        pass


class _Copy(_Plain):
    """A member's files, copied, in which the library then replaces values."""

    def __init__(
        self,
        sources: Group,
        targets: Group,
        result: MemberReader,
        replaced: dict[Path, list[Replaced]],
    ) -> None:
        super().__init__(sources, targets, replaced)
        self._catalog = result.open(targets, "r+")

    def store(self, encoded: Encoded) -> None:
        variable = self._catalog.require(encoded.block.name)
        with writing(variable.file.path):
            variable.stored.put(encoded.box, encoded.content)
        variable.drop_stale()

    def close(self) -> None:
        self._catalog.close()


class _Fresh:
    """A member's files, of which those with analysed fields are written afresh."""

    def __init__(self, sources: Group, targets: Group, datasets: dict[str, _Hdf5Place]) -> None:
        from letkf_mpi.stores.formats.netcdf.afresh import Hdf5Rewriter

        self._datasets, self._files = datasets, {}
        for source, target in zip(sources, targets):
            if here := {
                name: deflated for path, name, deflated in datasets.values() if path == source
            }:
                self._files[source] = Hdf5Rewriter(source, target, list(filter(here.get, here)))
            else:
                copy_file(source, target)

    def store(self, encoded: Encoded) -> None:
        path, name, deflated = self._datasets[encoded.block.name]
        if deflated:
            self._files[path].store(name, encoded.content)
        else:
            self._files[path].store_plain(name, encoded.box, encoded.content)

    def close(self) -> None:
        for file in self._files.values():
            file.close()
