"""A sweep's scores as a picture."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from letkf_driver.sweep.grid import SettingsGrid


def literal(text: str) -> str:
    """Matplotlib would read what lies between dollar signs as a formula."""
    return text.replace("$", r"\$")


def draw(path: Path, grid: SettingsGrid, means: np.ndarray, title: str) -> None:
    """The last key runs across, and all others down. The best cell is outlined."""
    *down, across = grid.axes
    columns = grid.axes[across]
    rows = [", ".join(point[:-1]) for point in grid.points[:: len(columns)]]
    cells = means.reshape(len(rows), len(columns))
    figure = Figure((3.5 + 0.9 * len(columns), 1.8 + 0.45 * len(rows)), layout="constrained")
    axes, colours, norm = figure.subplots(), colormaps["viridis_r"], _scale(cells)
    image = axes.imshow(
        np.ma.masked_invalid(cells), colours.with_extremes(bad="0.85"), norm, aspect="auto"
    )
    for (row, column), value in np.ndenumerate(cells):
        text = "failed" if np.isinf(value) else "-" if np.isnan(value) else f"{value:.3g}"
        dark = np.isfinite(value) and norm(value) > 0.5
        axes.text(column, row, text, ha="center", va="center", color="white" if dark else "black")
    if np.isfinite(cells).any():
        row, column = divmod(int(np.nanargmin(cells)), len(columns))
        axes.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, ec="red", lw=2.5))
    axes.set_xticks(range(len(columns)), map(literal, columns))
    axes.set_yticks(range(len(rows)), map(literal, rows))
    axes.set(xlabel=literal(across), ylabel=literal(",\n".join(down)), title=literal(title))
    figure.colorbar(image, extend="max")
    figure.savefig(path, dpi=120)


def _scale(cells: np.ndarray) -> Normalize:
    """Up to twice the best, or a run that diverged would leave all others one colour."""
    known = cells[np.isfinite(cells)] if np.isfinite(cells).any() else np.zeros(1)
    low, high = known.min(), known.max()
    return Normalize(low, min(high, 2 * low) if low > 0 else high)
