"""One statement of the verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    severity: Literal["fault", "warning", "clear", "note"]
    title: str
    evidence: str
    advice: str = ""
    """Settings are between backticks. It holds no name from the user's files."""
    groups: Sequence[str] = ()
    """The types to look at."""
    spoilt: Sequence[str] = ()
    """The types whose statistics show this fault, and so can show no other."""


def some(items: list[str], most: int = 3) -> str:
    return "; ".join(items[:most]) + f"; and {len(items) - most} more" * (len(items) > most)
