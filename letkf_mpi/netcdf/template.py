"""A layout, described as the CF conventions ask."""

from functools import partial
from itertools import count

import netCDF4
import numpy as np

from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.netcdf.formulas import PRESSURES
from letkf_mpi.netcdf.horizontal import Placement
from letkf_mpi.netcdf.levels import Levels, Term
from letkf_mpi.netcdf.members import FileEnsemble
from letkf_mpi.netcdf.survey import Entry
from letkf_mpi.times import EPOCH

_UDUNITS = {"C": "degC", "psu": "1e-3", "PSU": "1e-3"}
_GEOGRAPHIC = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)

Described = tuple[tuple[str, ...], tuple[str, ...]]
"""The dimensions of something in the file, and the auxiliary coordinates that go with them."""


class Template:
    """Defines the analysed fields in an empty file, with all that describes them."""

    def __init__(self, file: netCDF4.Dataset, background: FileEnsemble, kind: str) -> None:
        self._file, self._background, self._kind = file, background, kind
        self._taken = set(background.layout.analysed)
        self._described: dict[object, Described] = {}
        entries = [background.survey.entries[name] for name in background.layout.analysed]
        self._time = self._add_time(any(entry.timed for entry in entries))
        for entry in entries:
            self._add_field(entry)

    def _add_field(self, entry: Entry) -> None:
        field = entry.field
        parts = [self._time, self._add_levels(entry), self._add_grid(entry.storage.placement)]
        dims, coordinates = (sum(each, ()) for each in zip(*parts))
        fill = netCDF4.default_fillvals[field.dtype.str[1:]]
        variable = self._file.createVariable(field.name, field.dtype, dims, fill_value=fill)
        variable.set_auto_maskandscale(False)
        _describe(
            variable,
            long_name=f"{entry.long_name}: ensemble {self._kind}",
            units=field.units,
            standard_name=field.standard_name if self._kind == "mean" else "",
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

    def _add_grid(self, placement: Placement) -> Described:
        grid = placement.grid
        if grid in self._described:
            return self._described[grid]
        axes = placement.has_axes
        labels = [c.name for c in placement.coordinates[::-1]] if axes else placement.dims
        dims = tuple(map(self._add_dimension, labels, grid.shape))
        auxiliary = []
        for k, coordinate in enumerate(placement.coordinates):
            plane = {
                "long_name": "xy"[k],
                "units": coordinate.units,
                "modulo": grid.space.period[k],
            }
            attributes = _GEOGRAPHIC[k] if grid.space.spherical else plane
            if axes:
                self._add(
                    dims[-1 - k], (dims[-1 - k],), coordinate.values, axis="XY"[k], **attributes
                )
            else:
                auxiliary.append(self._name(coordinate.name if grid.space.spherical else "xy"[k]))
                self._add(auxiliary[-1], dims, (grid.x, grid.y)[k], **attributes)
        return self._described.setdefault(grid, (dims, tuple(auxiliary)))

    def _add_levels(self, entry: Entry) -> Described:
        vertical, storage = entry.field.vertical, entry.storage
        if vertical is None or storage.level_dim is None:
            return (), ()
        if vertical in self._described:
            return self._described[vertical]
        dim, levels = self._add_dimension(storage.level_dim, storage.levels), vertical.levels
        auxiliary: tuple[str, ...] = ()
        if not isinstance(levels, Levels):
            self._add(dim, (dim,), levels, axis="Z", **_vertical_attributes(vertical))
        elif levels.formula and levels.parameter.ndim == 1:
            self._add_formula(dim, levels)
        else:
            auxiliary = (self._name("pressure" if vertical.pascals else "level"),)
            self._add(
                auxiliary[0],
                (dim, *self._add_grid(storage.placement)[0]),
                levels(partial(self._background.read, 0)).astype(entry.field.dtype),
                comment="of the first background member",
                **_vertical_attributes(vertical),
            )
        return self._described.setdefault(vertical, ((dim,), auxiliary))

    def _add_formula(self, dim: str, levels: Levels) -> None:
        terms = {key: self._add_term(dim, term, levels) for key, term in levels.terms.items()}
        if "a" in terms and "ps" in terms and "p0" not in terms:
            terms["p0"] = self._name("p0")
            self._add(terms["p0"], (), 1e5, long_name="reference pressure", units="Pa")
        self._add(
            dim,
            (dim,),
            levels.parameter,
            standard_name=levels.formula,
            long_name=dim,
            units="m" if "hybrid_height" in levels.formula else "1",
            axis="Z",
            positive="down" if levels.formula in PRESSURES else "up",
            formula_terms=" ".join(
                f"{'C' if k == 'c' else k}: {name}" for k, name in terms.items()
            ),
        )

    def _add_term(self, dim: str, term: Term, levels: Levels) -> str:
        """Returns its name in the file."""
        if term.storage is None:
            assert term.constant is not None
            if np.array_equal(term.constant[:, 0], levels.parameter):
                return dim
            name, dims = self._name(term.name), (dim,) * (term.constant.size > 1)
            self._add(name, dims, term.constant, long_name=term.name, units=term.units)
            return name
        placement, analysed = levels.target.placement, term.name in self._background.layout.analysed
        if analysed and self._kind == "mean" and term.storage.placement.grid is placement.grid:
            return term.name
        name, (dims, auxiliary) = self._name(term.name), self._add_grid(placement)
        self._add(
            name,
            self._time[0] + ((dim,) if term.storage.level_dim else ()) + dims,
            term.on(levels.target, partial(self._background.read, 0)),
            long_name=f"{term.name} of the first background member",
            units=term.units,
            coordinates=" ".join(auxiliary),
        )
        return name

    def _add_dimension(self, label: str, size: int) -> str:
        return self._file.createDimension(self._name(label), size).name

    def _add(self, name: str, dims: tuple[str, ...], values: object, **attributes: object) -> None:
        array = np.asarray(values)
        fill = netCDF4.default_fillvals[array.dtype.str[1:]] if np.isnan(array).any() else None
        variable = self._file.createVariable(name, array.dtype, dims, fill_value=fill)
        variable[...] = np.ma.masked_invalid(array.reshape(variable.shape))
        _describe(variable, **attributes)

    def _name(self, wanted: str) -> str:
        """One that nothing else in the file has."""
        names = (f"{wanted}_{n}" if n > 1 else wanted for n in count(1))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return name


def _vertical_attributes(vertical: Vertical) -> dict[str, str]:
    return {
        "long_name": vertical.name,
        "standard_name": "air_pressure" if vertical.pascals else "",
        "units": vertical.units or "1",
        "positive": "down" if vertical.down else "up",
    }


def _describe(variable: netCDF4.Variable, **attributes: object) -> None:
    if (units := attributes.get("units")) in _UDUNITS:
        attributes["units"] = _UDUNITS[str(units)]
    variable.setncatts({name: value for name, value in attributes.items() if value})
