"""Plots, tables and sections as data. page.html draws them, and escapes every word."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from letkf_driver.report.drawing.scales import Scale

# Okabe and Ito's colours, which the colour-blind can tell apart.
BACKGROUND, ANALYSIS, GREEN, GREY = "#d55e00", "#0072b2", "#009e73", "#8a919c"
COLOURS = ANALYSIS, BACKGROUND, GREEN, "#e69f00", "#cc79a7", "#56b4e9", "#7a5195", "#b8ac1f"

MOST_POINTS = 400


class Line(NamedTuple):
    label: str
    values: ArrayLike
    colour: str
    style: str = "solid"
    """Or "dashed", "dotted", or "points"."""


class Stroke(NamedTuple):
    label: str
    path: str
    """In SVG's notation, on a square of side 100."""
    colour: str
    style: str


class Image(NamedTuple):
    png: str
    """In base 64."""
    bar: Scale
    colours: list[str]
    remark: str = ""


@dataclass(frozen=True)
class Plot:
    title: str
    x: Scale
    y: Scale
    note: str = ""
    strokes: Sequence[Stroke] = ()
    images: Sequence[Image] = ()
    """One; or one for each level of the panel."""
    aspect: float = 2.0
    ground: str = ""
    """A PNG to lay under an image of scattered boxes."""
    coast: str = ""
    """In SVG's notation, on a square of side 2000. Maps that share it hold it once."""


class Bar(NamedTuple):
    """A cell of a table: a number, beside a bar that is this share of the longest."""

    text: str
    share: float


class Judged(NamedTuple):
    """A cell of a scorecard."""

    text: str
    verdict: str
    """Either "better", "worse", or blank."""

    def __str__(self) -> str:
        return f"{self.text} {self.verdict}".rstrip()


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str | Bar | Judged]]
    note: str = ""


@dataclass(frozen=True)
class Panel:
    """One tab of a section."""

    label: str
    plots: list[Plot]
    levels: Sequence[str] = ()
    level: int = 0
    """The one that is shown first."""


@dataclass(frozen=True)
class Section:
    title: str
    note: str = ""
    tables: list[Table] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)


def curves(
    title: str, x: Scale, at: ArrayLike, lines: list[Line], y: Scale | str, note: str = ""
) -> Plot:
    """Lines against x. A long one is drawn as means over runs of points."""
    run = -(-np.size(at) // MOST_POINTS)
    at, lines = _means(at, run), [one._replace(values=_means(one.values, run)) for one in lines]
    if isinstance(y, str):
        y = Scale.over(np.ravel([one.values for one in lines]), y)
    note += f" Each point is a mean of {run}." * (run > 1)
    strokes = [_stroke(one, x.place(at), y.place(one.values)) for one in lines]
    return Plot(title, x, y, note.strip(), [stroke for stroke in strokes if stroke.path])


def profiles(
    title: str, y: Scale, at: ArrayLike, lines: list[Line], x: str, note: str = ""
) -> Plot:
    """Lines against height."""
    across = Scale.over(np.append(np.ravel([one.values for one in lines]), 0), x)
    strokes = [_stroke(one, across.place(one.values), y.place(at)) for one in lines]
    return Plot(title, across, y, note, strokes)


def heights(levels: ArrayLike, label: str, pressure: bool, down: bool) -> Scale:
    scale = Scale.over(levels, label, log=pressure)
    return replace(scale, start=scale.end, end=scale.start) if down else scale


def columns(title: str, x: Scale, stacks: list[Line], y: str, note: str = "") -> Plot:
    """Bars of equal width that fill the x axis, each stack upon the last."""
    tops = np.nan_to_num([one.values for one in stacks]).cumsum(axis=0)
    up, width = Scale.over([0, tops.max()], y), 100 / tops.shape[1]
    edges, strokes = 100 - up.place(np.vstack([0 * tops[0], tops])), []
    for one, bottom, top in zip(stacks, edges, edges[1:]):
        path = "".join(
            f"M{(i + 0.06) * width:.2f} {low:.1f}V{high:.1f}h{0.88 * width:.2f}V{low:.1f}z"
            for i, (low, high) in enumerate(zip(bottom, top))
        )
        strokes.append(Stroke(one.label, path, one.colour, "filled"))
    return Plot(title, x, up, note, strokes)


def ruled(plot: Plot, value: float, label: str) -> Plot:
    """With a level line to compare with."""
    rule = _stroke(Line(label, (), GREY, "dashed"), np.array([0, 100]), plot.y.place([value] * 2))
    return replace(plot, strokes=[*plot.strokes, rule])


def _means(values: ArrayLike, run: int) -> np.ndarray:
    values = np.asarray(values, float)
    known, starts = np.isfinite(values), np.arange(0, len(values), run)
    sums, counts = (np.add.reduceat(v, starts) for v in (np.where(known, values, 0), 1.0 * known))
    return sums / np.where(counts, counts, np.nan)


def _stroke(line: Line, x: np.ndarray, y: np.ndarray) -> Stroke:
    """Gaps are bridged, as where a type reports only every other cycle."""
    known = np.isfinite(x + y)
    points = [f"{a:.2f} {100 - b:.1f}" for a, b in zip(x[known], y[known])]
    if line.style == "points" or len(points) < 2:
        return Stroke(line.label, "".join(f"M{p}h0" for p in points), line.colour, "points")
    return Stroke(line.label, "M" + "L".join(points), line.colour, line.style)
