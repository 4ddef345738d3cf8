"""The report's section on departures: tables, maps, profiles and rank histograms by type."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from letkf_driver.report.correlation import correlation_plots
from letkf_driver.report.drawing.canvas import Canvas
from letkf_driver.report.drawing.plots import (
    ANALYSIS,
    BACKGROUND,
    GREY,
    Bar,
    Line,
    Panel,
    Plot,
    Section,
    Table,
    columns,
    heights,
    profiles,
    ruled,
)
from letkf_driver.report.drawing.scales import Scale, number, with_units
from letkf_driver.report.outcome import DepartureStatistics, Outcome
from letkf_driver.report.products import Products
from letkf_driver.report.time_series import departures_in_time
from letkf_driver.report.verdict.stations import by_station, place
from letkf_mpi.grid.vertical import Vertical
from letkf_mpi.observations.table import Status

MOST_PANELS, MOST_ROWS, LAYERS, RANK_BARS, WORST_STATIONS = 12, 200, 20, 51, 10

_HEADER = (
    "type", "units", "count", "error", "spread", "mean O−B", "RMS O−B", "RMS O−A", "O−B / expected",
)  # fmt: skip


def departures_section(outcome: Outcome, products: Products, suspects: Sequence[str]) -> Section:
    """The suspect groups come first."""
    table = outcome.table
    rows = table.groupby("group", observed=True, sort=False).indices
    fields = {name: products.fields.get(table.variable.iat[at[0]]) for name, at in rows.items()}
    order = [*suspects, *(group.label for group in outcome.groups), *rows]
    panels = []
    for name in list(dict.fromkeys(order))[:MOST_PANELS]:
        field, plots = fields.get(name), departures_in_time(outcome, name)
        if name in rows:
            canvas = products.canvas(field.name if field else "")
            part, vertical = table.iloc[rows[name]], field.vertical if field else None
            plots += _plots(outcome, part, canvas, vertical, outcome.units[name])
        panels += [Panel(name, plots)] if plots else []
    note = "O−B is observation minus background mean, and O−A minus analysis mean."
    if outcome.cycled and outcome.summaries:
        note += f" Stations, maps, profiles and ranks are of the observations{outcome.pool}."
    tables = [_statistics(outcome), _worst_stations(outcome), _fates(outcome)]
    return Section("Observations", note, [one for one in tables if one.rows], panels)


def _statistics(outcome: Outcome) -> Table:
    sensitive = any(np.isfinite(group.sensitivity) for group in outcome.groups)

    def row(group: DepartureStatistics) -> list[str | Bar]:
        expected = group.expected(outcome.inflation) or np.nan
        sizes = group.error, group.background_spread, group.background_bias, group.background_rms
        numbers = [group.count, *sizes, group.analysis_rms, group.background_rms / expected]
        numbers += (group.sensitivity / group.count,) * sensitive
        return [group.label, outcome.units[group.label], *map(number, numbers)]

    note = (
        f"Expected is √(ρ spread² + error²), with the background's spread and "
        f"the inflation ρ = {number(outcome.inflation)}."
    )
    if history := outcome.history:
        note += f" Over cycles {len(history) // 2 + 1} to {len(history)}."
    if len(outcome.groups) > MOST_ROWS:
        note += f" The largest {MOST_ROWS} of {len(outcome.groups):,} types."
    header = _HEADER + ("sensitivity",) * sensitive
    return Table(header, [row(group) for group in outcome.groups[:MOST_ROWS]], note)


def _worst_stations(outcome: Outcome) -> Table:
    worst = by_station(outcome).head(WORST_STATIONS)
    rows: list[list[str | Bar]] = [
        [
            one.station or place(one),
            one.group,
            number(one.reports),
            *(outcome.amount(one.group, size) for size in (one.error, one.bias, one.rms)),
            Bar(
                number(one.score, 2),
                (-1 if one.biased else 1) * one.score / (worst.score.max() or 1),
            ),
        ]
        for _, one in worst.iterrows()
    ]
    header = "worst stations", "type", "reports", "error", "mean O−B", "RMS O−B", "score"
    note = (
        "The score is how far a station's mean departure lies from its type's, in standard errors. "
        "A station with no name is known by its position. Red is biased beyond chance."
    )
    return Table(header, rows, note)


def _fates(outcome: Outcome) -> Table:
    total = outcome.status_counts.total()
    rows: list[list[str | Bar]] = [
        [status.replace("_", " "), number(count), Bar(f"{count / total:.1%}", count / total)]
        for status, count in outcome.status_counts.most_common()
    ]
    return Table(("status", "count", "share"), rows if len(rows) > 1 else [])


def _plots(
    outcome: Outcome,
    rows: pd.DataFrame,
    canvas: Canvas | None,
    vertical: Vertical | None,
    units: str,
) -> Iterator[Plot]:
    in_use = rows.status <= Status.MONITORED.value
    used, rejected = rows[in_use], rows[~in_use]
    if canvas and len(used):
        x, y = used.x.to_numpy(), used.y.to_numpy()
        departure = (used.value - used.background_mean).to_numpy()
        yield canvas.points("Mean O−B", x, y, departure, with_units("O−B", units))
        yield from correlation_plots(used, canvas.grid.space)
    members = outcome.summary["members"]
    if members > 1 and "background_rank" in used and used.background_rank.count():
        yield _ranks(used.background_rank.dropna().to_numpy(int), members)
    if used.level.nunique() > 1:
        yield _by_level(used[used.level.notna()], vertical, units, outcome.inflation)
    if canvas and "sensitivity" in used and used.sensitivity.count():
        yield _sensitivity(canvas, used[used.sensitivity.notna()])
    x, y = rejected.x.to_numpy(), rejected.y.to_numpy()
    if canvas and (count := int(np.nansum(canvas.boxes(x, y)))):
        title = f"Rejected: {count:,}" + f", and {len(x) - count:,} off the map" * (len(x) > count)
        yield canvas.points(title, x, y, None, "number in a box")


def _sensitivity(canvas: Canvas, rows: pd.DataFrame) -> Plot:
    x, y, values = (rows[name].to_numpy() for name in ("x", "y", "sensitivity"))
    title = f"Sensitivity: {number(float(values.mean()))} on average"
    return canvas.points(title, x, y, values, "share of the analysis from the observation", "size")


def _ranks(ranks: np.ndarray, members: int) -> Plot:
    counts = np.bincount(ranks, minlength=members + 1)
    width = -(-len(counts) // min(RANK_BARS, max(5, len(ranks) // 10)))
    relative = [counts[i : i + width].mean() / counts.mean() for i in range(0, len(counts), width)]
    end = len(relative) * width - 0.5
    plot = columns(
        "Rank histogram",
        Scale(-0.5, end, "background members below the observation", whole=True),
        [Line("", relative, ANALYSIS)],
        "relative frequency",
        f"Of {len(ranks):,} observations; the members are uninflated, and carry noise of the "
        "observation's error. A U means too little spread, a dome too much, and a slope bias.",
    )
    return ruled(plot, 1, "a reliable ensemble")


def _by_level(rows: pd.DataFrame, vertical: Vertical | None, units: str, rho: float) -> Plot:
    """On the observations' own levels if they are few; else in layers of equal count."""
    layer = rows.level
    if layer.nunique() > LAYERS:
        layer = pd.qcut(layer, min(LAYERS, max(3, len(rows) // 30)), duplicates="drop")
    before, after = rows.value - rows.background_mean, rows.value - rows.analysis_mean
    expected = rho * rows.background_spread**2 + rows.error**2
    terms = {"at": rows.level, "bias": before, "b": before**2, "a": after**2, "expected": expected}
    means = pd.DataFrame(terms).groupby(layer, observed=True).mean()
    lines = [
        Line("RMS O−B", means["b"] ** 0.5, BACKGROUND),
        Line("RMS O−A", means["a"] ** 0.5, ANALYSIS),
        Line("expected O−B", means["expected"] ** 0.5, GREY, "dashed"),
        Line("mean O−B", means["bias"], BACKGROUND, "dotted"),
    ]
    axis = Scale.over(means["at"], "level")
    if vertical:
        name = with_units(vertical.name, vertical.units)
        axis = heights(means["at"], name, bool(vertical.pascals), vertical.down)
    return profiles("Departures by level", axis, means["at"], lines, with_units("departure", units))
