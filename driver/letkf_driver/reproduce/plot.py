"""An experiment's picture."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from letkf_driver.reproduce.study import Findings
from letkf_driver.sweep.heat_map import literal

POINTS = 60
"""On a curve. Each is the mean over seeds and over a run of cycles."""


def draw(path: Path, findings: Findings) -> None:
    study = findings.study
    figure = Figure((11, max(4.5, 1.5 + 0.3 * len(findings.results))), layout="constrained")
    if own := study.own("draw"):
        own(figure, findings)
    else:
        score = study.settings.scores[0]
        curves = any(runs.stacked(score)[:1].size > 1 for runs in findings.results.values())
        panels = figure.subplots(1, 1 + curves, squeeze=False)[0]
        for panel, axes in zip((bars, _curves), panels):
            panel(axes, findings)
    figure.suptitle(literal(study.settings.title))
    figure.savefig(path, dpi=120)


def bars(axes: Axes, findings: Findings) -> None:
    """The first score of each variant. The n-th has the colour "Cn"."""
    variants, score = findings.study.settings.variants, findings.study.settings.scores[0]
    for row, variant in enumerate(variants):
        scores = findings.scores(variant.name, score)
        if np.isfinite(scores).all():
            axes.barh(row, scores.mean(), color=f"C{row}", alpha=0.6)
        elif np.isinf(scores).any():
            axes.text(0, row, " failed", va="center")
        axes.plot(scores, np.full(len(scores), row), "k.", label=None if row else "each seed")
    published = [variant.published.get(score, np.nan) for variant in variants]
    if np.isfinite(published).any():
        axes.plot(published, range(len(variants)), "r|", ms=16, mew=2, label="published")
    axes.set_yticks(range(len(variants)), [literal(variant.name) for variant in variants])
    axes.set(xlabel=literal(score), ylim=(len(variants) - 0.5, -0.5))
    axes.legend()


def _curves(axes: Axes, findings: Findings) -> None:
    score = findings.study.settings.scores[0]
    for row, runs in enumerate(findings.results.values()):
        if len(series := runs.stacked(score)):
            values = np.ma.masked_invalid(series.reshape(len(series), -1)).mean(axis=0)
            spells = np.array_split(np.arange(len(values)), min(POINTS, len(values)))
            means = [np.ma.filled(values[spell].mean(), np.nan) for spell in spells]
            axes.plot([spell.mean() + 1 for spell in spells], means, color=f"C{row}")
    positive = axes.dataLim.ymin > 0
    axes.set(xlabel="cycle", ylabel=literal(score), yscale="log" if positive else "linear")
