"""Observations' levels, in the vertical coordinate of the variable that each one observes."""

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.sheet import Sheet
from letkf_mpi.observations.table import Table
from letkf_mpi.observations.units import conversion, sea_depth, standard

ROLES = ("level", "pressure", "height", "depth")


class Levels:
    """A sheet's vertical positions. `level` is taken as it is; the others where they fit."""

    def __init__(self, sheet: Sheet, units: str | None, latitude: np.ndarray) -> None:
        self._sheet, self._units, self._latitude = sheet, units, latitude
        self._numbers: dict[str, np.ndarray] = {}

    def on(self, vertical: Vertical | None, rows: np.ndarray) -> np.ndarray:
        if vertical is None or "level" in self._sheet.roles:
            return self.converted("level", vertical, rows)
        if vertical.pascals:
            return self.converted("pressure", vertical, rows)
        level = np.full(len(rows), np.nan)
        if standard(vertical.units) in ("m", "km", "cm", "centimeters", "ft"):
            sign = 1 if vertical.down else -1
            choices = [("depth", sign), ("height", -sign)][::sign]
            if self._is_sea_pressure("pressure", vertical):
                choices.append(("pressure", 1))
            for role, sign in choices:
                if np.isnan(level).any():
                    found = sign * self.converted(role, vertical, rows)
                    level = np.where(np.isnan(level), found, level)
        return level

    def converted(self, role: str, vertical: Vertical | None, rows: np.ndarray) -> np.ndarray:
        if role not in self._numbers:
            self._numbers[role] = self._sheet.numbers(role)
        values, units = self._numbers[role][rows], self._units_of(role)
        if vertical is None or role not in self._sheet.roles:
            return values
        if self._is_sea_pressure(role, vertical):
            depth = sea_depth(values, self._latitude[rows])
            values, units = depth if vertical.down else -depth, "m"
        if (factors := conversion(units, vertical.units)) is None:
            raise InputError(
                f"{self._sheet.source}: {self._sheet.roles[role]} is in {units}, which cannot be "
                f"converted to the {vertical.units} of the model's {vertical.name}; "
                "set `level_units`, or choose another column with `columns.level`"
            )
        return factors[0] * values

    def form_profiles(self, table: Table, rows: np.ndarray) -> bool:
        """Whether most of these rows follow one at the same place and time, on another level."""
        for role in self._sheet.roles.keys() & ROLES:
            if isinstance(column := self._sheet.columns[self._sheet.roles[role]], np.ndarray):
                place = np.nan_to_num([table.x[rows], table.y[rows], table.time[rows]])
                stacked = ~np.diff(place).any(axis=0) & (np.diff(np.nan_to_num(column[rows])) != 0)
                if stacked.sum() > len(rows) / 2:
                    return True
        return False

    def _units_of(self, role: str) -> str:
        return self._units or self._sheet.units_of(role)

    def _is_sea_pressure(self, role: str, vertical: Vertical) -> bool:
        return standard(self._units_of(role)) == "dbar" and not vertical.pascals
