"""Which of a user's files are members, which belong together, and which describe the grid."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from msgspec.structs import replace

from letkf_mpi.cf.time import Date, to_text
from letkf_mpi.cf.units import metres, pascals
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.profiles.schema import ModelProfile, matches
from letkf_mpi.settings import Files
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.conventions import is_vertical, role
from letkf_mpi.stores.files.domains import Outline, may_be_domains
from letkf_mpi.stores.files.parts import group_parts
from letkf_mpi.stores.files.variables import FileVariable, is_state

PERTURBED = "perturbed.json"
"""What `letkf perturb` leaves beside its members."""
_GRID_NAME = re.compile(r".*(mesh|gri?d|domain|static|init|coord).*\.nc4?", re.IGNORECASE)


@dataclass(frozen=True)
class FileSummary:
    """What a file holds, or the tiles or subdomains that make one."""

    paths: tuple[Path, ...]
    largest: tuple[str, ...]
    """The names of its largest fields, by which files of a kind are known."""
    times: tuple[str, ...]
    """From the earliest, in whatever order the file has them."""
    time_dims: tuple[str, ...]
    members: int
    profile: ModelProfile
    has_state: bool
    """Whether it holds any of the variables that its profile calls the state."""
    latest: int | None
    """The index of the latest record, if times have no epoch."""
    outline: Outline
    media: frozenset[str]
    """"air" if it has levels of pressure, and "sea" if it has depths."""

    @classmethod
    def at(cls, paths: tuple[Path, ...]) -> "FileSummary":
        with Catalog(paths, EnsembleFiles(Files(()), ("",))) as catalog:
            fields = list(candidates(catalog))
            sizes = {variable.name: variable.stored.size for variable in fields}
            largest = tuple(name for name, n in sizes.items() if 2 * n >= max(sizes.values()))
            times = tuple(to_text(time, catalog.calendar) for time in sorted(catalog.times))
            dims = tuple(dim for clock, _ in catalog.clocks.values() for dim in clock.dims)
            state = any(map(is_state, fields))
            latest = int(catalog.count[1].values.argmax()) if catalog.count else None
            known = paths, largest, times, dims, catalog.size, catalog.profile, state, latest
            media = frozenset(filter(None, map(_medium, catalog.variables())))
            return cls(*known, Outline.of(catalog.files[0]), media)

    @property
    def path(self) -> Path:
        return self.paths[0]


def _medium(variable: FileVariable) -> str:
    units = variable.text("units")
    if len(variable.dims) != 1 or not is_vertical(variable):
        return ""
    if "hybrid_sigma_pressure" in variable.text("standard_name") or (pascals(units) or 1e4) < 1e4:
        return "air"
    down = variable.text("positive") == "down" or "depth" in variable.name.lower()
    return "sea" if down and metres(units) else ""


def candidates(catalog: Catalog) -> Iterator[FileVariable]:
    """A member's real-valued variables, less those that describe others."""
    variables = [variable for file in catalog.files for variable in file.variables.values()]
    described = {
        name for v in variables for name in f"{v.text('coordinates')} {v.text('bounds')}".split()
    }
    for variable in variables:
        coordinate = variable.dims in ((), (variable.name,)) or role(variable) in ("lon", "lat")
        if variable.real and not coordinate and variable.name not in described:
            yield variable


def arrange(paths: list[Path]) -> tuple[EnsembleFiles, list[FileSummary]]:
    """Settings for these files, with their largest fields as variables; and the members' files."""
    kinds: list[list[FileSummary]] = []
    summaries = [FileSummary.at(whole) for whole in group_parts(paths, None, None)]
    usual = next((summary.profile.grid for summary in summaries if summary.has_state), ())
    grid = [
        p for g in summaries if not g.has_state and matches(usual, [g.path.name]) for p in g.paths
    ]
    for summary in (summary for summary in summaries if summary.path not in grid):
        kind = next((k for k in kinds if set(k[0].largest) & set(summary.largest)), None)
        if kind is None:
            kinds.append(kind := [])
        kind.append(summary)

    counts = {len(kind) for kind in kinds if kind[0].has_state}

    def standing(kind: list[FileSummary]) -> tuple[bool, ...]:
        first, many = kind[0], len(kind) * kind[0].members > 1
        with_state = first.has_state or (many and len(kind) in counts)
        return bool(first.largest), many, with_state, bool(first.times)

    parts = [kind for kind in kinds if standing(kind) == max(map(standing, kinds))]
    grid += [
        path for kind in kinds if kind not in parts for summary in kind for path in summary.paths
    ]
    if not parts[0][0].largest:
        raise InputError(f"{paths[0]}: holds no real-valued field; give the model's own files")
    nests = [nest for kind in parts for nest in _by_grid(kind)]
    domains, parts = len(nests) > len(parts) or _are_coupled([kind[0] for kind in parts]), nests
    if len({len(kind) for kind in parts}) > 1:
        sizes = ", ".join(f"{len(kind)} like {kind[0].path}" for kind in parts)
        raise InputError(f"the files hold different variables ({sizes}); give the members alone")
    patterns = [pattern([path for summary in kind for path in summary.paths]) for kind in parts]
    if len(parts) > 1 and max(map(len, patterns)) > 1:
        patterns = [
            tuple(str(p) for summary in member for p in summary.paths) for member in zip(*parts)
        ]
    members = [summary for kind in parts for summary in kind]
    times = members[0].times
    once = {path.name: path for path in grid[::-1]}  # each member's folder may have a copy
    settings = EnsembleFiles(
        Files(sum(patterns, ())),
        tuple(dict.fromkeys(name for kind in parts for name in kind[0].largest)),
        time=Date.parse(times[-1]) if len(times) > 1 else None,
        mixed_times=len({summary.times for summary in members if len(summary.times) == 1}) > 1,
        files_per_member=len(parts),
        grid=Files(tuple(map(str, sorted(once.values(), key=grid.index)))) if grid else None,
        split="domains" if domains else None,
    )
    return settings, members


def _by_grid(kind: list[FileSummary]) -> list[list[FileSummary]]:
    """Files of the same variables are nests if there are equally many on each of several grids."""
    grids: list[list[FileSummary]] = []
    for summary in kind:
        same = next((one for one in grids if one[0].outline.agrees(summary.outline)), None)
        if same is None:
            grids.append(same := [])
        same.append(summary)
    named = may_be_domains([one[0].path for one in grids], None)
    return grids if named or {len(one) for one in grids} == {max(len(grids[0]), 2)} else [kind]


def _are_coupled(files: list[FileSummary]) -> bool:
    """Whether these files of a member are of different models, or of the air and of the sea."""
    models = {one.profile.model for one in files} - {""}
    media = [one.media for one in files]
    return len(models) > 1 or ({"air"} in media and {"sea"} in media)


def is_first_ensemble(member: Path) -> bool:
    """Whether `letkf perturb` made it, as a file or in a folder."""
    return any((folder / PERTURBED).is_file() for folder in member.absolute().parents[:2])


def usual_grids(settings: EnsembleFiles, profile: ModelProfile) -> list[Path]:
    """The files near the first member that are named as its model names grid files."""
    members = settings.files.paths()
    folder, found = members[0].parent, dict[Path, None]()
    places = [folder, folder / "INPUT"]
    for above in folder.parents[: 1 if folder.is_absolute() else 2]:  # not above the user's own
        places += [above, above / "INPUT"]
    for name in profile.grid:
        each = (Files((name,), place).paths(missing_ok=True) for place in places)
        others = ([path for path in paths if path not in members] for paths in each)
        found |= dict.fromkeys(next(filter(None, others), []))
    return list(found)


def named_as_grid(path: Path, profile: ModelProfile) -> bool:
    return bool(_GRID_NAME.fullmatch(path.name)) or matches(profile.grid, [path.name])


def with_grids_nearby(settings: EnsembleFiles) -> Iterator[EnsembleFiles]:
    """The settings with each file beside the members whose name suggests a grid."""
    members = settings.files.paths()
    for path in sorted(members[0].parent.iterdir()):
        if _GRID_NAME.fullmatch(path.name) and path not in members:
            yield replace(settings, grid=Files((str(path),)))


def pattern(paths: list[Path]) -> tuple[str, ...]:
    """One glob that gives just these files, if there is one; else their names."""
    names = [str(path) for path in paths]
    start = _common_start(names).rstrip("0123456789")
    end = _common_start([name[len(start) :][::-1] for name in names])[::-1]
    globs = f"{start}*{end.lstrip('0123456789')}", _starred(names)
    for glob in globs if len(paths) > 1 else ():
        if sorted(Files((glob,)).paths(missing_ok=True)) == sorted(paths):
            return (glob,)
    return tuple(names)


def _starred(names: list[str]) -> str:
    """The first name, with a star for each number in which the others differ from it."""
    pieces = zip(*(re.split(r"(\d+)", name) for name in names))
    return "".join(piece[0] if len(set(piece)) == 1 else "*" for piece in pieces)


def _common_start(names: list[str]) -> str:
    return "".join(column[0] for column in takewhile(lambda c: len(set(c)) == 1, zip(*names)))
