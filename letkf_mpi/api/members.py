"""A rank's members as arrays, read and written as if each were a file."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np

from letkf_mpi.api.arrays import Arrays, Variables
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.ensemble.store import Block, Blocking, EnsembleWriter
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.stores.netcdf.catalog import member_dimension
from letkf_mpi.stores.netcdf.files import File
from letkf_mpi.stores.netcdf.members import NetcdfStore, open_groups
from letkf_mpi.stores.netcdf.recognition.survey import Survey
from letkf_mpi.stores.netcdf.writing.members import store

_NAME = Path("the ensemble")


def find_members(variables: Variables, named: str | None) -> str:
    """The dimension that counts the members."""
    file = File(_NAME, dataset=Arrays(variables))
    if found := member_dimension(file, named):
        return found
    raise InputError(
        f"{_NAME}: has no dimension {named or 'that is known to count members'}; name one of "
        f'{", ".join(file.sizes)} with ensemble={{"member_dimension": ...}}'
    )


@dataclass(frozen=True)
class Members:
    """An `Opener` of this rank's members, each of which keeps a member dimension of 1."""

    held: dict[int, Variables]
    attributes: Mapping[Any, Any]

    def __call__(self, path: Path, mode: str) -> File:
        held = self.held[int(path.name.removeprefix("member "))]
        return File(path, dataset=Arrays(held, self.attributes))


class HeldEnsemble(NetcdfStore):
    """Members are counted from 0 in messages, as they are in Python."""

    blocks, owner = Blocking.blocks, Blocking.owner  # as in memory, not as in files

    @classmethod
    def of(
        cls,
        comm: Communicator,
        members: Members,
        size: int,
        settings: EnsembleFiles,
        also: Collection[str] = (),
    ) -> Self:
        """Collective. The first rank surveys the first member."""
        groups = [(Path(f"member {member}"),) for member in range(size)]

        def look() -> tuple[Survey, float | None]:
            ensemble = open_groups(groups, settings, also, members)
            return ensemble.survey, ensemble.time

        survey, time = comm.on_root(look)
        # As in one file of many members, whose times may run along the member dimension.
        survey = replace(survey, settings=msgspec.structs.replace(settings, mixed_times=True))
        return cls(survey, groups, 1, time, members)

    def locate(self, member: int, name: str, level: int, column: int) -> str:
        index = self.survey.entries[name].storage.indices(level, column)
        return f"member {member}: {name}[{', '.join(f'{dim}={i}' for dim, i in index.items())}]"


class HeldWriter(EnsembleWriter):
    """Writes into copies of the analysed variables."""

    def __init__(self, background: HeldEnsemble, members: Members) -> None:
        analysed = (*background.layout.analysed, *background.layout.parameters)
        super().__init__(background)
        self.held = {
            member: held | {name: held[name].copy(data=np.array(held[name])) for name in analysed}
            for member, held in members.held.items()
        }
        self._result = HeldEnsemble(
            background.survey,
            background.groups,
            1,
            background.time,
            replace(members, held=self.held),
        )

    def store(self, encoded: tuple[Block, np.ndarray]) -> None:
        (member, name, _, rows), values = encoded
        variable = self._result.catalog(member).require(name)
        self.clipped[name] += store(self._result.survey, variable, values, rows)

    def close(self) -> HeldEnsemble:
        return self._result
