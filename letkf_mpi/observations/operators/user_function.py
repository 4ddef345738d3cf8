"""An observation operator that the user writes, as a function of the model's columns."""

import pkgutil
import runpy
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.observations.operator_spec import OPERATORS, OperatorSpec
from letkf_mpi.observations.operators.forward import ForwardOperator, RowGroup
from letkf_mpi.observations.operators.members import MemberFields
from letkf_mpi.observations.table import Labels, Status

_OWN_COLUMNS = "variable", "x", "y", "level", "value", "error", "time", "type", "station"


@dataclass(frozen=True)
class Columns:
    """One member, interpolated horizontally to the observations."""

    values: dict[str, np.ndarray]
    """By variable: (observation, level), or (observation,) if it has no levels."""
    levels: dict[str, np.ndarray]
    """By variable: where those values lie, in the units of its vertical coordinate."""
    observations: dict[str, np.ndarray]
    """By name, every column of the table: x, y, level, time, value, error, station and so on."""
    at_level: Callable[[str], np.ndarray]
    """Gives (observation,): a variable at each row's own level, or its mean over the layer."""

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values[name]


class _Watched(dict[str, np.ndarray]):
    """Notes which columns are read. They are copies, so that a function that works in place
    treats every member alike."""

    def __init__(self, columns: dict[str, np.ndarray], read: set[str]) -> None:
        super().__init__({name: column.copy() for name, column in columns.items()})
        self._read = read

    def __getitem__(self, name: str) -> np.ndarray:
        self._read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:  # with this, dict() and ** go by `__getitem__` too
        return iter(self.keys())

    def items(self) -> Any:
        return {name: self[name] for name in self}.items()

    def values(self) -> Any:
        return {name: self[name] for name in self}.values()


class UserFunction(ForwardOperator):
    columns_read: set[str]

    def __init__(self, spec: OperatorSpec, group: RowGroup) -> None:
        self._name, self._function = spec.function or spec.kind, _load(spec)
        self._interps = interps = [group.interps[name] for name in spec.of]
        self.interp, place = interps[0], group.placer()
        self.columns_read = set()
        self._points = {one.field.name: place(one) for one in interps if one.field.vertical}
        self.faults = [(interp.outside, Status.OUTSIDE_GRID) for interp in interps]
        self._inside = ~np.any([interp.outside for interp in interps], axis=0)
        rows = group.table.take(group.rows[self._inside])
        own = {name: getattr(rows, name) for name in _OWN_COLUMNS}
        if interps[0].field.grid.space.spherical:
            own |= {"lon": rows.x, "lat": rows.y}
        self._observations = {
            name: column.strings() if isinstance(column, Labels) else column
            for name, column in (rows.extra | own).items()
        }

    @property
    def reason(self) -> Status:
        return Status.MASKED

    def __call__(self, members: MemberFields) -> np.ndarray:
        result = np.full((members.size, self.interp.count), np.nan)
        if self._inside.any():
            for row, columns in zip(result, self._columns(members)):
                row[self._inside] = self._apply(columns)
        return np.where(np.isfinite(result), result, np.nan)

    def _columns(self, members: MemberFields) -> Iterator[Columns]:
        values, levels, inside = {}, {}, self._inside
        for interp in self._interps:
            name, vertical = interp.field.name, interp.field.vertical
            values[name] = members.profiles(interp)[..., slice(None) if vertical else 0]
            if vertical:
                levels[name] = members.profiles(interp, members.levels(vertical))

        def at_level(member: int, name: str) -> np.ndarray:
            point = self._points.get(name)
            found = members.once((self, name), partial(point, members)) if point else values[name]
            return found[member, inside]

        for member in range(members.size):
            yield Columns(
                {name: each[member, inside] for name, each in values.items()},
                {name: each[member, inside] for name, each in levels.items()},
                _Watched(self._observations, self.columns_read),
                partial(at_level, member),
            )

    def _apply(self, columns: Columns) -> np.ndarray:
        try:
            result = np.asarray(self._function(columns), float)
        except (Exception, SystemExit) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise LetkfError(
                f"the operator {self._name} failed at {place.filename}, line {place.lineno}: "
                f"{type(error).__name__}: {error}"
            ) from error
        if result.shape != (self._inside.sum(),):
            raise InputError(
                f"the operator {self._name} returned shape {result.shape} for "
                f"{self._inside.sum()} observations; it must return one number for each"
            )
        return result


def _load(spec: OperatorSpec) -> Callable[[Columns], np.ndarray]:
    if spec.kind != "function":
        return OPERATORS[spec.kind]
    try:
        if spec.file:
            return runpy.run_path(str(spec.file))[spec.function]
        return pkgutil.resolve_name(spec.function)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"cannot load the operator {spec.function} from {spec.file or 'the Python path'} "
            f"({type(error).__name__}: {error}); check `function` and `file`"
        ) from error
