"""What the first member says of the whole ensemble."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from letkf_mpi.ensemble import Field, Layout
from letkf_mpi.errors import InputError
from letkf_mpi.netcdf.catalog import Catalog
from letkf_mpi.netcdf.conventions import TIME_NAMES, role, standard_name
from letkf_mpi.netcdf.files import Variable
from letkf_mpi.netcdf.recognition.horizontal import Horizontal
from letkf_mpi.netcdf.recognition.levels import Verticals
from letkf_mpi.netcdf.recognition.masks import Mask, Masks
from letkf_mpi.netcdf.recognition.storage import Storage
from letkf_mpi.netcdf.recognition.terms import Levels
from letkf_mpi.netcdf.settings import EnsembleFiles
from letkf_mpi.times import GREGORIAN


@dataclass(frozen=True, eq=False)
class Entry:
    """A field, and what is needed to read and describe it."""

    field: Field
    storage: Storage
    mask: Mask | None
    long_name: str
    timed: bool
    """Whether the file gives it a time dimension."""


class Surveyor:
    """Recognises the fields of a member."""

    def __init__(self, catalog: Catalog, settings: EnsembleFiles) -> None:
        self._catalog = catalog
        self._horizontal = Horizontal(catalog, settings)
        self._verticals = Verticals(catalog, settings, self._horizontal)
        self._masks = Masks(catalog, settings)

    def entries(self, name: str) -> dict[str, Entry]:
        """A field's, and those of the fields that give its levels."""
        found: dict[str, Entry] = {}
        wanted = [name]
        while wanted:
            if (name := wanted.pop()) not in found:
                found[name] = self._entry(self._variable(name))
                vertical = found[name].field.vertical
                if vertical and isinstance(vertical.levels, Levels):
                    wanted += [t.name for t in vertical.levels.terms.values() if t.constant is None]
        return found

    def _variable(self, name: str) -> Variable:
        variable = self._catalog.require(name)
        if variable.file in self._catalog.grid_files:
            raise InputError(f"{variable} is in a grid file, not in the members; leave it out")
        if variable.dims == (name,) or role(variable) in ("lon", "lat"):
            raise InputError(f"{variable} is a coordinate, not a field; leave it out")
        return variable

    def _entry(self, variable: Variable) -> Entry:
        storage = Storage.of(variable, self._horizontal(variable))
        field = Field(
            variable.name,
            storage.placement.grid,
            self._verticals(variable, storage) if storage.level_dim else None,
            storage.levels,
            variable.packing().dtype,
            variable.text("units"),
            standard_name(variable),
            storage.axes,
        )
        long_name = variable.text("long_name") or variable.text("description") or variable.name
        hidden = set(variable.all_dims) - {
            *variable.dims,
            self._catalog.member_dims.get(variable.file),
        }
        return Entry(field, storage, self._masks(variable, storage), long_name, bool(hidden))


@dataclass(frozen=True, eq=False)
class Survey:
    settings: EnsembleFiles
    layout: Layout
    entries: dict[str, Entry]
    constants: dict[tuple[int, str], np.ndarray]
    first: str
    """The member that was surveyed."""

    @classmethod
    def of(cls, catalog: Catalog, settings: EnsembleFiles, also: Iterable[str]) -> "Survey":
        _check_settings(catalog, settings)
        surveyor, entries = Surveyor(catalog, settings), dict[str, Entry]()
        for name in settings.variables:
            entries |= surveyor.entries(name)
        space = entries[settings.variables[0]].field.grid.space
        for name, entry in entries.items():
            if entry.field.grid.space != space:
                raise InputError(
                    f"{catalog}: {name} is on a {entry.field.grid}, whose distances do not compare "
                    f"with those of {settings.variables[0]}; analyse them apart"
                )
        for name in also:
            if name not in entries and any(name in file.variables for file in catalog.files):
                try:
                    entries |= surveyor.entries(name)
                except InputError as error:
                    logging.getLogger("letkf").warning("%s cannot be observed: %s", name, error)
        entries = {name: entries[name] for name in (*settings.variables, *entries)}
        fields = {name: entry.field for name, entry in entries.items()}
        layout = Layout(fields, tuple(settings.variables), catalog.calendar)
        return cls(settings, layout, entries, catalog.constants, str(catalog))

    def check(self, member: Catalog) -> None:
        """Refuse a member that is not like the first."""
        calendars = {member.calendar, self.layout.calendar}
        if member.times and len(calendars) > 1 and calendars != {"standard", GREGORIAN}:
            raise self._unlike(f"{member}: the calendar is {member.calendar}", self.layout.calendar)
        for name, entry in self.entries.items():
            self._check_field(member, member.require(name), entry)
        for (part, name), expected in self.constants.items():
            if variable := member.find(name, member.files[min(part, len(member.files) - 1)]):
                self._check_constant(variable, expected)

    def _check_field(self, member: Catalog, variable: Variable, entry: Entry) -> None:
        storage, units = entry.storage, variable.text("units")
        if (variable.dims, variable.shape) != (storage.dims, storage.shape):
            sizes = ", ".join(f"{dim}={size}" for dim, size in zip(storage.dims, storage.shape))
            raise self._unlike(f"{variable} has the shape {variable.outline()}", f"({sizes})")
        if units and entry.field.units and units != entry.field.units:
            raise self._unlike(f"{variable} is in {units}", entry.field.units)
        if variable.name in self.layout.analysed and not member.is_members_own(variable):
            raise InputError(
                f"{variable} has no member dimension, so cannot be analysed; leave it out"
            )

    def _check_constant(self, variable: Variable, expected: np.ndarray) -> None:
        values = variable.numbers()
        if values.shape != expected.shape:
            raise self._unlike(f"{variable} has the shape {values.shape}", expected.shape)
        if np.array_equal(values, expected):
            return
        # One member may hold as float32 what another holds as float64.
        differs = ~np.isclose(values, expected, rtol=3e-7, atol=1e-12, equal_nan=True)
        if differs.any():
            index = np.unravel_index(differs.argmax(), differs.shape)
            place = ", ".join(
                f"{d}={i}"
                for d, i in (variable.file.fixed | dict(zip(variable.dims, index))).items()
                if d in variable.all_dims
            )
            timed = any(map(TIME_NAMES.fullmatch, variable.all_dims))
            raise self._unlike(
                f"{variable}[{place}] is {values[index]:.8g}",
                f"{expected[index]:.8g}",
                " at all times; if the grid moves, as a nest may, keep one time in each file"
                * timed,
            )

    def _unlike(self, finding: str, expected: object, more: str = "") -> InputError:
        return InputError(
            f"{finding}, but {expected} in the first member, {self.first}; "
            f"all members must have the same grid, coordinates and units{more}"
        )


def _check_settings(catalog: Catalog, settings: EnsembleFiles) -> None:
    if settings.member_dimension and not catalog.member_dims:
        raise InputError(
            f"{catalog}: has no dimension {settings.member_dimension}; correct "
            f"`ensemble.member_dimension` to one of {', '.join(catalog.files[0].sizes)}"
        )
    for name in settings.variables:
        if sum(name in file.variables for file in catalog.files) > 1:
            raise InputError(
                f"{catalog}: were taken as one member, but more than one holds {name}; "
                "give `ensemble.files` as one glob for each kind of file"
            )
    for key in ("positions", "vertical", "mask"):
        setting = getattr(settings, key)
        for pattern in setting if isinstance(setting, dict) else ():
            if not any(fnmatchcase(variable.name, pattern) for variable in catalog.variables()):
                catalog.require(pattern, purpose=f", which `ensemble.{key}` names")
