"""A search from start to end, and what it found."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from letkf_driver.tuning.axes import main_axes, offset_axes, quality_axes, type_axes, variable_axes
from letkf_driver.tuning.choice import (
    DOUBLING,
    RHO,
    Choice,
    SearchAxis,
    in_brief,
    joint_axis,
    without,
)
from letkf_driver.tuning.scores import Scores
from letkf_driver.tuning.search import Search
from letkf_driver.tuning.withheld import Withheld


@dataclass(frozen=True)
class Tuned:
    withheld: Withheld
    scores: Scores
    axes: list[SearchAxis]
    """The main ones, and any offset or limit that the best has changed."""
    best: Choice
    """The lowest score."""
    offered: Choice
    """The best; but a run keeps its own inflation."""
    written: Choice
    """As much of that as the scores bear out."""
    profiles: list[list[Choice]]
    """Along each main axis, through the best."""
    monitored: Scores | None
    cycled: bool

    @classmethod
    def find(
        cls,
        withheld: Withheld,
        cycled: bool,
        by_type: bool = False,
        variables: bool = False,
        tried: Callable[[], None] = lambda: None,
    ) -> Self:
        """Collective, and the same on every rank. All that is to be shown is worked out here."""
        settings = withheld.settings
        scores = _scores(withheld, withheld.scored, tried, spread=not cycled)
        search, (axes, guess) = Search(scores, settings), main_axes(withheld)
        # A run's backgrounds would not show what an offset does in time.
        offsets, sizes = ([], {}) if cycled else offset_axes(withheld)
        best = search.best(axes, guess, offsets, sizes)
        offsets = [axis for axis in offsets if axis.key in best]
        quality = quality_axes(withheld)
        best = search.refined(best, quality + offsets * (len(offsets) > 1))
        further = variable_axes(withheld) * variables + type_axes(withheld, axes) * by_type
        for _ in range(2 if further else 0):  # each change moves the best of the others
            best = search.refined(search.refined(best, further), axes)
        best = in_brief(settings, best)
        offsets = [axis for axis in offsets if axis.key in best]
        axes += [joint_axis(offsets)] if offsets else []
        axes += [axis for axis in quality if axis.key in best]
        offered = without(best, RHO) if cycled else best
        written = search.warranted(offered)

        steps = -2 * DOUBLING, -DOUBLING, -1, 1, DOUBLING
        profiles = [[best, *(search.moved(best, axis, n) for n in steps)] for axis in axes]
        for choice in (written, *(choice for profile in profiles for choice in profile)):
            scores(choice)
        monitored = None
        if len(withheld.monitored):
            monitored = _scores(withheld, withheld.monitored, tried)
            monitored.change({}, written)
        return cls(withheld, scores, axes, best, offered, written, profiles, monitored, cycled)


def _scores(
    withheld: Withheld, rows: np.ndarray, tried: Callable[[], None], spread: bool = False
) -> Scores:
    def departures(choice: Choice) -> np.ndarray:
        after = withheld.after(choice, rows)
        tried()
        return after

    return Scores(
        departures,
        withheld.columns["error"][rows],
        withheld.station[rows],
        withheld.misfit if spread else lambda choice: 0.0,
    )
