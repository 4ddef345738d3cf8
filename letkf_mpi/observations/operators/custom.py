"""An observation operator that the user writes, as a function of the model's columns."""

import pkgutil
import runpy
import traceback
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from letkf_mpi.errors import InputError, LetkfError
from letkf_mpi.observations.operators.forward import Forward
from letkf_mpi.observations.operators.probe import Member, Probe
from letkf_mpi.observations.recipe import OperatorSpec
from letkf_mpi.observations.table import Labels, ObservationTable, Status


@dataclass(frozen=True)
class Columns:
    """One member, interpolated horizontally to the observations."""

    values: dict[str, np.ndarray]
    """By variable: (observation, level), or (observation,) if it has no levels."""
    levels: dict[str, np.ndarray]
    """By variable: where those values lie, in the units of its vertical coordinate."""
    observations: dict[str, np.ndarray]
    """The table's x, y, level, time and type, and its other columns."""

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values[name]


class Custom(Forward):
    def __init__(self, probes: list[Probe], recipe: OperatorSpec, rows: ObservationTable) -> None:
        self._name, self._function, self._probes = recipe.function, _load(recipe), probes
        self.probe = probes[0]
        self.faults = [(probe.outside, Status.OUTSIDE_GRID) for probe in probes]
        self._inside = ~np.any([probe.outside for probe in probes], axis=0)
        rows = rows.take(self._inside)
        own = {name: getattr(rows, name) for name in ("x", "y", "level", "time", "type")}
        self._observations = {
            name: column.strings() if isinstance(column, Labels) else column
            for name, column in (rows.extra | own).items()
        }

    @property
    def reason(self) -> Status:
        return Status.MASKED

    def __call__(self, member: Member) -> np.ndarray:
        result = np.full(self.probe.count, np.nan)
        if self._inside.any():
            result[self._inside] = self._apply(self._columns(member))
        return np.where(np.isfinite(result), result, np.nan)

    def _columns(self, member: Member) -> Columns:
        values, levels = {}, {}
        for probe in self._probes:
            name, vertical = probe.field.name, probe.field.vertical
            profiles = probe.profiles(member.observed(probe.field))[self._inside]
            values[name] = profiles if vertical else profiles[:, 0]
            if vertical:
                own = vertical.levels
                own = own(member) if callable(own) else own[:, None]
                levels[name] = probe.profiles(own)[self._inside]
        # Copies, so that a function that works in place treats every member alike.
        return Columns(values, levels, {k: v.copy() for k, v in self._observations.items()})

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


def _load(recipe: OperatorSpec) -> Callable[[Columns], np.ndarray]:
    try:
        if recipe.file:
            return runpy.run_path(str(recipe.file))[recipe.function]
        return pkgutil.resolve_name(recipe.function)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"cannot load the operator {recipe.function} from {recipe.file or 'the Python path'} "
            f"({type(error).__name__}: {error}); check `function` and `file`"
        ) from error
