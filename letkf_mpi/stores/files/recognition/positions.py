"""Finding a variable's horizontal coordinates: longitude and latitude, or x and y."""

from collections.abc import Iterator, Sequence

import numpy as np

from letkf_mpi.cf.units import compass, is_radians, metres
from letkf_mpi.ensemble.settings import EnsembleFiles, for_variable
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.conventions import in_radians, role
from letkf_mpi.stores.files.recognition import coordinates, ugrid
from letkf_mpi.stores.files.recognition.coordinates import Coordinate, Found, bent, varies
from letkf_mpi.stores.files.variables import FileVariable


class Positions:
    """Finds the horizontal coordinates of variables."""

    def __init__(self, catalog: Catalog, settings: EnsembleFiles) -> None:
        self._catalog, self._settings = catalog, settings
        rotated = any(v.text("grid_north_pole_latitude") for v in catalog.variables())

        def kind(v: FileVariable) -> str:
            own = rotated and v.short in ("rlon", "rlat") and v.dims == (v.name,)
            return v.short if own else role(v)

        self._roles = [(v, its) for v in catalog.variables() if v.dims and (its := kind(v))]

    def __call__(self, field: FileVariable) -> Found:
        ways = self._named, self._by_profile, self._geographic, self._staggered, self._on_faces
        found = next(
            filter(None, (way(field) for way in (*ways, self._mapped, self._cartesian))), None
        )
        if found is None:
            profile = field.file.profile
            usual = f". {profile.model}'s grid files are {', '.join(profile.grid)}"
            raise InputError(
                f"{field}{field.outline()}: no longitude and latitude, or x and y, were found; "
                "name their file in `ensemble.grid`, or the variables in `ensemble.positions`"
                + usual
                * bool(profile.grid)
            )
        return found

    def _named(self, field: FileVariable) -> Found | None:
        names = for_variable(self._settings.positions, field.name)
        if not names:
            return None
        pair = [self._catalog.require(n, field.file, " for `ensemble.positions`") for n in names]
        for variable in pair:
            if not self._catalog.spanned(variable, field):
                raise InputError(
                    f"{variable}{variable.outline()} does not fit {field.name}{field.outline()}; "
                    "give `ensemble.positions` by variable"
                )
        if role(pair[0]) in ("lat", "y"):
            raise InputError(f"{pair[0]} comes first in `ensemble.positions`; put {names[1]} first")
        units = pair[0].text("units").lower()
        spherical = (
            units.startswith("deg") or is_radians(units) or (not units and role(pair[0]) != "x")
        )
        return tuple(self._read(variable, field) for variable in pair), spherical

    def _by_profile(self, field: FileVariable) -> Found | None:
        """Those that its profile names, unless the variable itself names any."""
        listed = (self._catalog.find(name, field) for name in field.text("coordinates").split())
        if not field.profile.positions or any(v and role(v) == "lon" for v in listed):
            return None
        for pair in self._pairs(field.profile.positions, field):
            if all(self._catalog.spanned(variable, field) for variable in pair):
                x, y = (self._read(variable, field) for variable in pair)
                if varies(x.values) and not metres(x.units):
                    return None if _own_axes_serve(field, x, y) else ((x, y), True)
        return None

    def _pairs(self, names: tuple[str, ...], field: FileVariable) -> Iterator[list[FileVariable]]:
        for pair in names:
            found = [v for name in pair.split() if (v := self._catalog.find(name, field))]
            if len(found) == 2:
                yield found

    def _geographic(self, field: FileVariable) -> Found | None:
        x, y = self._best(field, "lon"), self._best(field, "lat")
        # Some files have the variables, but nothing in them.
        if not (x and y and (x.values.size == 1 or varies(x.values) or varies(y.values))):
            return None
        if x.dims != y.dims:  # axes, which may be only nominal
            return self._staggered(field) or self._truer(field) or ((x, y), True)
        source = self._catalog.require(x.name, field)
        apart = source.between != field.between
        if apart and f"{x.name} {y.name}" in (field.profile.staggered_from or ()):
            return self._staggered(field) or ((x, y), True)
        own = _own_axes(field)
        mislabelled = own and metres(own[1].text("units")) and _agree(x, own[1])
        return None if mislabelled else ((x, y), True)

    def _truer(self, field: FileVariable) -> Found | None:
        """Other positions than its axes give, in a grid file that has its own names for them."""

        def same_axes(variable: FileVariable) -> bool:
            dims = self._catalog.spanned(variable, field) or ()
            if len(dims) < 2:
                return False
            theirs = (variable.file.variables.get(dim) for dim in variable.dims[-len(dims) :])
            pairs = zip(theirs, map(field.file.variables.get, dims))
            known = [(a, b) for a, b in pairs if a and b and role(a) == role(b)]
            if not known:  # straight lines may then be those of other points, half a step away
                return bent(self._read(variable, field).values)
            return all(np.allclose(a.numbers(), b.numbers()) for a, b in known)

        pool = [
            (v, kind)
            for v, kind in self._roles
            if kind in ("lon", "lat") and v.file is not field.file
        ]
        if not any(same_axes(v) for v, _ in pool):
            return None
        fitting = [(v, kind) for v, kind in pool if same_axes(v)]
        x, y = (
            self._best(field, kind, fitting)
            or self._best(field, kind, [one for one in pool if len(one[0].dims) > 1])
            for kind in ("lon", "lat")
        )
        return ((x, y), True) if x and y and not _own_axes_serve(field, x, y) else None

    def _staggered(self, field: FileVariable) -> Found | None:
        """From the centres, the corners or the supergrid that its profile names."""
        for pair in self._pairs(field.profile.staggered_from or (), field):
            lon, lat = (self._degrees(variable).squeeze() for variable in pair)
            if varies(lon) and (found := coordinates.staggered(lon, lat, pair[0], field)):
                return None if _own_axes_serve(field, *found[0]) else found
        return None

    def _on_faces(self, field: FileVariable) -> Found | None:
        """The centres of a mesh's faces or edges, where the file has only its nodes."""
        mesh, location = ugrid.topology(self._catalog, field), field.text("location") or "face"
        names = mesh.text("node_coordinates").split() if mesh else []
        nodes = {role(v): v for name in names if (v := self._catalog.find(name))}
        if not mesh or not {"lon", "lat"} <= nodes.keys():
            return None
        lon, lat = (self._read(nodes[kind], nodes[kind]).values for kind in ("lon", "lat"))
        index = ugrid.connectivity(self._catalog, mesh, location, len(lon))
        if index is None or len(index) not in field.shape:
            return None
        return coordinates.centres(
            lon, lat, index, field.dims[field.shape.index(len(index))], location
        )

    def _mapped(self, field: FileVariable) -> Found | None:
        """From axes, and the `grid_mapping` that they are in."""
        mapping = self._catalog.find(field.text("grid_mapping").partition(":")[0], field)
        if mapping and mapping.text("grid_north_pole_latitude"):
            x, y = self._best(field, "rlon"), self._best(field, "rlat")
            return coordinates.unrotated(x, y, mapping) if x and y else None
        if mapping and self._settings.unproject:
            x, y = self._best(field, "x"), self._best(field, "y")
            return coordinates.unprojected(x, y, mapping) if x and y and x.dims != y.dims else None
        return None

    def _cartesian(self, field: FileVariable) -> Found | None:
        x, y = (self._best(field, axis) or _counted(field, axis) for axis in "xy")
        return ((x, y) if y else (x,), False) if x else None

    def _best(
        self, field: FileVariable, kind: str, pool: Sequence[tuple[FileVariable, str]] = ()
    ) -> Coordinate | None:
        """The likeliest coordinate of a kind."""
        listed = field.text("coordinates").split()

        def likelihood(variable: FileVariable) -> tuple[int, ...]:
            return (
                variable.name in listed and variable.dims != (variable.name,),
                set(variable.dims) <= set(field.dims),
                len(variable.dims),
                variable.file is field.file,
                variable.dims == (variable.name,),
            )

        fitting = [
            v
            for v, its_kind in pool or self._roles
            if its_kind == kind and self._catalog.spanned(v, field)
            # A field may well be called x.
            and not (kind in "xy" and v.name in (field.name, *self._settings.variables))
        ]  # fmt: skip
        if not fitting:
            return None
        top = max(map(likelihood, fitting))
        best, *rivals = (self._read(v, field) for v in fitting if likelihood(v) == top)
        for rival in rivals:
            if not best.equals(rival):
                raise InputError(
                    f"{field}: may lie at {best.name} or at {rival.name}; "
                    "say which in `ensemble.positions`"
                )
        return best

    def _read(self, variable: FileVariable, field: FileVariable) -> Coordinate:
        dims = self._catalog.spanned(variable, field) or ()
        sizes = field.file.sizes
        while len(dims) > 2 and (idle := [dim for dim in dims if sizes[dim] == 1]):
            dims = tuple(dim for dim in dims if dim != idle[0])
        values = self._degrees(variable).reshape([sizes[dim] for dim in dims])
        modulo = variable.attributes.get("modulo", 0)
        if isinstance(modulo, str):  # Ferret leaves it blank, for the length of the axis
            modulo = np.ptp(values) * values.size / max(values.size - 1, 1)
        return Coordinate(variable.name, dims, values, variable.text("units"), float(modulo))

    def _degrees(self, variable: FileVariable) -> np.ndarray:
        values = self._catalog.constant(variable)
        if compass(variable.text("units")) in ("w", "s"):
            return -values
        return np.degrees(values) if in_radians(variable) else values


def _own_axes(field: FileVariable) -> list[FileVariable]:
    """Its last two dimensions' coordinates, if both are in degrees or metres."""
    axes = filter(None, map(field.file.variables.get, field.dims[-2:]))
    real = [v for v in axes if role(v) in ("lon", "lat") or metres(v.text("units"))]
    return real if len(real) == 2 and all(len(v.dims) == 1 for v in real) else []


def _own_axes_serve(field: FileVariable, x: Coordinate, y: Coordinate) -> bool:
    """Whether it lies on a plane, or its axes say the same as these positions."""
    own = {role(axis): axis for axis in _own_axes(field)}
    if own.keys() != {"lon", "lat"}:
        return own.keys() == {"x", "y"}
    return _agree(x, own["lon"]) and _agree(y, own["lat"])


def _agree(positions: Coordinate, axis: FileVariable) -> bool:
    """To within a quarter of the axis's least step."""
    if axis.dims[0] not in positions.dims:
        return False
    values = axis.numbers()
    apart = np.moveaxis(positions.values, positions.dims.index(axis.dims[0]), -1) - values
    return not (
        np.abs((apart + 180) % 360 - 180) > np.abs(np.diff(values)).min(initial=4) / 4
    ).any()


def _counted(field: FileVariable, axis: str) -> Coordinate | None:
    """A dimension called x or y, with no coordinate, is counted from 0."""
    for dim, (its_axis, first) in ({axis: (axis, 0.0)} | field.file.profile.steps).items():
        if its_axis == axis and dim in field.dims:
            return Coordinate(dim, (dim,), first + np.arange(field.file.sizes[dim]), counted=True)
    return None
