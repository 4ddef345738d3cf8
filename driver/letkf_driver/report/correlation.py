"""The correlation of departures by distance, from which a user can choose `error_correlation`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from letkf_driver.report.drawing.plots import ANALYSIS, BACKGROUND, Line, Plot, curves
from letkf_driver.report.drawing.scales import Scale
from letkf_mpi.grid.space import Space

FEWEST_ROWS, MOST_ROWS, NEIGHBOURS, BINS = 200, 3000, 48, 12


def correlation_by_distance(rows: pd.DataFrame, space: Space) -> dict[str, np.ndarray]:
    """For pairs of rows of one analysis: of one station if it moves, and otherwise of one level.

    The mean of (O-A)_i (O-B)_j estimates the errors' covariance (Desroziers et al. 2005).
    """
    moving = rows.groupby(["folder", "station"], observed=True).x.nunique().median() > 2
    together = rows.groupby(
        ["folder", "station" if moving else "level"], observed=True, dropna=False
    )
    position = space.embed(rows.x.to_numpy(), rows.y.to_numpy())
    far = 2 * np.linalg.norm(np.ptp(position, axis=0))
    place = np.column_stack([position, far * together.ngroup().to_numpy()])
    first = np.arange(0, len(rows), len(rows) // MOST_ROWS + 1)
    distance, second = KDTree(place).query(place[first], NEIGHBOURS)
    paired = (distance > 0) & (distance < far)
    i, j = np.broadcast_to(first[:, None], second.shape)[paired], second[paired]
    if len(i) < FEWEST_ROWS:
        return {}
    omb, oma = (
        ((rows.value - rows[f"{state}_mean"]) / rows.error).to_numpy()
        for state in ("background", "analysis")
    )
    omb, oma = omb - omb.mean(), oma - oma.mean()
    edges = np.unique(np.quantile(distance[paired], np.linspace(0, 1, BINS + 1)[1:-1]))
    which = np.unique(np.searchsorted(edges * (1 + 1e-9), distance[paired]), return_inverse=True)[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = {
            "distance": distance[paired],
            "departures": omb[i] * omb[j] / np.mean(omb**2),
            "errors": (oma[i] * omb[j] + omb[i] * oma[j]) / 2 / np.mean(oma * omb),
        }
    return {name: np.bincount(which, term) / np.bincount(which) for name, term in terms.items()}


def correlation_plots(rows: pd.DataFrame, space: Space) -> Iterator[Plot]:
    rows = rows[rows.analysis_mean.notna()]
    if len(rows) < FEWEST_ROWS or not (found := correlation_by_distance(rows, space)):
        return
    lines = [
        Line("of O−B", found["departures"], BACKGROUND),
        Line("of the observation errors, estimated", found["errors"], ANALYSIS),
    ]
    x = Scale(0, found["distance"].max(), "distance (km)" if space.spherical else "distance")
    y = Scale.over(np.concatenate([found["departures"], found["errors"], [0, 1]]), "correlation")
    note = "O−B includes the background's error. The estimate tends to fall short of the truth."
    yield curves("Correlation by distance", x, found["distance"], lines, y, note)
