"""Stations that lie to one side of the background, where the rest of their type do not."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from letkf_driver.report.drawing.scales import number
from letkf_driver.report.outcome import Outcome
from letkf_driver.report.verdict.finding import Finding, some

FEWEST_REPORTS, FEWEST_STATIONS = 3, 5
OFFSET = 1.0
"""A bias matters beyond this many errors. In a run, the background takes on as much as half."""
DISTORTS = 0.05
"""Biased stations distort a type's scatter if they make this share of its sum of squares."""
FALSE_ALARMS = 0.002, 0.02
"""The chance that any sound station of a result fails each of the two tests of its `score`."""


def by_station(outcome: Outcome) -> pd.DataFrame:
    """A row for each station and type, the most suspect first. One with no name is its position.

    `score` is the station's mean departure less its type's, in standard errors. Those are the
    larger of what its own reports imply and what the type's stations show, for every station
    stands somewhere that the model renders a little wrongly.
    """
    rows = outcome.used
    rows = rows[rows.expected > 0]
    unnamed = rows.station == ""
    keys = [rows.group, rows.station, rows.x.where(unnamed, 0), rows.y.where(unnamed, 0)]
    terms = {
        "bias": rows.departure,
        "rms": rows.departure**2,
        "scaled": rows.departure / rows.expected,
    }
    terms |= {
        "error": rows.error,
        "noise": (rows.error / rows.expected) ** 2,
        "folder": rows.folder,
    }
    grouped = pd.DataFrame(terms).groupby(keys, observed=True)
    counts = {"reports": grouped.size(), "analyses": grouped.folder.nunique()}
    found = grouped.mean().assign(**counts, own=grouped.scaled.std()).reset_index()
    found["rms"] **= 0.5
    for name in "scaled", "bias":
        found[f"{name}_apart"] = found[name] - found.groupby("group", observed=True)[
            name
        ].transform("median")
    peers = found.groupby("group", observed=True).scaled
    # Each report has its own noise, but those of one analysis share the background's error.
    variance = found.noise / found.reports + (1 - found.noise) / found.analyses
    alone = found.scaled_apart.abs() / np.fmax(variance, found.own**2 / found.reports) ** 0.5
    among = found.scaled_apart.abs() / peers.transform(robust_scatter).clip(lower=1e-9)
    count, tail = peers.transform("size"), 1 - np.divide(FALSE_ALARMS, 2 * max(len(found), 1))
    found["score"] = np.minimum(alone, among.where(count >= FEWEST_STATIONS, np.inf))
    found["biased"] = (
        (found.reports >= FEWEST_REPORTS)
        & (count >= FEWEST_STATIONS)
        & (found.bias_apart.abs() > OFFSET * found.error)
        & (alone > ndtri(tail[0]))
        & (among > stdtrit(0.37 * count, tail[1]))  # a median deviation is 37% efficient
    )
    return found.sort_values(["biased", "score"], ascending=False, kind="stable")


def biased_stations(outcome: Outcome) -> Iterator[Finding]:
    stations = by_station(outcome)
    sums = pd.DataFrame({"all": stations.rms**2, "bias": stations.bias**2 * stations.biased})
    sums = sums.mul(stations.reports, axis=0).groupby(stations.group, observed=True).sum()
    if len(stations := stations[stations.biased]):
        offsets = [
            f"{one.group} at {place(one)} lies {outcome.amount(one.group, abs(one.bias))} "
            f"{'above' if one.bias > 0 else 'below'} the background over {one.reports:,} reports, "
            f"or {number(abs(one.bias) / one.error, 2)} times its error"
            for _, one in stations.iterrows()
        ]
        yield Finding(
            "station_biased",
            "warning",
            "A station is biased" if len(offsets) == 1 else f"{len(offsets):,} stations are biased",
            f"On average {some(offsets)}.",
            "Check the station's position, height and calibration. Correct its values, or leave it "
            "out: `monitor` in the table's `use` column keeps it in sight.",
            [str(name) for name in stations.group.unique()],
            sums.index[sums.bias > DISTORTS * sums["all"]].tolist(),
        )


def place(row: pd.Series) -> str:
    return f"station {row.station}" if row.station else f"({number(row.x, 6)}, {number(row.y, 6)})"


def robust_scatter(values: pd.Series) -> float:
    """The standard deviation that the median deviation implies, which outliers cannot sway."""
    return 1.4826 * float((values - values.median()).abs().median())
