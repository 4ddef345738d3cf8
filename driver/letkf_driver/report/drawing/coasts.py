"""Coastlines, from Natural Earth's 1:50m data (naturalearthdata.com), which is public domain.

coastlines.npz holds `steps`, (2, point): the changes in longitude and latitude from each point to
the next, in hundredths of a degree; and `lengths`, the number of points in each line.
"""

from functools import cache
from pathlib import Path

import numpy as np

from letkf_driver.report.drawing.scales import Scale

SIDE = 2000
"""Of the square on which a path is drawn; page.html scales it to 100."""
FINEST = 2
"""On that square, how near two points may be."""


def coast_path(x: Scale, y: Scale) -> str:
    """The coasts within these longitudes and latitudes, in SVG's notation."""
    lon, lat, first = _coastlines()
    middle = (x.start + x.end) / 2
    lon = (lon - middle + 180) % 360 - 180 + middle
    points = np.column_stack([x.place(lon), 100 - y.place(lat)]) * SIDE / 100
    ends = points[:-1], points[1:]
    seen = ((np.maximum(*ends) >= 0) & (np.minimum(*ends) <= SIDE)).all(axis=1)
    drawn = seen & ~first[1:] & (np.abs(np.diff(lon)) < 180)
    points = (points / FINEST).round().astype(int) * FINEST
    path = []
    for start, end in np.flatnonzero(np.diff(drawn, prepend=False, append=False)).reshape(-1, 2):
        steps = np.diff(points[start : end + 1], axis=0)
        if len(steps := steps[steps.any(axis=1)]) > 1:
            moves = " ".join(map(str, steps.ravel().tolist())).replace(" -", "-")
            path.append("M{} {}l{}".format(*points[start], moves))
    return "".join(path)


@cache
def _coastlines() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Longitudes, latitudes, and whether each point is the first of a line."""
    with np.load(Path(__file__).with_name("coastlines.npz")) as file:
        (lon, lat), lengths = file["steps"].cumsum(axis=1) / 100, file["lengths"]
    return lon, lat, np.isin(np.arange(len(lon)), lengths.cumsum() - lengths)
