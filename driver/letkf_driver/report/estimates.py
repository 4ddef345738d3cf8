"""The report's sections on adaptive estimates and on the observations' forecast impact."""

from typing import Any

import numpy as np

from letkf_driver.report.drawing.plots import (
    ANALYSIS,
    GREY,
    Bar,
    Line,
    Panel,
    Section,
    Table,
    curves,
)
from letkf_driver.report.drawing.scales import Scale, number
from letkf_driver.report.observation_table import read_table
from letkf_driver.report.outcome import Outcome, read_json
from letkf_driver.report.products import Products
from letkf_driver.report.time_series import in_time

MOST_PLOTS, MOST_ROWS, WORST_STATIONS = 12, 100, 10

_LEARNT = {
    "estimated_error": ("type", "Observation error", "standard deviation, in the type's units"),
    "bias_coefficient": ("predictor", "Bias", "coefficient"),
}


def estimates_section(outcome: Outcome) -> Section:
    learnt, history = outcome.summary.get("estimates") or {}, outcome.history
    rows = [["Inflation", number(learnt["inflation"], 4)]] if "inflation" in learnt else []
    plots = []
    if history and outcome.setting("inflation", "adaptive"):
        rho = Line("", history.series("inflation"), ANALYSIS)
        plots.append(in_time(history, "Inflation", [rho], "factor on the background covariance"))
    for name, (dimension, title, axis) in _LEARNT.items():
        rows += [
            [f"{title}: {key}", number(value, 4)] for key, value in learnt.get(name, {}).items()
        ]
        for label in history.labels[dimension][:MOST_PLOTS] if history and name in history else ():
            assert history
            line = Line("", history.series(name, label), ANALYSIS)
            plots.append(in_time(history, f"{title}: {label}", [line], axis))
    tables = [Table(("estimate", "latest"), rows[:MOST_ROWS])] if rows else []
    return Section("Estimates", "", tables, [Panel("", plots)] if plots else [])


def impact_section(outcome: Outcome, products: Products) -> Section:
    folder = outcome.directory / "impact"
    if not (folder / "summary.json").exists():
        return Section("Impact")
    from letkf_driver.impact.totals import FORMAT_VERSION

    found = read_json(folder / "summary.json", FORMAT_VERSION, "types", "stations", "cycles")
    plots, axis = [], "change in forecast error"
    if canvas := products.canvas():
        rows = read_table(folder / "observations.nc").dropna(subset="impact")
        x, y, impact = (rows[name].to_numpy() for name in ("x", "y", "impact"))
        plots.append(canvas.points("Mean impact of an observation", x, y, impact, axis))
    if len(cycles := found["cycles"]) > 1:
        lines = [
            Line("actual", np.array(found["actual"], float), GREY),
            Line("sum of the impacts", np.array(found["estimated"], float), ANALYSIS),
        ]
        x_axis = Scale(cycles[0], cycles[-1], "cycle", whole=True)
        plots.append(curves("All observations together", x_axis, cycles, lines, axis))
    types = sorted(found["types"], key=lambda one: -abs(one["impact"]))
    tables = [_impacts("type", types[:MOST_ROWS], "")]
    if stations := found["stations"][:WORST_STATIONS]:
        harmful = found.get("harmful", [])
        named = f" Harmful beyond chance: {', '.join(harmful[:MOST_ROWS])}." * bool(harmful)
        tables.append(_impacts("station", stations, f"The least helpful stations.{named}"))
    note = "What each observation did to the error of the forecast. Negative is good."
    return Section("Impact", note, tables, [Panel("", plots)])


def _impacts(name: str, entries: list[dict[str, Any]], note: str) -> Table:
    largest = max((abs(one["impact"]) for one in entries), default=0) or 1
    rows: list[list[str | Bar]] = [
        [
            one["name"],
            number(one["count"]),
            f"{one['helpful']:.0%}",
            Bar(number(one["impact"]), -one["impact"] / largest),
        ]
        for one in entries
    ]
    return Table((name, "count", "helpful", "impact"), rows, note)
