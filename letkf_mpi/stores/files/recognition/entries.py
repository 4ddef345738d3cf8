"""Recognising one field of a member: its grid, levels and mask."""

from dataclasses import dataclass, replace

from letkf_mpi import notices
from letkf_mpi.cf.names import LEAD_NAMES
from letkf_mpi.ensemble.layout import Field
from letkf_mpi.ensemble.limits import EXPRESSIONS, Limits
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.grid.mask import Mask, MaskByRows
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.conventions import long_name, role, standard_name
from letkf_mpi.stores.files.recognition.horizontal import Horizontal, Placement
from letkf_mpi.stores.files.recognition.masks import Masks
from letkf_mpi.stores.files.recognition.storage import Storage
from letkf_mpi.stores.files.recognition.vertical.expressions import Expressions, has_formula
from letkf_mpi.stores.files.recognition.vertical.levels import Verticals
from letkf_mpi.stores.files.recognition.vertical.terms import ComputedLevels
from letkf_mpi.stores.files.times import ElapsedTime
from letkf_mpi.stores.files.variables import File, FileVariable


@dataclass(frozen=True, eq=False)
class Entry:
    """A field, and what is needed to read and describe it."""

    field: Field
    storage: Storage
    mask: Mask | MaskByRows | None
    long_name: str
    timed: bool
    """Whether the file gives it a time dimension."""
    bounds: Limits
    """Those that its profile advises, or enforces."""
    truer: str | None
    """An `ensemble.vertical` for its true levels, if those that it has are nominal."""


class FieldRecognizer:
    """Recognises the fields of a member."""

    def __init__(self, catalog: Catalog, settings: EnsembleFiles) -> None:
        self._catalog, self._copies = catalog, settings.copies
        self._analysed = set(settings.variables)
        self._horizontal = Horizontal(catalog, settings)
        self._verticals = Verticals(catalog, settings, self.place)
        self.masks = Masks(catalog, settings, self.place)
        self._placed: dict[FileVariable, Storage] = {}

    def entries(self, name: str) -> dict[str, Entry]:
        """A field's, and those of the fields that give its levels."""
        found: dict[str, Entry] = {}
        wanted = [name]
        while wanted:
            if (name := wanted.pop()) not in found:
                found[name] = self._entry(self._catalog.require(name))
                for vertical in found[name].field.vertical, found[name].field.interfaces:
                    if vertical and isinstance(vertical.levels, ComputedLevels):
                        terms = vertical.levels.terms.values()
                        wanted += [term.name for term in terms if term.constant is None]
        return found

    def place(self, variable: FileVariable, beside: Placement | None = None) -> Storage:
        """One whose own positions cannot be told lies at `beside`, if it has those dimensions."""
        if variable not in self._placed:
            try:
                placement = self._horizontal(variable)
            except InputError:
                if not (beside and set(beside.dims) <= set(variable.dims)):
                    raise
                placement = beside
            self._placed[variable] = Storage.of(variable, placement, self._copies)
        return self._placed[variable]

    def _entry(self, variable: FileVariable) -> Entry:
        if variable.dims == (variable.name,) or role(variable) in ("lon", "lat"):
            raise InputError(f"{variable} is a coordinate, not a field; leave it out")
        storage, known = self.place(variable), variable.profile
        vertical = self._verticals(variable, storage) if storage.level_dim else None
        self._check_dimensions(variable.file, storage)
        limits = self._limits(variable)
        field = Field(
            variable.name,
            storage.placement.grid,
            vertical,
            storage.copies * storage.levels,
            variable.packing().dtype,
            variable.text("units"),
            standard_name(variable),
            storage.axes,
            copies=storage.copies,
            stack=storage.stack if storage.copy_dims else (),
            current=storage.current,
            limits=limits,
            signed=bool(known.signed),
            interfaces=self._interfaces(variable, storage) if vertical else None,
        )
        members = self._catalog.member_dims.get(variable.file)
        return Entry(
            field,
            storage,
            self.masks(variable, storage),
            long_name(variable) or variable.name,
            timed=bool(set(variable.all_dims) - {*variable.dims, members}),
            bounds=known.bounds_only(),
            truer=self._verticals.truer.get(vertical) if vertical else None,
        )

    def _limits(self, variable: FileVariable) -> Limits:
        """What its profile enforces. A rule holds only if the files have all that it reads."""
        known = variable.profile
        stated = known.stated()
        for key in known.bounds_only().stated() if not known.enforced else ():
            del stated[key]
        for key in EXPRESSIONS:
            if not all(self._catalog.find(name, variable) for name in known.reads(key)):
                stated.pop(key, None)
        # If nothing that it follows is analysed, it is analysed in its own right.
        if (leaders := known.reads_after("follows")) and self._analysed.isdisjoint(leaders):
            stated.pop("follows", None)
        return Limits(**stated)

    def _interfaces(self, variable: FileVariable, storage: Storage) -> Vertical | None:
        coordinate = self._catalog.find(variable.profile.interfaces or "", variable)
        if not (coordinate and has_formula(coordinate)):
            return None
        shape = tuple(n + (dim == storage.level_dim) for dim, n in zip(storage.dims, storage.shape))
        make = Expressions(self._catalog, self.place, variable, replace(storage, shape=shape))
        try:
            levels = make.parametric(coordinate)
        except InputError:  # a file may keep the coordinate, and not its terms
            return None
        return Vertical(coordinate.name, levels.units, levels)

    def _check_dimensions(self, file: File, storage: Storage) -> None:
        for dim in sorted(set(storage.copy_dims) - {*self._copies, *file.profile.copies}):
            if _holds_leads(file, dim):
                notices.warn(
                    "lead_times_taken_for_copies",
                    "{file}: {dimension} holds lead times, and no valid times: all take the same "
                    "weights, and every observation meets the first, whatever its own time. Name "
                    "it in `ensemble.copies` if that is right; or else give the file a "
                    "`valid_time` along it, and choose one with `ensemble.time`",
                    file=file.path,
                    dimension=dim,
                    settings={"ensemble.copies": [*self._copies, dim]},
                )
            else:
                notices.warn(
                    "dimension_taken_for_copies",
                    "{file}: {dimension} is not taken for levels: its slices all take the same "
                    "weights, and the first is observed. Name it in `ensemble.copies` if that is "
                    "right, or in `ensemble.member_dimension` if it counts the members",
                    file=file.path,
                    dimension=dim,
                    settings={"ensemble.copies": [*self._copies, dim]},
                )
        if storage.level_dim and _holds_leads(file, storage.level_dim):
            notices.warn(
                "lead_times_taken_for_levels",
                "{file}: {dimension} is taken for levels, but seems to hold lead times. Name it in "
                "`ensemble.copies`, and every observation meets the first; or else give the file a "
                "`valid_time` along it, and choose one with `ensemble.time`",
                file=file.path,
                dimension=storage.level_dim,
            )


def _holds_leads(file: File, dim: str) -> bool:
    axis = file.variables.get(dim)
    return bool(LEAD_NAMES.fullmatch(dim) or (axis and axis.numeric and ElapsedTime(axis).seconds))


def flattened(entries: dict[str, Entry]) -> dict[str, Entry]:
    """A single level of another kind than the fields aloft have is ignored: a height of 2 m
    beside pressures, say. No one radius could serve both."""
    fields = [entry.field for entry in entries.values()]
    deep = {bool(f.vertical.pascals) for f in fields if f.vertical and f.levels > f.copies}
    for name, entry in entries.items():
        field = entry.field
        single = field.vertical and field.levels == field.copies
        if single and deep and field.vertical and bool(field.vertical.pascals) not in deep:
            storage = replace(entry.storage, level_dim=None)
            stack = storage.stack if storage.copy_dims else ()
            field = replace(field, vertical=None, axes=storage.axes, stack=stack)
            entries[name] = replace(entry, field=field, storage=storage)
    return entries
