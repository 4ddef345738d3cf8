"""Whether one RMSE is surely below another: a paired block bootstrap, in time and in space.

Errors are correlated in both. Whole times are resampled, in blocks as long as the differences
persist, which keeps every correlation in space. Whole boxes of the domain are resampled too, which
keeps every correlation in time. The wider of the two intervals is the answer.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

RESAMPLES = 1000
FEWEST_BLOCKS = 3
LEAST_CORRELATION = 0.3
"""Between neighbouring times, or boxes, however little they show."""


class RelativeChange(NamedTuple):
    """RMSE / reference RMSE - 1, and its confidence interval, which is NaN if there is none."""

    value: float
    low: float
    high: float

    @property
    def verdict(self) -> str:
        return "better" if self.high < 0 else "worse" if self.low > 0 else "not significant"


def relative_change(by_time: np.ndarray, by_box: np.ndarray, confidence: float) -> RelativeChange:
    """From the two sums of squared errors: (time, 2) in order of time, and (box, 2)."""
    ours, theirs = by_time.sum(axis=0)
    if not (ours > 0 and theirs > 0):
        return RelativeChange(0.0 if ours == theirs else math.inf if ours else -1.0, np.nan, np.nan)
    log_ratio = math.log(ours / theirs) / 2
    boxes = by_box[by_box.any(axis=1)]
    widths = [_width_in_time(by_time, confidence)] if len(by_time) >= FEWEST_BLOCKS else []
    if len(boxes) >= FEWEST_BLOCKS:
        r = LEAST_CORRELATION
        widths.append(_half_width(boxes, confidence) * math.sqrt((1 + r) / (1 - r)))
    width = max(widths, default=np.nan)
    return RelativeChange(*np.expm1([log_ratio, log_ratio - width, log_ratio + width]).tolist())


def _width_in_time(sums: np.ndarray, confidence: float) -> float:
    """From blocks of times, widened by the correlation that an AR(1) series keeps between them."""
    times, shares = len(sums), sums / sums.sum(axis=0)
    difference = shares[:, 0] - shares[:, 1]
    r = difference[1:] @ difference[:-1] / (difference @ difference or 1.0)
    # A short series understates its correlation, and by an uncertain amount.
    r = min(max(r + (1 + 3 * abs(r)) / times + times**-0.5, LEAST_CORRELATION), 0.95, 1 - 2 / times)
    count = min(max(round(times * (1 - r) / (1 + r) / 2), min(times, 6)), 30)
    blocks = np.add.reduceat(sums, np.arange(count) * times // count)

    def variance(length: float) -> float:
        """Of the sum of so many terms."""
        return length * (1 + r) / (1 - r) - 2 * r * (1 - r**length) / (1 - r) ** 2

    apparent = (count**2 * variance(times / count) - variance(times)) / (count - 1)
    return _half_width(blocks, confidence) * math.sqrt(variance(times) / apparent)


def _half_width(blocks: np.ndarray, confidence: float) -> float:
    """Of the interval of the log ratio. Student's t allows for there being few blocks."""
    count = len(blocks)
    with np.errstate(divide="ignore", invalid="ignore"):
        ours, theirs = np.log(np.einsum("rb,bs->sr", _draws(count), blocks))
        error = np.std((ours - theirs) / 2) * math.sqrt(count / (count - 1))
    return float(stdtrit(count - 1, (1 + confidence) / 2) * error) if error == error else math.inf


@cache
def _draws(count: int) -> np.ndarray:
    """(resample, block): how often each block is drawn."""
    rng = np.random.default_rng(0)
    return rng.multinomial(count, np.full(count, 1 / count), RESAMPLES).astype(float)
