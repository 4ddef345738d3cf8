"""From the sums to the tables that `letkf verify` writes."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from letkf_driver.report.score_tables import COLUMNS, LABELS, Verification
from letkf_driver.verification.confidence import relative_change
from letkf_driver.verification.groups import ScoreGroup
from letkf_driver.verification.sums import Sums


def tabulate(sums: Sums, about: dict[str, Any]) -> Verification:
    rows = {
        "scores": ((*key, *_moments(one)) for key, one in sums["moments"].items()),
        "in_time": ((*key, *_moments(one)) for key, one in sums["in_time"].items()),
        "ranks": ((*k, r, int(n)) for k, one in sums["ranks"].items() for r, n in enumerate(one)),
        "thresholds": ((*k, int(n), o / n, b / n) for k, (n, b, o) in sums["brier"].items()),
        "fractions": ((*k, 1 - a / b if b else np.nan) for k, (a, b) in sums["fss"].items()),
        "comparisons": _comparisons(sums, about["confidence"]),
    }
    kept = _informative({group for _, group in sums["moments"]})
    tables = {}
    for name, some in rows.items():
        chosen = sorted(
            (row for row in some if row[1] in kept), key=lambda row: _order(row, about["runs"])
        )
        flat = [(*key[:2], key.lead / 3600, *group, *rest) for key, group, *rest in chosen]
        tables[name] = pd.DataFrame(flat, columns=LABELS + COLUMNS[name]).astype({"level": float})
    return Verification(tables, about, sums["maps"])


def _moments(sums: np.ndarray) -> tuple[int, float, float, float, float]:
    """The spread and the CRPS are given only if they are of the same rows as the rest."""
    count, error, square, with_spread, variance, with_crps, crps = sums.tolist()
    return (
        int(count),
        error / count,
        (square / count) ** 0.5,
        (variance / count) ** 0.5 if with_spread == count else np.nan,
        crps / count if with_crps == count else np.nan,
    )


def _comparisons(sums: Sums, confidence: float) -> Iterable[tuple]:
    series: dict[tuple, list[np.ndarray]] = defaultdict(list)
    for (*pair, _), one in sums["by_time"].items():  # which were added in order of time
        series[*pair].append(one)
    for (key, reference, group), each in series.items():
        count, *squares = np.sum(each, axis=0).tolist()
        by_box = sums["by_box"][key, reference, group]
        change = relative_change(np.array(each)[:, 1:], by_box, confidence)
        rmse = ((square / count) ** 0.5 for square in squares)
        yield key, group, *reference[:2], int(count), *rmse, *change, change.verdict


def _informative(groups: set[ScoreGroup]) -> set[ScoreGroup]:
    """Without a variable's only type, whose rows would repeat those over all types."""
    types = defaultdict(set)
    for one in groups:
        types[one[:2]].add(one.type)
    return {one for one in groups if not one.type or len(types[one[:2]]) > 2}


def _order(row: tuple, runs: list[str]) -> tuple:
    key, group = row[:2]
    level = -np.inf if group.level is None else group.level
    return *group[:3], group.region, level, runs.index(key.run), key.lead, key.state
