"""Defining the fields of a layout, with their CF coordinates, in a new NetCDF file."""

from functools import partial
from itertools import count

import netCDF4
import numpy as np

from letkf_mpi.cf.time import EPOCH
from letkf_mpi.cf.units import pascals
from letkf_mpi.cf.vertical_formulas import HYBRID
from letkf_mpi.ensemble.columns import member_levels
from letkf_mpi.parallel import mapped
from letkf_mpi.stores.files.reader import MemberReader
from letkf_mpi.stores.files.recognition.entries import Entry
from letkf_mpi.stores.files.recognition.horizontal import Placement
from letkf_mpi.stores.files.recognition.vertical.terms import ComputedLevels, Term
from letkf_mpi.stores.files.writing import cf

_NUMBERED = {"standard_name": "model_level_number", "units": "1"}

Described = tuple[tuple[str, ...], tuple[str, ...]]
"""The dimensions of something in the file, and the auxiliary coordinates that go with them."""


class Template:
    """Defines the analysed fields in an empty file, with all that describes them."""

    def __init__(self, file: netCDF4.Dataset, background: MemberReader, kind: str) -> None:
        self._file, self._background, self._kind = file, background, kind
        self._taken = set(background.layout.analysed)
        self._described: dict[object, Described] = {}
        self._shared: dict[tuple, str] = {}
        entries = [background.survey.entries[name] for name in background.layout.analysed]
        self._time = self._add_time(any(entry.timed for entry in entries))
        for entry in entries:
            self._add_field(entry)

    def _add_field(self, entry: Entry) -> None:
        field = entry.field
        parts = [
            self._time,
            self._add_copies(entry),
            self._add_levels(entry),
            self._add_grid(entry.storage.placement),
        ]
        dims, coordinates = (sum(each, ()) for each in zip(*parts))
        fill = netCDF4.default_fillvals[field.dtype.str[1:]]
        variable = self._file.createVariable(field.name, field.dtype, dims, fill_value=fill)
        variable.set_auto_maskandscale(False)
        cf.describe(
            variable,
            long_name=f"{entry.long_name}: ensemble {self._kind}",
            units=field.units,
            standard_name=field.standard_name if self._kind == "mean" and field.units else "",
            coordinates=" ".join(coordinates),
        )

    def _add_time(self, as_dimension: bool) -> Described:
        time, calendar = self._background.time, self._background.layout.calendar
        if time is None:
            return (), ()
        name = self._name("time")
        dims = (self._file.createDimension(name, 1).name,) if as_dimension else ()
        self._add(name, dims, time, standard_name="time", units=EPOCH, calendar=calendar, axis="T")
        return dims, () if as_dimension else (name,)

    def _add_copies(self, entry: Entry) -> Described:
        sizes = zip(entry.storage.copy_dims, entry.storage.stack)
        return tuple(self._plain_dimension(*each) for each in sizes), ()

    def _add_grid(self, placement: Placement) -> Described:
        grid = placement.grid
        if grid in self._described:
            return self._described[grid]
        if placement.has_axes:
            axes = [self._add_axis(placement, k) for k in range(len(placement.coordinates))]
            return self._described.setdefault(grid, (tuple(axes[::-1]), ()))
        # CDO takes no more than two horizontal dimensions, so a cubed sphere becomes a mesh.
        sizes = zip(placement.dims, grid.shape) if len(grid.shape) < 3 else [("cell", grid.x.size)]
        dims, auxiliary = tuple(self._plain_dimension(*each) for each in sizes), []
        for k, coordinate in enumerate(placement.coordinates):
            auxiliary.append(self._name(coordinate.name if grid.space.spherical else "xy"[k]))
            self._add(auxiliary[-1], dims, (grid.x, grid.y)[k], **_position(placement, k))
        return self._described.setdefault(grid, (dims, tuple(auxiliary)))

    def _add_axis(self, placement: Placement, k: int) -> str:
        coordinate = placement.coordinates[k]
        key = k, coordinate.name, coordinate.values.tobytes()
        if key not in self._shared:
            dim = self._shared[key] = self._add_dimension(coordinate.name, coordinate.values.size)
            self._add(dim, (dim,), coordinate.values, **_position(placement, k))
        return self._shared[key]

    def _add_levels(self, entry: Entry) -> Described:
        vertical, storage = entry.field.vertical, entry.storage
        if vertical is None or storage.level_dim is None:
            return (), ()
        if vertical in self._described:
            return self._described[vertical]
        levels = vertical.levels
        if isinstance(levels, ComputedLevels) and not _has_cf_formula(levels):
            return self._described.setdefault(vertical, self._add_level_field(entry))
        dim = self._add_dimension(storage.level_dim, storage.levels)
        if isinstance(levels, ComputedLevels):
            self._add_formula(dim, levels)
        else:
            self._add(dim, (dim,), levels, axis="Z", **cf.of_levels(vertical))
        return self._described.setdefault(vertical, ((dim,), ()))

    def _add_level_field(self, entry: Entry) -> Described:
        """Levels that no formula gives are numbered, and their places are a field of their own."""
        vertical, storage = entry.field.vertical, entry.storage
        assert vertical and storage.level_dim
        field, dim = entry.field, self._plain_dimension(storage.level_dim, storage.levels)
        name = self._name("pressure" if vertical.pascals else "level")
        dims, rise = (dim, *self._add_grid(storage.placement)[0]), 0.0
        fill = netCDF4.default_fillvals[field.dtype.str[1:]]
        variable = self._file.createVariable(name, field.dtype, dims, fill_value=fill)
        cf.describe(variable, comment="of the first input member", **cf.of_levels(vertical))
        for rows, values in member_levels(self._background, 0, field):
            rise += np.nansum(values[-1] - values[0])
            np.copyto(values, fill, where=~np.isfinite(values))
            where = rows if len(dims) > 2 else field.grid.columns(rows)
            variable[:, where] = values.reshape(len(values), -1, *variable.shape[2:])
        if dim not in self._file.variables:
            sense = "down" if (rise > 0) == vertical.down else "up"
            numbers = np.arange(1, storage.levels + 1, dtype=np.int32)
            self._add(dim, (dim,), numbers, axis="Z", positive=sense, **_NUMBERED)
        return (dim,), (name,)

    def _add_formula(self, dim: str, levels: ComputedLevels) -> None:
        terms = {key: self._add_term(dim, term, levels) for key, term in _terms(levels).items()}
        assert levels.formula
        name, pressure = levels.formula.standard_name, levels.formula.pressures
        self._add(
            dim,
            (dim,),
            levels.parameter,
            standard_name=name,
            computed_standard_name="air_pressure" if pressure else "altitude",
            long_name=dim,
            units="m" if "hybrid_height" in name else "1",
            axis="Z",
            positive="down" if pressure else "up",
            formula_terms=" ".join(
                f"{'C' if k == 'c' else k}: {name}" for k, name in terms.items()
            ),
        )

    def _add_term(self, dim: str, term: Term, levels: ComputedLevels) -> str:
        """Returns its name in the file."""
        if term.storage is None:
            assert term.constant is not None
            values = term.constant * term.factor
            if np.array_equal(values[:, 0], levels.parameter):
                return dim
            name, dims = self._name(term.name), (dim,) * (term.constant.size > 1)
            self._add(name, dims, values, long_name=term.name, units=term.units)
            return name
        placement, analysed = levels.target.placement, term.name in self._background.layout.analysed
        plain = term.factor == 1 and term.storage.copies == 1
        if (
            analysed
            and plain
            and self._kind == "mean"
            and term.storage.placement.grid is placement.grid
        ):
            return term.name
        name, (dims, auxiliary) = self._name(term.name), self._add_grid(placement)
        self._add(
            name,
            self._time[0] + ((dim,) if term.storage.level_dim else ()) + dims,
            term.on(levels.target, partial(self._background.read, 0)),
            long_name=f"{term.name} of the first input member",
            units=term.units,
            coordinates=" ".join(auxiliary),
        )
        return name

    def _plain_dimension(self, label: str, size: int) -> str:
        """One that staggered grids share, as they do in the model's own files."""
        if (label, size) not in self._shared:
            self._shared[label, size] = self._add_dimension(label, size)
        return self._shared[label, size]

    def _add_dimension(self, label: str, size: int) -> str:
        return self._file.createDimension(self._name(label), size).name

    def _add(self, name: str, dims: tuple[str, ...], values: object, **attributes: object) -> None:
        array = np.asarray(values)
        fill = netCDF4.default_fillvals[array.dtype.str[1:]] if np.isnan(array).any() else None
        variable = self._file.createVariable(name, array.dtype, dims, fill_value=fill)
        array = array.reshape(variable.shape)
        variable[...] = array if np.isfinite(array).all() else np.ma.masked_invalid(array)
        cf.describe(variable, **attributes)
        mapped.release()  # for positions are written whole

    def _name(self, wanted: str) -> str:
        """One that nothing else in the file has."""
        wanted = wanted.rpartition("/")[2]
        names = (f"{wanted}_{n}" if n > 1 else wanted for n in count(1))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return name


def _position(placement: Placement, k: int) -> dict[str, object]:
    """The attributes of x, or of y."""
    space, axes = placement.grid.space, placement.has_axes
    if space.spherical:
        return {**cf.GEOGRAPHIC[k], "axis": "XY"[k] * axes}
    return {**cf.planar("xy"[k], placement.coordinates[k].units, axes), "modulo": space.period[k]}


def _has_cf_formula(levels: ComputedLevels) -> bool:
    return bool(levels.formula) and levels.parameter.ndim == 1 and "lnps" not in levels.terms


def _terms(levels: ComputedLevels) -> dict[str, Term]:
    """Of the two forms of hybrid levels, more programs read that with ap in place of a and p0."""
    terms = dict(levels.terms)
    a, p0 = terms.get("a"), terms.get("p0", Term("p0", "Pa", None, np.array(1e5)))
    hybrid = levels.formula and levels.formula.standard_name == HYBRID
    if not hybrid or not a or a.constant is None or p0.constant is None:
        return terms
    size = pascals(levels.units) or 1.0
    ap = a.constant * p0.constant * ((pascals(p0.units) or size) / size)
    return {"ap": Term("ap", levels.units, a.storage, ap), "b": terms["b"], "ps": terms["ps"]}
