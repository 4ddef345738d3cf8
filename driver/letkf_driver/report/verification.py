"""The scores of `letkf verify`: for the terminal, and as sections of a page."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from letkf_driver import console
from letkf_driver.cycling.long_forecast import lead_name
from letkf_driver.report.drawing.canvas import paint
from letkf_driver.report.drawing.plots import (
    COLOURS,
    Judged,
    Line,
    Panel,
    Plot,
    Section,
    Table,
    columns,
    curves,
    heights,
    profiles,
)
from letkf_driver.report.drawing.scales import Scale, number, with_units
from letkf_driver.report.products import Products
from letkf_driver.report.score_tables import BASELINES, Verification
from letkf_mpi.cf.time import to_text

STATE = ["run", "state", "lead_hours"]
MOST_PANELS, MOST_LINES, MOST_MAPS = 24, 8, 40


def facts(found: Verification) -> dict[str, str]:
    times = [time.replace("T", " ") for time in found.about["times"]]
    span = {"from": times[0], "to": times[-1]} if len(times) > 1 else {"time": times[0]}
    return {"against": found.about["against"], **span, "times": str(len(times))}


def in_text(found: Verification) -> str:
    tables = [_scores(found), *_scorecards(found, detailed=False)]
    return "\n\n".join(
        console.table([one.header, *([str(cell) for cell in row] for row in one.rows)])
        + f"\n{one.note}".rstrip()
        for one in tables
    )


def sections(found: Verification, products: Products) -> list[Section]:
    groups = _overall(found.tables["scores"]).groupby(["variable", "use"], sort=False)
    order = sorted(groups.groups, key=lambda group: group[1] == "assimilated")[:MOST_PANELS]
    panels = [Panel(f"{name}, {use}", list(_plots(found, name, use))) for name, use in order]
    events = [_plain(_overall(found.tables[name])) for name in ("thresholds", "fractions")]
    return [
        Section("Weather", panels=list(_maps(found, products))),
        Section("Scorecard", tables=list(_scorecards(found, detailed=True))),
        Section("Scores", tables=[_scores(found)], panels=panels),
        Section("Thresholds", tables=[one for one in events if one.rows]),
    ]


def _maps(found: Verification, products: Products) -> Iterator[Panel]:
    """A panel for each quantity, whose slider steps through the analyses."""
    for label in dict.fromkeys(label for label, *_ in found.maps):
        if not (canvas := products.canvas()) or canvas.is_line:
            return
        times = sorted({time for name, time, _ in found.maps if name == label})[-MOST_MAPS:]
        fields, rows = (
            [found.maps[label, time, part] for time in times] for part in ("field", "rows")
        )
        x, y, departures = np.hstack(rows)
        units = found.about["units"].get(label.partition(" at ")[0], "")
        images = [paint(canvas.field(one), "value", units, one, np.array(fields)) for one in fields]
        dots = [canvas.dots(x, y, "withheld stations")] * bool(len(x))
        plots = [replace(canvas.map("Analysis", images), strokes=dots)]
        if len(x):
            images = [paint(canvas.boxes(*one), "signed", units, shared=departures) for one in rows]
            plots.append(
                replace(
                    canvas.points("O−A at the withheld stations", x, y, departures, units),
                    images=images,
                )
            )
        dates = [to_text(time, found.about["calendar"]).replace("T", " ") for time in times]
        yield Panel(label.replace("_", " "), plots, dates, len(dates) - 1)


def _scores(found: Verification) -> Table:
    table = _plain(_overall(found.tables["scores"]))
    return Table(table.header, table.rows, "The bias is the state minus what it is scored against.")


def _plain(table: pd.DataFrame) -> Table:
    table = table.drop(columns=["type", "level", "region", *["run"] * (table.run.nunique() < 2)])
    first = ["variable", "use"]
    table = table[first + [name for name in table if name not in first]]
    rows = [
        [cell if isinstance(cell, str) else number(cell) for cell in row]
        for row in table.itertuples(index=False)
    ]
    return Table([name.replace("_", " ") for name in table], rows)


def _scorecards(found: Verification, detailed: bool) -> Iterator[Table]:
    """A table for each run and reference: a row for each group, a column for each state."""
    table, percent = found.tables["comparisons"], f"{found.about['confidence']:.0%}"
    units = found.about["level_units"]
    table = table[table.level.isna() | (table.region == "")] if detailed else _overall(table)
    baseline = table.reference_state.where(table.reference_state.isin(BASELINES), "")
    pairs = table.groupby([baseline, table.run, table.reference_run])
    for (state, run, other), some in pairs:
        reference = {"": other, "free": "the free run"}.get(state, state)
        states = sorted(set(zip(some.lead_hours, some.state)))
        rows = []
        some = some.assign(order=some.use == "assimilated").sort_values("order", kind="stable")
        for labels, each in some.groupby(
            ["variable", "use", "region", some.level.fillna(np.inf)], sort=False
        ):
            name, use, region, level = labels
            cells = {(one.lead_hours, one.state): _judged(one) for one in each.itertuples()}
            where = region or (f"{level:g} {units}".strip() if level < np.inf else "")
            rows.append([name, use, *[where] * detailed, *(cells.get(one, "") for one in states)])
        yield Table(
            [
                f"{run} against {reference}",
                "use",
                *["where"] * detailed,
                *(_state(s, lead) for lead, s in states),
            ],
            rows,
            f"The change in RMSE. It is marked as better or worse with {percent} confidence.",
        )


def _judged(row: tuple) -> Judged:
    change, verdict = row.change, row.verdict  # type: ignore[attr-defined]
    return Judged(f"{change:+.1%}", verdict if verdict in ("better", "worse") else "")


def _plots(found: Verification, variable: str, use: str) -> Iterator[Plot]:
    own = {
        name: table[(table.variable == variable) & (table.use == use)]
        for name, table in found.tables.items()
    }
    scores, about = own["scores"], found.about
    label = with_units(variable, about["units"].get(variable, ""))
    if (overall := _overall(scores)).lead_hours.nunique() > 2:
        yield _by_lead(overall, label)
    if own["in_time"].seconds.nunique() > 1:
        at, lines = _lines(own["in_time"], "seconds", "rmse", about)
        x = Scale.of_dates(at, about["calendar"])
        yield curves("RMSE in time", x, at, lines, label)
    layered = scores[scores.level.notna() & (scores.type == "") & (scores.region == "")]
    for score in ("rmse", "bias") if layered.level.nunique() > 1 else ():
        at, lines = _lines(layered, "level", score, about)
        units = about["level_units"]
        y = heights(at, with_units("level", units), units.endswith("Pa"), about["levels_down"])
        yield profiles(f"{'RMSE' if score == 'rmse' else 'Bias'} by level", y, at, lines, label)
    for key, some in list(own["ranks"].groupby(STATE, sort=False))[:MOST_LINES]:
        if key[1] != "analysis":
            x = Scale(-0.5, len(some) - 0.5, "members below the verifying value", whole=True)
            bars = [Line("", some["count"].to_numpy(float), COLOURS[0])]
            yield columns(f"Ranks: {_name(key, about)}", x, bars, "count")


def _by_lead(scores: pd.DataFrame, label: str) -> Plot:
    at, lines = np.sort(scores.lead_hours.unique()), []
    for colour, (run, some) in zip(COLOURS, scores.groupby("run", sort=False)):
        cycled = some[some.state.isin(["analysis", "background", "forecast"])]
        start = some[some.state == "analysis"]
        kept = pd.concat([start, some[some.state == "persistence"]])
        for name, rows, score, style in (
            ("RMSE", cycled, "rmse", "solid"),
            ("spread", cycled, "spread", "dashed"),
            ("persistence", kept, "rmse", "dotted"),
        ):
            values = rows.groupby("lead_hours")[score].first().reindex(at).to_numpy()
            lines.append(Line(f"{run}: {name}", values, colour, style))
    y = Scale.over(np.append(np.array([one.values for one in lines]), 0), label)
    return curves("By lead", Scale(0, at[-1], "lead (hours)"), at, lines, y)


def _lines(
    table: pd.DataFrame, along: str, score: str, about: dict
) -> tuple[np.ndarray, list[Line]]:
    """One for each state: the analyses and backgrounds first."""
    at = np.sort(table[along].unique()).astype(float)
    states = sorted(table.groupby(STATE), key=lambda one: (one[0][2], one[0][1] in BASELINES))
    lines = [
        Line(
            _name(key, about),
            some.set_index(along)[score].reindex(at).to_numpy(),
            colour,
            "dotted" if key[1] in BASELINES else "solid",
        )
        for colour, (key, some) in zip(COLOURS, states)
    ]
    return at, lines


def _overall(table: pd.DataFrame) -> pd.DataFrame:
    return table[(table.type == "") & table.level.isna() & (table.region == "")]


def _name(key: tuple, about: dict) -> str:
    run, state, lead = key
    return f"{run}: " * (len(about["runs"]) > 1) + _state(state, lead)


def _state(state: str, hours: float) -> str:
    return f"{state} {lead_name(hours * 3600)}" if state in ("forecast", "persistence") else state
