"""The report's section on time by stage and memory by rank."""

from collections.abc import Callable
from itertools import cycle

import numpy as np

from letkf_driver.report.drawing.plots import (
    ANALYSIS,
    COLOURS,
    GREY,
    Bar,
    Line,
    Panel,
    Section,
    Table,
    columns,
)
from letkf_driver.report.drawing.scales import Scale, number
from letkf_driver.report.outcome import Outcome

MOST_BARS = 128


def timing_section(outcome: Outcome) -> Section:
    if not (summary := outcome.summary):
        return Section("Time")
    stages = {name: np.array(seconds) for name, seconds in summary["seconds_by_rank"].items()}
    total = stages.pop("total")
    stages = dict(sorted(stages.items(), key=lambda item: -item[1].mean()))
    shown: dict[str, Callable] = {"least (s)": np.min, "mean (s)": np.mean, "most (s)": np.max}
    shown = shown if len(total) > 1 else {"seconds": np.mean}
    rows: list[list[str | Bar]] = [
        [
            name,
            *(number(float(over_ranks(seconds))) for over_ranks in shown.values()),
            Bar(f"{(share := seconds.mean() / (total.mean() or 1)):.0%}", share),
        ]
        for name, seconds in stages.items()
    ]
    table = Table(("stage", *shown, "share"), rows)
    memory = np.array(summary["peak_memory_mb"])
    note = f"{number(float(total.max()))} s, and at most {number(float(memory.max()))} MB a rank."
    if outcome.cycled:
        note += " Of the cycles between the last two folders written."
    panels = [_by_rank(stages, memory)] if len(total) > 1 else []
    return Section("Time", note, [table], panels)


def _by_rank(stages: dict[str, np.ndarray], memory: np.ndarray) -> Panel:
    parts = np.array_split(np.arange(len(memory)), min(len(memory), MOST_BARS))
    busiest = [part[stages["solve"][part].argmax()] for part in parts]
    colours = cycle(COLOURS)
    stacks = [
        Line(name, seconds[busiest], GREY if name == "wait" else next(colours))
        for name, seconds in sorted(stages.items(), key=lambda item: item[0] == "wait")
    ]
    peaks = Line("", [memory[part].max() for part in parts], ANALYSIS)
    ranks = Scale(-0.5, len(memory) - 0.5, "rank", whole=True)
    note = f"Each bar is the worst of about {len(parts[0])} ranks." * (len(parts[0]) > 1)
    plots = [
        columns("Time by rank", ranks, stacks, "seconds", note),
        columns("Peak memory by rank", ranks, [peaks], "MB", note),
    ]
    return Panel("", plots)
