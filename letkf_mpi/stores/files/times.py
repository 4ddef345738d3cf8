"""The variables that give a file's times: as dates, or as time elapsed from no stated epoch."""

import re
from collections.abc import Collection

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.names import COPY_NAMES, RECORD_NAMES, TEXT_TIMES, TIME_NAMES
from letkf_mpi.cf.time import GREGORIAN, Date, TimeUnits, calendar_named, to_date
from letkf_mpi.cf.units import long_time_unit, seconds_in
from letkf_mpi.errors import InputError
from letkf_mpi.stores.files.variables import File, FileVariable
from letkf_mpi.stores.formats.dataset import writing

_DAY_AS = "day as %Y%m%d.%f"
_LATEST = 9e12  # seconds: cftime's dates reach no further

SAME_TIME = 0.5
"""Seconds within which two times are one."""


class TimeVariable:
    """A variable that tells the time: CF numbers, CDO's absolute days, or text."""

    def __init__(self, variable: FileVariable) -> None:
        self.variable, self.units = variable, variable.text("units")
        calendar = variable.text("calendar") or variable.text("calendar_type")
        self.calendar = calendar_named(calendar) if variable.numeric else GREGORIAN

    @property
    def dims(self) -> tuple[str, ...]:
        return self.variable.dims[:-1] if self.variable.stored.dtype == "S1" else self.variable.dims

    def seconds(self) -> np.ndarray:
        """Its times in seconds since 1970. Raises ValueError if they cannot be decoded."""
        if not self.variable.numeric:
            return np.vectorize(self._from_text, otypes=[float])(self._texts())
        numbers = self.variable.numbers()
        if np.isnan(numbers).any():
            raise ValueError("some are missing")
        if self.units == _DAY_AS:
            return np.vectorize(self._from_day, otypes=[float])(numbers)
        seconds = TimeUnits.parse(self.units, self.calendar).seconds(numbers)
        if not (np.abs(seconds) < _LATEST).all():
            raise ValueError("some are beyond any calendar")
        return seconds

    def _texts(self) -> np.ndarray:
        raw = self.variable.raw()
        return raw.view(f"S{raw.shape[-1]}")[..., 0].astype(str) if raw.dtype == "S1" else raw

    def _from_text(self, text: str) -> float:
        whole, _, fraction = text.strip().removesuffix("Z").partition(".")
        whole = re.sub(r"^(\d{4})[_/](\d\d)[_/]", r"\1-\2-", whole)
        return Date.parse(whole).seconds(self.calendar) + round(float(f"0.{fraction}"), 3)

    def _from_day(self, number: float) -> float:
        day = int(number)
        midnight = Date((day // 10000, day // 100 % 100, day % 100, 0, 0, 0))
        return midnight.seconds(self.calendar) + round((number - day) * 86400)

    def set(self, seconds: float) -> None:
        """Change the one time that the variable holds, and move its bounds along."""
        variable, date = self.variable, to_date(seconds, self.calendar)
        if not variable.numeric:
            before = str(np.ravel(self._texts())[0]).strip()
            form = re.fullmatch(r"[\d-]+([T _])[\d:]+(\.\d+)?Z?", before)
            text = date.isoformat(form[1] if form else "_")
            text += re.sub(r"\d", "0", form[2] or "") if form else ""
            if variable.stored.dtype == "S1":
                variable.store(np.array(list(text.ljust(variable.shape[-1])), "S1"))
            else:
                variable.store(np.array(text, object))
        elif self.units == _DAY_AS:
            day = date.year * 10000 + date.month * 100 + date.day
            variable.store(np.array(day + seconds % 86400 / 86400))
        else:
            self._count_to(seconds)

    def _count_to(self, seconds: float) -> None:
        variable, before = self.variable, float(self.seconds())
        units = TimeUnits.parse(self.units, self.calendar)
        number = units.number(round(seconds))
        step = number - variable.numbers()
        raw = variable.raw()
        variable.store(variable.packing().encode(np.atleast_1d(np.float64(number)))[0][0])
        bounds = variable.file.variables.get(variable.text("bounds"))
        if abs(self.seconds() - seconds) < SAME_TIME:
            if bounds:
                bounds.store(bounds.packing().encode(bounds.numbers() + step)[0])
            return
        # The type cannot hold the new number, as with whole days, so the epoch moves instead.
        variable.store(raw)
        moved = to_date(units.origin + seconds - before, self.calendar).isoformat(" ")
        with writing(variable.file.path):
            for each in (variable, bounds):
                if each and "units" in each.attributes:
                    each.stored.set_attribute("units", f"{self.units.split()[0]} since {moved}")


def clocks(file: File) -> list[TimeVariable]:
    """The variables that may give the time of a file's fields, likeliest first."""

    def likelihood(variable: FileVariable) -> tuple[bool, ...]:
        return (
            not variable.numeric,
            variable.text("standard_name") == "time",
            variable.text("standard_name") != "forecast_reference_time",
            variable.all_dims == (variable.name,),
        )

    found = sorted(filter(_tells_time, file.variables.values()), key=likelihood, reverse=True)
    return [TimeVariable(variable) for variable in found]


def _tells_time(variable: FileVariable) -> bool:
    if len(variable.all_dims) > 2:
        return False
    if not variable.numeric:
        return variable.short in TEXT_TIMES
    named = variable.name == "XTIME" or TIME_NAMES.fullmatch(variable.name)
    timely = variable.text("standard_name") == "time" or variable.all_dims == (variable.name,)
    units = variable.text("units")
    bounds = variable.name.endswith(("bounds", "bnds"))
    return bool(named or timely) and not bounds and (" since " in units or units == _DAY_AS)


def read_clock(file: File, dims: Collection[str]) -> tuple[TimeVariable, np.ndarray] | None:
    """The clock of fields that have these dimensions, and its times in seconds."""
    refusal = None
    for clock in clocks(file):
        long = {dim for dim in clock.dims if file.sizes[dim] != 1}
        if dims and not long <= set(dims):
            continue
        if not all(file.sizes[dim] for dim in clock.dims):
            raise InputError(
                f"{clock.variable} is empty, so the file holds no state; write it again"
            )
        try:
            return clock, clock.seconds()
        except (ValueError, TypeError, OverflowError) as error:
            problem = f"{clock.variable}: the times cannot be made out ({error})"
            if long:
                refusal = refusal or InputError(f"{problem}; correct their units and calendar")
                continue  # another variable may give the same times
            notices.warn("times_unreadable", "{problem}, so they are not used", problem=problem)
    if refusal:
        raise refusal
    return None


class ElapsedTime:
    """A variable that counts time from no stated epoch: in seconds, days, steps or records."""

    def __init__(self, variable: FileVariable) -> None:
        self.variable, self.dims, self.values = variable, variable.dims, variable.numbers().ravel()
        self.units = variable.text("units")
        self.seconds = seconds_in(self.units)
        """The length of its unit; None if that is not a unit of time."""

    def date(self, epoch: Date, calendar: str) -> None:
        """Make it a `TimeVariable`, though its file stays as it is."""
        if self.seconds:
            unit = long_time_unit(self.units)
            self.variable.attributes["units"] = f"{unit} since {epoch}"
            self.variable.attributes.setdefault("calendar", calendar)


def counters(file: File, dims: Collection[str]) -> list[ElapsedTime]:
    """The elapsed times of fields with these dimensions; those that have units come first."""

    def counts(variable: FileVariable) -> bool:
        names = (variable.short, *variable.dims)
        told = (variable.short, *(d for d in variable.dims if not RECORD_NAMES.fullmatch(d)))
        if len(names) > 2 or not all(map(TIME_NAMES.fullmatch, told)) or not variable.numeric:
            return False
        if any(map(COPY_NAMES.fullmatch, names)) or " since " in variable.text("units"):
            return False
        along = not dims or variable.shape in ((), (1,)) or variable.dims[0] in dims
        return along and 0 not in variable.shape

    found = [ElapsedTime(variable) for variable in file.variables.values() if counts(variable)]
    sound = [counter for counter in found if np.isfinite(counter.values).all()]
    return sorted(sound, key=lambda counter: not counter.seconds)
