"""The audit of an analysis: is every member a state that the model can start from?

The update hands each block of columns to a `StackAudit`, which keeps counts and extremes. Only a
field whose extremes are suspect is searched afterwards, for the count and the worst place. Counts,
minima and maxima are exact, so the warnings are the same on any number of ranks.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from letkf_mpi import notices
from letkf_mpi.analysis.settings import CoreSettings, Rules
from letkf_mpi.cf.ranges import PhysicalRange, full_turn
from letkf_mpi.ensemble.distributed import DistributedEnsemble
from letkf_mpi.ensemble.layout import Field, Layout
from letkf_mpi.ensemble.stack import Stack
from letkf_mpi.ensemble.subdomain import ColumnExchange
from letkf_mpi.kernels import arrays

FAR = 1.0
"""How far a member may lie outside the background's range, in widths of that range."""
JUMP = 2.0
"""The factor by which the spread may grow beside a column that the analysis leaves alone."""
ROUNDING = 1e-6
"""Relative to the size of a field's values: smaller differences are put down to rounding."""
MANY_ALIKE = 0.1
"""The share of a field's points at which the members may be alike before it looks like land."""


class FieldSummary(NamedTuple):
    """What an analysis did to one field, over all members."""

    points: int
    alike: int
    """The points at which all members of the background have the same value."""
    changed: int
    least_before: float
    least_after: float
    greatest_before: float
    greatest_after: float

    @classmethod
    def joined(cls, parts: Iterable["FieldSummary"]) -> "FieldSummary":
        """From those of each rank's columns."""
        columns = list(zip(*parts))
        return cls(*map(sum, columns[:3]), *map(min, columns[3:5]), *map(max, columns[5:]))


class StackAudit:
    """The counts and extremes of one stack at this rank's columns, gathered a block at a time."""

    def __init__(self, stack: Stack, columns: int, inflates_strongly: bool) -> None:
        self.stack, self.counts = stack, np.zeros((3, stack.depth), np.int64)
        self.extremes = np.repeat([[np.inf], [np.inf], [-np.inf], [-np.inf]], stack.depth, axis=1)
        """By row: the least before and after, and then the greatest."""
        self.growth = np.ones((columns, len(stack.fields)), "f4") if inflates_strongly else None
        """(column, field): the greatest ratio of the analysis's spread to the background's."""

    def add(self, columns: slice, before: np.ndarray, after: np.ndarray) -> None:
        """Each is a `ColumnBlock.summary`."""
        arrays.tally(before, after, self.counts, self.extremes)
        if self.growth is not None:
            spread = np.where(before[1] > ROUNDING * np.abs(before[0]), before[1], np.nan)
            firsts = [span.start for span in self.stack.spans.values()]
            self.growth[columns] = np.fmax.reduceat(after[1] / spread, firsts, axis=1)

    def summaries(self) -> dict[str, FieldSummary]:
        return {
            field.name: FieldSummary(
                *self.counts[:, span].sum(axis=1).tolist(),
                *self.extremes[:2, span].min(axis=1).tolist(),
                *self.extremes[2:, span].max(axis=1).tolist(),
            )
            for field, span in self.stack.spans.items()
        }


def audit(
    state: DistributedEnsemble, stacks: list[StackAudit], settings: CoreSettings
) -> dict[str, FieldSummary]:
    """Collective: warn of analysed values that a model may not survive. The first rank speaks."""
    ours = {name: one for stack in stacks for name, one in stack.summaries().items()}
    by_rank = state.comm.allgather(ours)
    summaries = {name: FieldSummary.joined(one[name] for one in by_rank) for name in ours}
    for stack in stacks:
        for number, field in enumerate(stack.stack.fields):
            if summaries[field.name].changed:
                rules = settings.variables.get(field.name, Rules()).within(field.limits)
                # A nest sees too little to tell what its variables' ranges and signs are.
                own = summaries[field.name]
                both = FieldSummary.joined(
                    [own, summaries.get(state.layout.outer(field.name), own)]
                )
                own = own._replace(
                    least_before=both.least_before, greatest_before=both.greatest_before
                )
                _check_range(state, field, own, rules)
                if stack.growth is not None:
                    _check_edge(state, field, stack.growth[:, number])
    return summaries


def _check_range(
    state: DistributedEnsemble, field: Field, summary: FieldSummary, rules: Rules
) -> None:
    """Collective. At most one warning for each end of the range: the most telling."""
    name, standard_name = field.name, state.layout.standard_name(field.name)
    low, high = summary.least_before, summary.greatest_before
    if name in state.layout.angles:
        return
    if (turn := full_turn(standard_name, field.units)) and high - low > turn / 2:
        if state.comm.rank == 0:
            warn_of_angle(name)
        return
    known = state.layout.physical_range(name)
    signs = PhysicalRange(0 if low >= 0 else -np.inf, 0 if high <= 0 else np.inf)
    rounding = ROUNDING * max(abs(low), abs(high))
    ends = (
        (-1, "min", low, summary.least_after, (known or signs).low, rules.min),
        (+1, "max", high, summary.greatest_after, (known or signs).high, rules.max),
    )
    for side, key, before, after, bound, stated in ends:
        if stated is not None:
            continue
        # A model may itself stray beyond a bound, and the analysis need do no better.
        possible = side * max(side * bound, side * before) + side * rounding
        plausible = before + side * (FAR * (high - low) + rounding)
        limit = possible if side * after > side * possible else plausible
        if side * after <= side * limit or not (found := _beyond(state, name, side, limit)):
            continue
        values = found | {"variable": name, "key": f"variables.{name}.{key}"}
        word = "below" if side < 0 else "above"
        if limit != possible:
            notices.warn(
                "outside_background_range",
                "{count} values of {variable} lie far outside the background's range, {low:.5g} to "
                "{high:.5g}: {place} becomes {value:.5g}. Check the observations near there, and "
                "the inflation; or set {key}",
                **values | {"low": low, "high": high},
            )
        elif known:
            notices.warn(
                "outside_physical_range",
                "{count} values of {variable} are {side} {bound:g}, which {quantity} cannot be: "
                "{place} becomes {value:.5g}. Set {key} = {bound:g}",
                **values | {"side": word, "bound": bound, "quantity": standard_name},
            )
        else:
            notices.warn(
                "sign_changed",
                "{count} values of {variable} are {side} 0, where no member's background was: "
                "{place} becomes {value:.5g}. Set {key} = 0, or {free} if that is allowed",
                **values | {"side": word, "free": side * np.inf},
            )


def warn_of_angle(name: str) -> None:
    notices.warn(
        "angle_analysed",
        "{variable} may be a direction, but is analysed as a plain number, so that 350 and 10 "
        "degrees average to 180. If it is one, give it a name such as wind_from_direction in "
        "`ensemble.standard_names`",
        variable=name,
    )


def _beyond(state: DistributedEnsemble, name: str, side: int, limit: float) -> dict[str, object]:
    """Collective: on the first rank, the count of values beyond a limit, and the worst of them."""
    count, worst, own = 0, [], state.columns(name)
    for member, values in enumerate(state.field(name)):
        beyond = np.float64(limit) > values if side < 0 else np.float64(limit) < values
        if len(far := side * values[beyond]):
            count += len(far)
            columns, levels = np.nonzero(values == side * far.max())
            first = np.lexsort((levels, own[columns]))[0]
            worst.append((-float(far.max()), member, int(levels[first]), int(own[columns[first]])))
        state.workspace.release()
    return _worst(state, name, count, worst, -side)


def _check_edge(state: DistributedEnsemble, field: Field, growth: np.ndarray) -> None:
    """Collective: warn of a spread that has grown severalfold beside one that has not changed."""
    grown, subdomain = np.flatnonzero(growth > JUMP), state.subdomains[field.grid]
    if not any(state.comm.allgather(len(grown))):
        return
    beside = field.grid.neighbours(subdomain.columns[grown])
    theirs = ColumnExchange(subdomain, beside.ravel())(growth[:, None]).reshape(beside.shape)
    edge = grown[(np.abs(theirs - 1) < 1e-4).any(axis=0)]
    worst = [(-float(growth[at]), 0, 0, int(subdomain.columns[at])) for at in edge]
    if found := _worst(state, field.name, len(edge), worst, -1):
        notices.warn(
            "inflation_edge",
            "the inflation ends abruptly at the edge of the observations' reach, and leaves a step "
            "in the members at {count} columns of {variable}: the spread grows {value:.3g} times "
            "in that of {place}, and not at all in the next. Set inflation.fade = true",
            **found | {"variable": field.name},
        )


def _worst(
    state: DistributedEnsemble,
    name: str,
    count: int,
    candidates: list[tuple[float, int, int, int]],
    factor: int,
) -> dict[str, object]:
    """Collective: on the first rank, the total `count`, and the least (key, member, level, column)
    of all as a `place` and a `value`, which is `factor` times its key. Empty if there is none."""
    counts, leasts = zip(*state.comm.allgather((count, min(candidates, default=None))))
    if state.comm.rank or not sum(counts):
        return {}
    key, member, level, column = min(filter(None, leasts))
    place = state.source.locate(member, name, level, column)
    return {"count": sum(counts), "value": factor * key, "place": place}


def check_increments(
    summaries: Mapping[str, FieldSummary], layout: Layout, settings: CoreSettings
) -> None:
    """Warn of fields that assimilated observations did not change, or that look unmasked."""
    rules = {
        name: settings.variables.get(name, Rules()).within(layout.fields[name].limits)
        for name in summaries
    }
    summaries = {name: one for name, one in summaries.items() if not rules[name].follows}
    summaries = {  # a nest may well have no cloud in it
        name: one
        for name, one in summaries.items()
        if layout.outer(name) == name or one.least_before < one.greatest_before
    }
    alike = [name for name, one in summaries.items() if 0 < one.points == one.alike]
    # Where no member has any hail, say, that is no sign of a mistake; unless nothing else differs.
    absent = [name for name in alike if summaries[name].greatest_before == rules[name].min]
    if named := [name for name in alike if name not in absent or len(alike) == len(summaries)]:
        notices.warn(
            "no_spread",
            "the members are alike in {variables}, which therefore can get no increment; check "
            "that the files are those of different members",
            variables=", ".join(named),
        )
    shut_out = {name for on in settings.localization.variables.values() for name in on}
    still = [name for name, one in summaries.items() if not one.changed]
    if still := [name for name in still if name not in (*alike, *shut_out)]:
        notices.warn(
            "no_increment",
            "there is no increment in {variables}, though observations are assimilated: a "
            "localization radius may be under the grid's step or the spacing of its levels, or the "
            "members may be alike in what is observed",
            variables=", ".join(still),
        )
    for name, one in summaries.items():
        # Rain and ice lie at their bound in all members over much of any domain.
        bounded = rules[name].min is not None or not rules[name].plain
        may_be_land = not bounded and name not in layout.landless
        if MANY_ALIKE * one.points <= one.alike < one.points and may_be_land:
            notices.warn(
                "land_unmasked",
                "many values of {variable} (about {percent}%) are alike in every member, as "
                "unmasked land is; if it is land, name its mask in `ensemble.mask`, or its value "
                "in `ensemble.missing`, or H will interpolate into it",
                variable=name,
                percent=10 * round(10 * one.alike / one.points),
            )
