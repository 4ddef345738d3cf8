"""Cells that stand for no value."""

from collections.abc import Iterable

import numpy as np

HUGE = 1e20
"""No measurement is this large, and most fill values are."""

BLANKS = frozenset(
    ["", "-", "--", "—", "–", ".", "?", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none",
     "missing", "\\n"]
)  # fmt: skip


def to_number(text: str) -> float | None:
    """NaN for a blank, and None for other text."""
    text = text.strip().lower()
    if text in BLANKS:
        return np.nan
    try:
        return None if "_" in text else float(text.replace("−", "-").replace("d", "e"))
    except ValueError:
        return None


def is_among(values: np.ndarray, listed: Iterable[float | str], step: float = 0.0) -> np.ndarray:
    """Whether each is one of those listed, stored as a double, as a float32, or packed."""
    numbers = [to_number(one) if isinstance(one, str) else one for one in listed]
    wanted = np.array([number for number in numbers if number is not None], float)
    with np.errstate(over="ignore"):
        wanted = np.unique(np.r_[wanted, wanted.astype(np.float32)])
    wanted, slack = wanted[np.isfinite(wanted)], abs(step) / 4
    if not len(wanted):
        return np.zeros(len(values), bool)
    found = (values >= wanted[0] - slack) & (values <= wanted[-1] + slack)
    near = values[found]
    nearest = np.searchsorted(wanted, near - slack).clip(max=len(wanted) - 1)
    found[found] = np.abs(near - wanted[nearest]) <= slack
    return found


def is_fill(values: np.ndarray, missing: Iterable[float | str], step: float = 0.0) -> np.ndarray:
    return ~(np.abs(values) < HUGE) | is_among(values, missing, step)
