"""A warning of observations that lie absurdly far from the background, with the likely cause."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.units import standard
from letkf_mpi.observations.operators.rows import split
from letkf_mpi.observations.table import ObservationTable
from letkf_mpi.parallel.communicator import Communicator

# In standard deviations of the departure, sqrt(error^2 + spread^2).
FAR = 10
"""No forecast error puts most observations of a variable so far off."""
ABSURD = 20
"""Nor any one of them so far."""

_SAMPLE = 200
_MOST_WARNINGS = 10
_FILLS = re.compile(r"-?(9{3,}(\.9*)?|99\.9+|8{4,}|3276[78]|65535|0)")

# What would bring values to the model's units: (scale, offset), and how to say so.
_Mistakes = dict[tuple[float, float], str]
_TO_KELVIN: _Mistakes = {
    (1, 273.15): "in Celsius where the model has kelvin",
    (5 / 9, 255.372): "in Fahrenheit where the model has kelvin",
}
_TO_CELSIUS: _Mistakes = {(1, -273.15): "in kelvin where the model has Celsius"}
_FAHRENHEIT_TO_CELSIUS: _Mistakes = {(5 / 9, -17.778): "in Fahrenheit where the model has Celsius"}
_FACTORS: _Mistakes = {
    (100, 0): "100 times too small, as hPa are for Pa",
    (0.01, 0): "100 times too large, as Pa are for hPa, cm for m, or percent for a fraction",
    (1000, 0): "1000 times too small, as kg/kg are for g/kg",
    (0.001, 0): "1000 times too large, as g/kg are for kg/kg",
}
# One stray value fits these too easily by chance.
_FACTORS_OF_MANY = _FACTORS | {
    (9.80665, 0): "about 10 times too small, as heights are for geopotential",
    (0.1, 0): "about 10 times too large, as tenths are, or geopotential for heights",
}


class _Row(NamedTuple):
    distance: float
    row: int
    """In the whole table."""
    value: float
    mean: float
    place: str


@dataclass(frozen=True)
class _Tally:
    """The rows in use of one variable in one set."""

    count: int
    far: int
    absurd: int
    unchecked: int
    """Those that are absurd, and that no check rejected or weakened."""
    worst: _Row | None
    sample: np.ndarray
    """The value, error, mean, spread and distance of the first that are far: (5, row)."""

    def __add__(self, later: "_Tally") -> "_Tally":
        worst = max(filter(None, (self.worst, later.worst)), key=lambda r: r.distance, default=None)
        return _Tally(
            self.count + later.count,
            self.far + later.far,
            self.absurd + later.absurd,
            self.unchecked + later.unchecked,
            worst,
            np.hstack([self.sample, later.sample])[:, :_SAMPLE],
        )


def warn_of_gross_errors(
    comm: Communicator,
    table: ObservationTable,
    checked: ObservationTable,
    mean: np.ndarray,
    distance: np.ndarray,
    spread: np.ndarray,
    units: Mapping[str, str],
) -> None:
    """Collective; the first rank speaks.

    `checked` is the table after the background check, and `distance` each departure in standard
    deviations: NaN for a row that is not in use. `units` are the model's, by variable.
    """
    far = distance > FAR
    slices = comm.allgather((len(table), bool(far.any())))
    if not any(some for _, some in slices):
        return
    start = sum(length for length, _ in slices[: comm.rank])
    unchecked = checked.in_use & (checked.error == table.error) & (distance > ABSURD)
    columns = table.value, table.error, mean, spread, distance
    used, names = np.flatnonzero(table.in_use & np.isfinite(mean)), table.variable.names
    ours = {}
    for key, part in split(table.set[used] * len(names) + table.variable.codes[used]):
        rows = used[part]
        out = rows[far[rows]]
        worst = (
            _row(table, out[distance[out].argmax()], start, mean, distance) if len(out) else None
        )
        absurd, left = int(np.sum(distance[out] > ABSURD)), int(np.sum(unchecked[out]))
        sample = np.array([column[out[:_SAMPLE]] for column in columns])
        tally = _Tally(len(rows), len(out), absurd, left, worst, sample)
        ours[key // len(names), names[key % len(names)]] = tally
    whole: dict[tuple[int, str], _Tally] = {}
    for theirs in comm.allgather(ours):
        whole |= {key: whole[key] + one if key in whole else one for key, one in theirs.items()}
    if comm.rank == 0:
        with notices.collect() as found:
            for (_, name), tally in sorted(whole.items()):
                _warn(name, units.get(name, ""), tally, table)
        for notice in found[:_MOST_WARNINGS]:
            notices.emit(notice)


def _row(
    table: ObservationTable, row: int, start: int, mean: np.ndarray, distance: np.ndarray
) -> _Row:
    station = table.station.names[table.station.codes[row]][:40]
    place = f"station {station!r} " * bool(station) + f"at {table.x[row]:.6g}, {table.y[row]:.6g}"
    return _Row(distance[row], start + int(row), table.value[row], mean[row], place)


def _warn(name: str, units: str, tally: _Tally, table: ObservationTable) -> None:
    most = tally.far > tally.count / 2
    if not ((worst := tally.worst) and (most or tally.absurd)):
        return
    sample = tally.sample
    if not most and (sample[4] > ABSURD).any():
        sample = sample[:, sample[4] > ABSURD]
    mistake = mistaken_units(units, *sample[:4])
    remedy = "set `units` for them" if most else "correct them, or give a `units` column"
    values = {
        "variable": name,
        "total": tally.count,
        "row": worst.row + 1,
        "file": _file_of(worst.row, table),
        "place": worst.place,
        "value": worst.value,
        "background": worst.mean,
        "mistake": mistake,
        "advice": f"They would fit if they were {mistake}: {remedy}. " if mistake else "",
    }
    if most:
        notices.warn(
            "observations_offset",
            "{count} of {total} observations of {variable} are offset from the background by "
            "{offset:+.5g} or so, over {limit} standard deviations; the worst is number "
            "{row}{file} ({place}), which is {value:.6g} where the background is {background:.6g}. "
            "{advice}List any values that stand for none in `missing`; `quality.background_check "
            "= 5` rejects gross errors",
            count=tally.far,
            limit=FAR,
            offset=np.median(sample[0] - sample[2]),
            **values,
        )
    elif tally.unchecked or mistake:
        notices.warn(
            "gross_errors",
            "{count} of {total} observations of {variable} lie over {limit} standard deviations "
            "from the background; the worst is number {row}{file} ({place}), which is {value:.6g} "
            "where the background is {background:.6g}. {advice}List any values that stand for none "
            "in `missing`; `quality.background_check = 5` rejects gross errors",
            count=tally.absurd,
            limit=ABSURD,
            **values,
        )


def _file_of(index: int, table: ObservationTable) -> str:
    ends = np.cumsum([origin.count for origin in table.origins])
    number = int(np.searchsorted(ends, index, "right"))
    return f" of the input, in {table.origins[number].source}" if number < len(ends) else ""


def mistaken_units(
    units: str, value: np.ndarray, error: np.ndarray, mean: np.ndarray, spread: np.ndarray
) -> str | None:
    """The mistake of units, if there is one, that would explain most of these values.

    `units` are the model's, or blank. A temperature scale is blamed only if they allow it.
    """
    measured = np.array([not _FILLS.fullmatch(f"{v:.6g}") for v in value])

    def fit(scale: float, offset: float) -> tuple[int, int]:
        misfit = np.abs(scale * value + offset - mean)
        expected = np.hypot(error * max(scale, 1), spread)
        if not offset:  # a small enough factor would bring anything near 0
            expected = np.minimum(expected, 0.05 * np.abs(mean))
        loose, close = (int(np.sum(measured & (misfit <= n * expected))) for n in (FAR, 3))
        return loose, close

    many, own = len(value) >= 3, standard(units)
    mistakes = dict(_FACTORS_OF_MANY if many else _FACTORS)
    if own in ("K", ""):
        mistakes |= _TO_KELVIN
    if own in ("degC", ""):
        mistakes |= _TO_CELSIUS
    if own == "degC" or (many and not own):  # one stray wind would fit it
        mistakes |= _FAHRENHEIT_TO_CELSIUS
    best = max(mistakes, key=lambda factors: fit(*factors))
    return mistakes[best] if fit(*best)[0] > measured.sum() / 2 else None
