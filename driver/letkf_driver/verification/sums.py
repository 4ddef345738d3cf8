"""The sums from which every score follows. They add over samples, so no sample need be kept."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.sparse import csr_array

from letkf_driver.report.score_tables import BASELINES
from letkf_driver.verification.groups import Grouping, ScoreGroup
from letkf_driver.verification.samples import ScoredSample
from letkf_driver.verification.stored import StateKey

Sums = dict[str, dict[tuple, np.ndarray]]
"""By kind:

moments  (state, group)                    count, error, error²; count, variance; count, CRPS
in_time  (state, group, time)              the same
ranks    (state, group)                    the count at each rank
brier    (state, group, threshold)         count, (probability - event)², event
fss      (state, group, threshold, scale)  (f - o)², f² + o², of the fractions f and o
by_time  (state, reference, group, time)   count, and the error² of each, on rows that both have
by_box   (state, reference, group)         the error² of each, as (box, 2)
maps     (label, time, part)               no sum, but one time's map
"""


def no_sums() -> Sums:
    return defaultdict(dict)


def add(total: Sums, more: Sums) -> None:
    for kind, entries in more.items():
        for key, value in entries.items():
            total[kind][key] = total[kind].get(key, 0) + value


def sums_of(
    sample: ScoredSample,
    grouping: Grouping,
    thresholds: Mapping[str, Sequence[float]],
    scales: Sequence[int],
) -> Sums:
    sums, (groups, membership) = no_sums(), grouping.membership(sample.rows)

    def by_group(*terms: np.ndarray) -> Iterator[tuple[ScoreGroup, np.ndarray]]:
        """The first term says which rows count."""
        totals = membership @ np.where(terms[0], np.array(terms, float), 0).T
        return ((group, total) for group, total in zip(groups, totals) if total[0])

    scored = _on_common_rows(sample)
    for key, known in scored.items():
        one = sample.scores[key]
        spread, crps = np.isfinite(one.variance), np.isfinite(one.crps)
        terms = one.error, one.error**2, spread, np.nan_to_num(one.variance)
        for group, total in by_group(known, *terms, crps, np.nan_to_num(one.crps)):
            sums["moments"][key, group] = total
            if group.overall:
                sums["in_time"][key, group, sample.time] = total
        ranked = known & np.isfinite(one.rank)
        counts = _by_class(membership, np.where(ranked, one.rank, 0), one.size + 1, ranked)
        sums["ranks"] |= {(key, g): n for g, n in zip(groups, counts) if g.overall and n.any()}
        members = one.members
        for variable, some in thresholds.items():
            if (
                members is None
                or not (these := (sample.rows.variable == variable).to_numpy()).any()
            ):
                continue
            these = these & known & np.isfinite(members).all(axis=0)
            for threshold in some:
                probability = (members >= threshold).mean(axis=0)
                event = sample.values[key.run] >= threshold
                for group, total in by_group(these, (probability - event) ** 2, event):
                    sums["brier"][key, group, threshold] = total
                for scale in scales if len(sample.shape) == 2 else ():
                    f, o = (_fractions(v, these, sample.shape, scale) for v in (probability, event))
                    for group, total in by_group(these, (f - o) ** 2, f**2 + o**2):
                        sums["fss"][key, group, threshold, scale] = total[1:]

    (box, boxes), index = grouping.box(sample.rows), {group: n for n, group in enumerate(groups)}
    for pair in _pairs(list(scored)):
        both = scored[pair[0]] & scored[pair[1]]
        squares = [np.where(both, sample.scores[key].error ** 2, 0) for key in pair]
        in_boxes = np.stack([_by_class(membership, box, boxes, one) for one in squares], axis=2)
        for group, total in by_group(both, *squares):
            if not group.type:
                sums["by_time"][*pair, group, sample.time] = total
                sums["by_box"][*pair, group] = in_boxes[index[group]].copy()
    return sums


def _on_common_rows(sample: ScoredSample) -> dict[StateKey, np.ndarray]:
    """For each state, the rows at which every run that has such a state has a value."""
    known: dict[tuple, np.ndarray] = {}
    for (_, *kind), one in sample.scores.items():
        known[*kind] = known.get((*kind,), True) & np.isfinite(one.error)
    return {key: known[key[1:]] for key in sample.scores}


def _pairs(keys: list[StateKey]) -> Iterator[tuple[StateKey, StateKey]]:
    """Each state against the first run's, and against its own run's baselines."""
    for key in (key for key in keys if key.state not in BASELINES):
        references = (
            key._replace(run=keys[0].run),
            key._replace(state="persistence"),
            key._replace(state="free", lead=0),
        )
        yield from ((key, other) for other in references if other != key and other in keys)


def _by_class(membership: csr_array, label: np.ndarray, count: int, term: np.ndarray) -> np.ndarray:
    """(group, class): the sum of `term` over the rows of each group that have each label."""
    entries = term.astype(float), label.astype(int), np.arange(len(label) + 1)
    return (membership @ csr_array(entries, (len(label), count))).toarray()


def _fractions(events: np.ndarray, known: np.ndarray, shape: tuple, scale: int) -> np.ndarray:
    """The mean over the square about each point, with no event beyond the edge or on land."""
    field = np.where(known, events, 0.0).reshape(shape)
    return uniform_filter(field, scale, mode="constant").ravel()
