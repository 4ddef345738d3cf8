"""The fields, grids and levels of an ensemble, from its first member; and checks of the rest."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import TIME_NAMES
from letkf_mpi.cf.time import GREGORIAN, to_text
from letkf_mpi.ensemble.layout import Layout
from letkf_mpi.ensemble.settings import EnsembleFiles
from letkf_mpi.errors import InputError
from letkf_mpi.notices import Notice
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.parts import refuse_unlike
from letkf_mpi.stores.files.recognition.entries import Entry, FieldRecognizer, flattened
from letkf_mpi.stores.files.recognition.masks import LayerChecksums
from letkf_mpi.stores.files.recognition.parameters import parameters_among
from letkf_mpi.stores.files.recognition.quantities import quantities
from letkf_mpi.stores.files.times import SAME_TIME
from letkf_mpi.stores.files.variables import FileVariable


@dataclass(frozen=True, eq=False)
class Survey:
    settings: EnsembleFiles
    layout: Layout
    entries: dict[str, Entry]
    constants: Mapping[tuple[int, str], np.ndarray | LayerChecksums]
    first: str
    """The member that was surveyed."""
    origin: tuple[Path, ...]
    """Its files."""
    time: float | None
    count: float | None
    """Its time, as files with no epoch count it: in seconds, if their unit is one of time."""
    model: str
    """Whose profile was used, if any."""
    grid: tuple[Path, ...]
    """The grid files, if any field is read from them."""
    notices: tuple[Notice, ...] = ()
    """What was assumed in recognising it, and what the model may not start from."""

    @classmethod
    def of(
        cls,
        catalog: Catalog,
        settings: EnsembleFiles,
        also: Iterable[str],
        origin: tuple[Path, ...],
        time: float | None,
    ) -> "Survey":
        _check_settings(catalog, settings)
        catalog.check_times()
        for name, standard_name in settings.standard_names.items():
            named = catalog.require(name, purpose=", which `ensemble.standard_names` names")
            named.attributes["standard_name"] = standard_name
        for name in settings.sums:
            catalog.require(name, purpose=", which `ensemble.sums` names")
        recognizer, entries = FieldRecognizer(catalog, settings), dict[str, Entry]()
        parameters = parameters_among(settings.variables, catalog, recognizer)
        analysed = tuple(name for name in settings.variables if name not in parameters)
        for name in analysed:
            if (variable := catalog.require(name)).file in catalog.grid_files:
                raise InputError(f"{variable} is in a grid file, not in the members; leave it out")
            entries |= recognizer.entries(name)
            _check_needs(catalog, variable, settings)
        read = (name for one in analysed for name in entries[one].field.limits.reads())
        for name in [*settings.auxiliary, *read]:
            if name not in entries:
                entries = recognizer.entries(name) | entries
        if assumed := catalog.profile.assumes:
            notices.warn(
                "profile_assumes", "{file}: {assumption}", file=catalog, assumption=assumed
            )
        space = entries[analysed[0]].field.grid.space
        for name, entry in entries.items():
            if entry.field.grid.space != space:
                raise InputError(
                    f"{catalog}: {name} is on a {entry.field.grid}, whose distances do not compare "
                    f"with those of {analysed[0]}; analyse them apart"
                )
        for name in also:
            if name not in entries | parameters and any(
                name == v.name for v in catalog.variables()
            ):
                try:
                    entries |= recognizer.entries(name)
                except InputError as error:
                    notices.warn(
                        "field_cannot_be_observed",
                        "{name} cannot be observed: {cause}",
                        name=name,
                        cause=error,
                    )
        entries = flattened({name: entries[name] for name in (*analysed, *entries)})
        fields = {name: entry.field for name, entry in entries.items()}
        rank = len(entries[analysed[0]].storage.placement.dims)
        held = quantities(catalog, settings, rank)
        estimated = {name: entry.field for name, entry in parameters.items()}
        landless = frozenset(analysed if catalog.profile.land is False else ())
        layout = Layout(fields, analysed, catalog.calendar, held, estimated, landless)
        borrows = any(catalog.require(name).file in catalog.grid_files for name in entries)
        return cls(
            settings,
            layout,
            entries | parameters,
            catalog.constants | recognizer.masks.checksums,
            first=str(catalog),
            origin=origin,
            time=time,
            count=catalog.count[0] * (catalog.count[1].seconds or 1) if catalog.count else None,
            model=catalog.profile.model,
            grid=tuple(settings.grid.paths()) if settings.grid and borrows else (),
        )

    def compare_times(self, member: Catalog) -> None:
        """Warn if a member's slice is not the first's, or not the one that it restarts from."""
        if not member.clocks and member.count and not self.settings.mixed_times:
            count, counter = member.count
            first = None if self.count is None else self.count / (counter.seconds or 1)
            if first is not None and not np.isclose(count, first, rtol=1e-7, atol=0):
                notices.warn(
                    "member_times_differ",
                    "{variable} is {count:.10g}, but {expected:.10g} in the first member, {first}; "
                    "if the members are meant to be at different times, set `ensemble.mixed_times`",
                    variable=counter.variable,
                    count=count,
                    expected=first,
                    first=self.first,
                )
        latest = max(member.all_times, default=None)
        if member.profile.record and latest and self.time and latest > self.time + SAME_TIME:
            notices.warn(
                "record_is_not_the_latest",
                "{member}: {time} is analysed, and {model} restarts from the latest record, "
                "{latest}",
                member=member,
                time=to_text(self.time, member.calendar),
                model=member.profile.model,
                latest=to_text(latest, member.calendar),
            )

    def check(self, member: Catalog) -> None:
        """Refuse a member that is not like the first."""
        self.check_fields(member)
        self.check_constants(member)

    def check_fields(self, member: Catalog) -> None:
        calendars = {member.calendar, self.layout.calendar}
        if member.times and len(calendars) > 1 and calendars != {"standard", GREGORIAN}:
            raise self._unlike(f"{member}: the calendar is {member.calendar}", self.layout.calendar)
        for name, entry in self.entries.items():
            self._check_field(member, member.require(name), entry)

    def check_constants(self, member: Catalog) -> None:
        """This reads its coordinates and masks whole."""
        for (part, name), expected in self.constants.items():
            if variable := member.find(name, member.files[min(part, len(member.files) - 1)]):
                self._check_constant(variable, expected)

    def _check_field(self, member: Catalog, variable: FileVariable, entry: Entry) -> None:
        storage, units = entry.storage, variable.text("units")
        refuse_unlike(variable)
        if (variable.dims, variable.shape) != (storage.dims, storage.shape):
            sizes = ", ".join(f"{dim}={size}" for dim, size in zip(storage.dims, storage.shape))
            raise self._unlike(f"{variable} has the shape {variable.outline()}", f"({sizes})")
        if units and entry.field.units and units != entry.field.units:
            raise self._unlike(f"{variable} is in {units}", entry.field.units)
        if variable.name in self.settings.variables and not member.is_members_own(variable):
            raise InputError(
                f"{variable} has no member dimension, so cannot be analysed; leave it out"
            )

    def _check_constant(
        self, variable: FileVariable, expected: np.ndarray | LayerChecksums
    ) -> None:
        if isinstance(expected, LayerChecksums):
            if where := expected.difference(variable):
                raise InputError(
                    f"{variable} differs {where} from that of the first member, {self.first}; "
                    "all members must have the same mask"
                )
            return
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


def _check_needs(catalog: Catalog, variable: FileVariable, settings: EnsembleFiles) -> None:
    needed = (catalog.find(name, variable) for name in variable.profile.needs or ())
    if left := [
        other.name
        for other in needed
        if other and other.file in catalog.files and other.name not in settings.variables
    ]:
        notices.warn(
            "restart_variable_left_out",
            "{name} is analysed without {others}, which {model} starts from, so the forecast may "
            "lose the increment; add {them} to `ensemble.variables`",
            name=variable.name,
            others=" and ".join(left),
            model=variable.file.profile.model,
            them="them" if len(left) > 1 else "it",
        )


def _check_settings(catalog: Catalog, settings: EnsembleFiles) -> None:
    if settings.member_dimension and not catalog.member_dims:
        raise InputError(
            f"{catalog}: has no dimension {settings.member_dimension}; correct "
            f"`ensemble.member_dimension` to one of {', '.join(catalog.files[0].sizes)}"
        )
    dims = {dim for file in catalog.files for dim in file.sizes}
    if unknown := set(settings.copies) - dims:
        raise InputError(
            f"{catalog}: has no dimension {min(unknown)}; correct `ensemble.copies` to some of "
            f"{', '.join(sorted(dims))}"
        )
    for name in settings.variables:
        if sum(name in file.variables for file in catalog.files) > 1:
            raise InputError(
                f"{catalog}: were taken as one member, but more than one holds {name}; "
                "give `ensemble.files` as one glob for each kind of file, or set `ensemble.split` "
                'to "domains" if they are nests or the components of a coupled model'
            )
    for key in ("positions", "vertical", "vertical_units", "mask"):
        setting = getattr(settings, key)
        for pattern in setting if isinstance(setting, dict) else ():
            if not any(fnmatchcase(variable.name, pattern) for variable in catalog.variables()):
                catalog.require(pattern, purpose=f", which `ensemble.{key}` names")
