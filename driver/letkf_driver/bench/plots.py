"""A picture for each part of the benchmark."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from letkf_driver.bench.harness import Row
from letkf_driver.results.summary import STAGES


def draw(part: str, rows: list[Row], caption: str, path: Path) -> None:
    figure = Figure((11, 7), layout="constrained")
    _PLOTS[part](figure, pd.DataFrame(rows))
    figure.suptitle(caption, fontsize=9)
    figure.savefig(path, dpi=110)


def _labels(table: pd.DataFrame, *columns: str) -> list[str]:
    return [", ".join(map(str, row)) for row in table[list(columns)].itertuples(index=False)]


def _bars(axes: Axes, table: pd.DataFrame, by: list[str], values: list[str], unit: str) -> None:
    table[values].set_axis(_labels(table, *by)).plot.barh(ax=axes, legend=len(values) > 1)
    axes.set(xlabel=unit, ylabel=", ".join(by), ylim=axes.get_ylim()[::-1])


def _stages(axes: Axes, table: pd.DataFrame, *by: str) -> None:
    """Each stage is that of its slowest rank, so together they may pass the whole."""
    stages = table.reindex(columns=["start_up", *STAGES]).set_axis(_labels(table, *by))
    stages.plot.barh(ax=axes, stacked=True)
    axes.plot(table["seconds"].to_numpy(), range(len(table)), "k|", markersize=14, label="whole")
    axes.set(xlabel="seconds", ylabel=", ".join(by), ylim=axes.get_ylim()[::-1])
    axes.legend(fontsize=8)


def _lines(axes: Axes, table: pd.DataFrame, x: str, y: str, by: list[str]) -> None:
    for key, line in table.groupby(by, sort=False):
        axes.plot(line[x], line[y], "o-", label=", ".join(map(str, key)))
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks := sorted(set(table[x])), [f"{tick:g}" for tick in ticks])
    axes.set(xlabel=x, ylabel=y)
    axes.legend(fontsize=8)


def _kernel(figure: Figure, table: pd.DataFrame) -> None:
    axes, solvers = figure.subplots(), [name for name in table if name.endswith("_us")]
    _bars(axes, table, ["members", "observations"], solvers, "microseconds a grid point")
    axes.set_xscale("log")


def _cases(figure: Figure, table: pd.DataFrame) -> None:
    panels = figure.subplot_mosaic([["time", "time"], ["memory", "error"]])
    time, memory, error = panels.values()
    _stages(time, table, "case", "program", "ranks")
    for row in table.dropna(subset="error").drop_duplicates(["case", "program"]).to_dict("records"):
        ratio = np.divide(row["error_by_level"], row["background_error_by_level"])
        error.plot(range(1, len(ratio) + 1), ratio, ".-", label=f"{row['case']}, {row['program']}")
    error.axhline(1, color="black", linewidth=0.5)
    error.set(xlabel="level", ylabel="error over the background's")
    error.legend(fontsize=6)
    ours = table[table["program"] == "letkf"]
    _bars(memory, ours, ["case", "ranks"], ["peak_mb", "share_mb"], "MB a rank")


def _scaling(figure: Figure, table: pd.DataFrame) -> None:
    for (left, right), (kind, some) in zip(figure.subplots(2, 2), table.groupby("scaling")):
        _lines(left, some, "ranks", "seconds", ["case", "method"])
        left.set(title=f"{kind} scaling", ylim=(0, None))
        _stages(right, some, "method", "ranks")


def _ensrf(figure: Figure, table: pd.DataFrame) -> None:
    for column, (what, some) in zip(figure.subplots(2, 4).T, table.groupby("changed", sort=False)):
        for axes, measure in zip(column, ("seconds", "error")):
            _lines(axes, some, "factor", measure, ["case", "method"])
            axes.set_xlabel(f"factor on the {what}")


def _options(figure: Figure, table: pd.DataFrame) -> None:
    for axes, measure in zip(figure.subplots(3), ("seconds", "error", "peak_mb")):
        _bars(axes, table, ["setting"], [measure], measure)


def _partition(figure: Figure, table: pd.DataFrame) -> None:
    measures = "imbalance", "received_mb", "sent_mb", "memory_mb"
    for axes, measure in zip(figure.subplots(2, 2).flat, measures):
        _bars(axes, table, ["times", "ranks"], [measure], f"{measure} of the worst simulated rank")


def _projection(figure: Figure, table: pd.DataFrame) -> None:
    axes, stages = figure.subplots(), ["start_up", "observations", "members", "solve"]
    _bars(axes, table, ["case", "ranks"], stages, "projected seconds (not measured)")
    axes.set_xscale("log")


_PLOTS: dict[str, Callable[[Figure, pd.DataFrame], None]] = {
    "kernel": _kernel,
    "cores": lambda f, t: _bars(f.subplots(), t, ["solver", "at_once"], ["speed_up"], "speed-up"),
    "start-up": lambda f, t: _stages(f.subplots(), t, "run", "ranks"),
    "cases": _cases,
    "memory": lambda f, t: _bars(
        f.subplots(), t, ["case", "program", "ranks"], ["above_idle_mb"], "MB"
    ),
    "cycle": lambda f, t: _bars(f.subplots(), t, ["program"], ["ms_a_cycle"], "ms a cycle"),
    "in-memory": lambda f, t: _bars(f.subplots(), t, ["program"], ["seconds"], "seconds"),
    "scaling": _scaling,
    "ensrf": _ensrf,
    "options": _options,
    "partition": _partition,
    "projection": _projection,
}
