"""The report's time series of a run: departures, counts, error and spread by cycle."""

import numpy as np

from letkf_driver.cycling.history import History
from letkf_driver.report.drawing.plots import (
    ANALYSIS,
    BACKGROUND,
    GREEN,
    GREY,
    Line,
    Panel,
    Plot,
    Section,
    Table,
    curves,
    ruled,
)
from letkf_driver.report.drawing.scales import Scale, number, with_units
from letkf_driver.report.outcome import Outcome, mean

MOST_VARIABLES = 16

_AGAINST_TRUTH = {
    "free_rmse": ("free run", GREY, "solid"),
    "background_rmse": ("background error", BACKGROUND, "solid"),
    "analysis_rmse": ("analysis error", ANALYSIS, "solid"),
    "analysis_spread": ("analysis spread", GREEN, "dashed"),
}
_ALSO_TABULATED = {
    "control_rmse": "control error",
    "smoothed_rmse": "smoothed error",
    "analysis_crps": "analysis CRPS",
}


def in_time(
    history: History, title: str, lines: list[Line], y: Scale | str, note: str = ""
) -> Plot:
    if np.isnan(times := history.series("time")).any():
        cycles = Scale(0, len(history), "cycle", whole=True)
        return curves(title, cycles, np.arange(1, len(history) + 1), lines, y, note)
    return curves(title, Scale.of_dates(times, history.calendar), times, lines, y, note)


def time_series_section(outcome: Outcome) -> Section:
    if not (history := outcome.history):
        return Section("In time")
    names = history.labels.get("variable", [])[:MOST_VARIABLES]
    shared = [_consistency(history), *_counts(history)]
    panels = [Panel(name, [_errors(history, name, outcome.units[name]), *shared]) for name in names]
    tables = [_scores(outcome, history, names)] if names else []
    return Section("In time", "", tables, panels or [Panel("", shared)])


def departures_in_time(outcome: Outcome, group: str) -> list[Plot]:
    history, units = outcome.history, outcome.units[group]
    if not (history and group in history.labels.get("group", [])):
        return []
    spread = history.series("background_spread_observed", group)
    rho = np.nan_to_num(history.series("inflation"), nan=1)
    expected = np.hypot(rho**0.5 * spread, history.series("observation_error", group))
    lines = [
        Line("RMS O−B", history.series("background_departure", group), BACKGROUND),
        Line("RMS O−A", history.series("analysis_departure", group), ANALYSIS),
        Line("expected O−B", expected, GREY, "dashed"),
        Line("spread", spread, GREEN, "dashed"),
        Line("mean O−B", history.series("background_bias", group), BACKGROUND, "dotted"),
    ]
    # The first cycles may be far larger than the rest, and would flatten them.
    later = np.array([line.values for line in lines])[:, len(history) // 50 :]
    y = Scale.over(later, with_units("departure", units))
    return [in_time(history, "Departures and spread", lines, y)]


def _errors(history: History, name: str, units: str) -> Plot:
    lines = [
        Line(label, history.series(series, name), colour, style)
        for series, (label, colour, style) in _AGAINST_TRUTH.items()
    ]
    y = Scale.over(np.array([line.values for line in lines]), with_units(name, units), log=True)
    return in_time(history, "Error against the truth, and spread", lines, y)


def _consistency(history: History) -> Plot:
    ratio = history.series("departure_ratio")
    y = Scale.over(np.append(ratio, [0.5, 2]), "O−B² / (spread² + error²)", log=True)
    plot = in_time(
        history, "Departures against expectation", [Line("all assimilated", ratio, ANALYSIS)], y
    )
    return ruled(plot, 1, "a consistent filter")


def _counts(history: History) -> list[Plot]:
    """A plot of the numbers of observations by cycle, if they change."""
    counts = {name: history.series(name) for name in ("assimilated", "rejected")}
    if all(np.ptp(values) == 0 for values in counts.values()):
        return []
    lines = [Line(*item, colour) for item, colour in zip(counts.items(), (ANALYSIS, BACKGROUND))]
    return [in_time(history, "Observations", lines, "number")]


def _scores(outcome: Outcome, history: History, names: list[str]) -> Table:
    labels = {series: style[0] for series, style in _AGAINST_TRUTH.items()} | _ALSO_TABULATED
    known = [series for series in labels if series in history]
    rows = [
        [name, outcome.units[name], *(number(mean(outcome.settled(one, name))) for one in known)]
        for name in names
    ]
    note = f"RMS against the truth, averaged over cycles {len(history) // 2 + 1} to {len(history)}."
    return Table(("variable", "units", *map(labels.__getitem__, known)), rows, note)
