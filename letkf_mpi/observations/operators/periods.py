"""Means and sums over time, as weights on the times at which the members are held.

For a row over (a, b], and a model's field x:

    x is an instant or a rate        H = 1 / (b - a) * integral of x(t), linear between times
    x is a running total             H = x(b) - x(a)
    x is a mean or sum of its own    H = its intervals, each weighted by how much of it is in (a, b]
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from letkf_mpi import notices
from letkf_mpi.ensemble.layout import Layout, ModelQuantity
from letkf_mpi.observations.operators.rows import groups, numbers
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator

PERIOD, PERIOD_END = "period", "period_end"
"""Columns in seconds: a row's span, and how long after its `time` that ends, if not at it."""

_BRIEF = 3600.0
"""A mean over no longer than this is as good as an instant."""
_SAME_TIME = 1.0


class Periods(NamedTuple):
    """Rows that span some time, and that observe one field."""

    rows: np.ndarray
    start: np.ndarray
    end: np.ndarray
    times: np.ndarray
    """Those of the members, in order."""
    field: ModelQuantity
    form: Literal["instants", "running", "means", "sums"]
    """What the field holds at those times."""
    span: tuple[float, float]
    """For means and sums, the field's own interval, from the time that it is stamped with. For a
    running total, the time at which it was 0 (or NaN), twice."""

    def weight(self, index: int) -> np.ndarray:
        """Of the members' values at one of `times`, in each row's H."""
        times, unit = self.times, (np.arange(len(self.times)) == index).astype(float)
        if self.form == "running":
            if self.span[0] < times[0]:
                times, unit = np.r_[self.span[0], times], np.r_[0, unit]
            return np.interp(self.end, times, unit) - np.interp(self.start, times, unit)
        if self.form == "instants":
            total = _integral(times, unit, self.end) - _integral(times, unit, self.start)
            return total / (self.end - self.start)
        if self.form == "sums":
            return self._overlap(times[index]) / (self.span[1] - self.span[0])
        total, nearest = sum(map(self._overlap, times)), np.interp(self.end, times, unit)
        return np.divide(self._overlap(times[index]), total, out=nearest, where=total > 0)

    @property
    def covered(self) -> np.ndarray:
        """The rows whose whole span the members give."""
        if self.form in ("means", "sums"):
            total = sum(map(self._overlap, self.times))
            return np.abs(total - (self.end - self.start)) < _SAME_TIME
        first = np.fmin(self.times[0], self.span[0] if self.form == "running" else np.nan)
        return (self.start > first - _SAME_TIME) & (self.end < self.times[-1] + _SAME_TIME)

    @property
    def lost(self) -> np.ndarray:
        """The rows to reject: a part of a sum is no estimate of it. One time is taken as it is."""
        return ~self.covered & (self.form in ("running", "sums") and len(self.times) > 1)

    def _overlap(self, time: float) -> np.ndarray:
        first, last = time + self.span[0], time + self.span[1]
        return np.maximum(np.minimum(self.end, last) - np.maximum(self.start, first), 0)


def periods_in(
    table: ObservationTable, layout: Layout, now: float, times: np.ndarray
) -> Iterator[Periods]:
    """Of the rows in use whose H is computed. `now` is the analysis time, and one of `times`."""
    if PERIOD not in table.extra:
        return
    length = numbers(table, PERIOD)
    end = np.where(np.isnan(table.time), now, table.time) + np.nan_to_num(
        numbers(table, PERIOD_END)
    )
    step = float(np.median(np.diff(times))) if len(times) > 1 else np.inf
    for rows, name, spec in groups(table):
        rows, name = rows[(length[rows] > 0) & ~table.has_hx[rows]], spec.of[0] if spec else name
        if not len(rows):
            continue
        unknown = ModelQuantity("", (name,), "", False)
        field = next((one for one in layout.quantities if name in one.fields), unknown)
        form, span = _form(field, now, step)
        yield Periods(rows, end[rows] - length[rows], end[rows], times, field, form, span)


def _form(
    field: ModelQuantity, now: float, step: float
) -> tuple[Literal["instants", "running", "means", "sums"], tuple[float, float]]:
    method, span = field.quantity.method, field.span
    if method != "sum":
        return ("means", span) if method == "mean" and span else ("instants", (0, 0))
    if field.sums == "interval" and not span:
        return "sums", (-min(step, 1e12), 0)
    if span and field.sums != "running" and span[1] - span[0] < step + _SAME_TIME:
        return "sums", span
    zero = now + span[0] if span else np.nan
    return "running", (zero, zero)


def _integral(times: np.ndarray, values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """From the first time, of what is linear between the times and constant beyond them."""
    areas = np.r_[0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2)]
    before = np.clip(np.searchsorted(times, ends, "right") - 1, 0, None)
    mean = (values[before] + np.interp(ends, times, values)) / 2
    return areas[before] + (ends - times[before]) * mean


def check_periods(
    comm: Communicator, table: ObservationTable, layout: Layout, now: float, times: np.ndarray
) -> None:
    """Collective: warn of the means and sums that the members' times cannot give."""
    with notices.merged_over_ranks(comm.allgather):
        for periods in periods_in(table, layout, now, times):
            _check(periods)


def _check(periods: Periods) -> None:
    field, length = periods.field, periods.end - periods.start
    name, summed = field.fields[0], periods.form in ("running", "sums")
    several, matters = len(periods.times) > 1, summed | (length > _BRIEF)
    if periods.form == "running" and several and not (field.span or field.sums):
        stated = "accumulated" in field.long_name.lower()
        values = {"field": name, "settings": {"ensemble.sums": {name: "running"}}}
        if stated:
            notices.note("assumed_running_total", "{field} is taken for a running total", **values)
        else:
            notices.warn(
                "assumed_running_total",
                "{field} has no bounds in time, so it is taken for a running total, whose "
                'differences are observed; `ensemble.sums = {{ {field} = "interval" }}` says that '
                'each value is the sum since the one before, and "running" that it is not',
                **values,
            )
    if count := np.count_nonzero(periods.lost):
        notices.warn(
            "period_outside_members",
            "{count} observations of {field} are sums over a period that reaches beyond the "
            "members' times, and are rejected; give the members those times, or cycle with a "
            "longer `cycle.interval`",
            count=notices.Count(count),
            field=name,
        )
    elif count := np.count_nonzero(~periods.covered & matters):
        notices.warn(
            "assumed_instant",
            "{count} observations of {field} are means or sums over a period that reaches beyond "
            "the members' times, so the nearest of those stands in; give the members those times, "
            'or say with `columns.period = ""` that an instant will do',
            count=notices.Count(count),
            field=name,
            settings={"observations.columns": {"period": ""}},
        )
    elif periods.form == "instants" and several:
        sparse = matters & (3 * np.median(np.diff(periods.times)) > length)
        if count := np.count_nonzero(sparse):
            notices.warn(
                "period_sampled_sparsely",
                "{count} observations of {field} are means over a period that spans fewer than "
                "three of the members' intervals; give the members more times, or raise "
                "`cycle.slots`",
                count=notices.Count(count),
                field=name,
            )
