"""Files that are the domains of one member: nests, or the components of a coupled model.

A variable goes by its own name unless an earlier domain has one of that name. It then takes the
number of its domain, as T_d02 does. So a member is still one set of fields, on several grids.
"""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from letkf_mpi.cf.names import MEMBER_DIMENSIONS, TIME_NAMES
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.profiles.schema import ModelProfile
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.conventions import role
from letkf_mpi.stores.files.parts import Split, paths_of
from letkf_mpi.stores.files.times import clocks
from letkf_mpi.stores.files.variables import File, FileVariable

_NUMBER = re.compile(r"(?<![a-z])(?:d|dom|domain|nest)_?(\d\d)(?!\d)", re.IGNORECASE)
"""As in WRF's wrfrst_d02, ICON's DOM02 and FV3's nest02."""
_BY_VARIABLE = "positions", "vertical", "vertical_units", "mask", "standard_names", "sums"


def may_be_domains(paths: Sequence[Path], split: Split) -> bool:
    """Whether the settings or the names say so. A number may as well be a member's."""
    if split is not None:
        return split == "domains"
    numbers = set(map(_number, paths))
    if any(".nest" in path.name for path in paths):  # FV3 gives its outer domain no number
        return len(numbers) > 1
    return len(numbers - {""}) > 1


def _number(path: Path) -> str:
    found = _NUMBER.findall(f"{path.parent.name}/{path.name}")
    return found[-1] if found else ""


@dataclass
class Domain:
    """Some open files of a member, which have their own grid and levels."""

    files: list[File]
    grid_files: list[File] = field(default_factory=list)
    names: dict[str, str] = field(default_factory=dict)
    """By their own names, those variables that go by another in the member."""

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(path for file in self.files for path in paths_of(file))

    def own(self, name: str) -> str:
        """What its files call a variable of the member."""
        return next((own for own, theirs in self.names.items() if theirs == name), name)

    def has(self, pattern: str) -> bool:
        files = self.files + self.grid_files
        names = (name for file in files for name in file.variables)
        return any(file.find(pattern) for file in files) or any(
            fnmatchcase(self.own(name), pattern) for name in names
        )

    def settings(self, whole: EnsembleFiles, domains: Sequence["Domain"]) -> EnsembleFiles:
        """For this domain alone. What no domain has falls to the first, which then refuses it."""

        def ours(name: str) -> bool:
            return self.has(name) or (self is domains[0] and not any(d.has(name) for d in domains))

        def spans(domain: Domain, dim: str | None) -> bool:
            return any(dim in file.sizes for file in domain.files)

        changes: dict[str, Any] = {
            key: tuple(dict.fromkeys(self.own(n) for n in getattr(whole, key) if ours(n)))
            for key in ("variables", "auxiliary")
        }
        for key in (key for key in _BY_VARIABLE if isinstance(getattr(whole, key), dict)):
            given = sorted(getattr(whole, key).items(), key=lambda one: one[0] != self.own(one[0]))
            changes[key] = {self.own(name): value for name, value in given if ours(name)}
        copies = (
            dim
            for dim in whole.copies
            if spans(self, dim) or not any(spans(one, dim) for one in domains)
        )
        grid = tuple(str(path) for file in self.grid_files for path in paths_of(file))
        changes |= {"copies": tuple(copies), "grid": Files(grid) if grid else None, "split": None}
        return replace(whole, **changes | {"variables": changes["variables"] or ("",)})


def domains_of(
    files: list[File], grid_files: list[File], profiles: Sequence[ModelProfile]
) -> list[Domain]:
    """A file joins the first domain that it can be a part of. Grid files that hold the same
    variables go one to each domain, and any others serve all."""
    models = {file: profile.model for file, profile in zip(files, profiles)}
    domains: list[Domain] = []
    for file in files:
        fitting = (one for one in domains if _belongs(file, one.files, models))
        if domain := next(fitting, None):
            domain.files.append(file)
        else:
            domains.append(Domain([file]))
    kinds = [frozenset(file.variables) for file in grid_files]
    for n, (file, kind) in enumerate(zip(grid_files, kinds)):
        one_each = kinds.count(kind) == len(domains)
        for domain in [domains[kinds[:n].count(kind)]] if one_each else domains:
            domain.grid_files.append(file)
    return domains


def _belongs(file: File, others: list[File], models: dict[File, str]) -> bool:
    """It has other fields than they have, and is of their model or else on their grid."""
    if any(other.find(name) for name, _ in _fields(file) for other in others):
        return False
    if models[file] and (known := {models[other] for other in others} - {""}):
        return models[file] in known
    ours = Outline.of(file)
    theirs = [Outline.of(other) for other in others]
    return all(map(ours.agrees, theirs)) and any(ours.sizes.keys() & o.sizes.keys() for o in theirs)


def tell_apart(domains: Sequence[Domain]) -> None:
    """Rename the variables that an earlier domain has too; but not its axes and times."""
    for kind in "files", "grid_files":
        seen, taken = set[File](), set[str]()
        for number, domain in enumerate(domains, 1):
            files = [file for file in getattr(domain, kind) if file not in seen]
            names = {name for file in files for name in file.variables}
            for file in files if taken else ():
                timely = {clock.variable for clock in clocks(file)}
                for name, variable in list(file.variables.items()):
                    if name in taken and _is_data(variable) and variable not in timely:
                        file.rename(variable, domain.names.setdefault(name, f"{name}_d{number:02}"))
            seen.update(files)
            taken |= names


def without_number(name: str) -> str:
    """T, for T_d02."""
    return re.sub(r"_d\d\d$", "", name)


def _is_data(variable: FileVariable) -> bool:
    counter = len(variable.all_dims) < 2 and TIME_NAMES.fullmatch(variable.short)
    return variable.numeric and not counter and variable.all_dims != (variable.name,)


def _fields(file: File) -> Iterator[tuple[str, dict[str, int]]]:
    """Its variables that have two dimensions in space, or else the most; each with their sizes."""
    space = {
        dim: size
        for dim, size in file.sizes.items()
        if not (TIME_NAMES.fullmatch(dim) or MEMBER_DIMENSIONS.fullmatch(dim))
    }
    sizes = {
        variable: {dim: space[dim] for dim in variable.all_dims if dim in space}
        for variable in file.variables.values()
        if _is_data(variable) and not variable.name.endswith(("bounds", "bnds"))
    }
    rank = min(2, max(map(len, sizes.values()), default=0))
    for variable, own in sizes.items():
        if len(own) >= rank and variable.real and not role(variable):
            yield variable.path, own


class Outline(NamedTuple):
    """Enough of a file to tell its grid from another."""

    fields: set[str]
    sizes: dict[str, int]
    ends: dict[str, np.ndarray]
    """The first and the last value of each horizontal coordinate."""

    @classmethod
    def of(cls, file: File) -> "Outline":
        fields = dict(_fields(file))
        placing = (v for v in file.variables.values() if v.all_dims and v.stored.size and role(v))
        return cls(
            set(fields),
            {dim: size for own in fields.values() for dim, size in own.items()},
            {variable.path: variable.numbers().ravel()[[0, -1]] for variable in placing},
        )

    def agrees(self, other: "Outline") -> bool:
        return all(other.sizes.get(dim, size) == size for dim, size in self.sizes.items()) and all(
            np.allclose(ends, other.ends.get(name, ends), rtol=3e-7, atol=0, equal_nan=True)
            for name, ends in self.ends.items()
        )


def kinds_of(files: Sequence[Path], split: Split) -> list[range]:
    """The indices of the files of each kind, which every member has one of.

    They come member by member, or kind by kind. Only a few are opened to tell which, for each is
    later held to the first of its kind.
    """

    @cache
    def outline(n: int) -> Outline:
        with File(files[n]) as file:
            return Outline.of(file)

    def alike(m: int, n: int) -> bool:
        first, second = outline(m), outline(n)
        if split == "domains" and not first.ends and _number(files[m]) != _number(files[n]):
            return False  # their positions are in grid files
        shared = len(first.fields & second.fields)
        return 2 * shared > max(len(first.fields), len(second.fields)) and first.agrees(second)

    every = range(len(files))
    step = next((n for n in every[1:] if alike(0, n)), len(files))
    if step > 1:
        return [every[n::step] for n in range(step)]
    kinds = []
    while every:
        count = 1 + bisect_left(every[1:], True, key=lambda n: not alike(every[0], n))
        kinds.append(every[:count])
        every = every[count:]
    return kinds
