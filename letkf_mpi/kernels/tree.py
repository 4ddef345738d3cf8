"""A tree of bounding boxes over points that are already in a spatially coherent order.

Node 1 is the root, and node n has children 2n and 2n + 1. A leaf is LEAF consecutive points. Each
row holds a box's centre, its half-widths, and the largest reach of a point inside.
"""

from collections.abc import Iterable

import numpy as np

from letkf_mpi.kernels.compiler import inner, kernel

LEAF = 8
REACH = 6
NEAR_TIE = 1.037
"""An axis must be so much wider than an earlier one, to be split instead. A globe is as wide along
x as along y, and half a step must not part staggered grids that share a lattice's weights."""


@kernel
def build(position: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Points with no position (NaN) are in no box."""
    leaves = 1
    while leaves * LEAF < len(position):
        leaves *= 2
    tree = np.empty((2 * leaves, 7))
    for node in range(2 * leaves):
        for axis in range(3):  # the corners, for now
            tree[node, axis], tree[node, 3 + axis] = np.inf, -np.inf
        tree[node, REACH] = 0.0
    for i in range(len(position)):
        p = position[i]
        _include(tree[leaves + i // LEAF], p, p, reach[i])
    for node in range(2 * leaves - 1, 0, -1):
        box = tree[node]
        _include(tree[node // 2], box, box[3:], box[REACH])
        for axis in range(3):  # an empty box becomes NaN, which is near nothing
            low, high = box[axis], box[3 + axis]
            box[axis], box[3 + axis] = (high + low) / 2, (high - low) / 2
    return tree


@inner
def _include(box: np.ndarray, low: np.ndarray, high: np.ndarray, reach: float) -> None:
    for axis in range(3):
        if low[axis] < box[axis]:
            box[axis] = low[axis]
        if high[axis] > box[3 + axis]:
            box[3 + axis] = high[axis]
    if reach > box[REACH]:
        box[REACH] = reach


@inner
def _gap(centre: tuple, half: tuple, box: np.ndarray, period: np.ndarray) -> float:
    """The square of the distance between two boxes."""
    square = 0.0
    for axis in range(3):
        apart = centre[axis] - box[axis]
        if period[axis] > 0:
            apart -= period[axis] * np.rint(apart / period[axis])
        # The allowance is for rounding in the centres and at a boxcar's edge.
        gap = abs(apart) - half[axis] - box[3 + axis] - 1e-12 * abs(centre[axis])
        square += 0.0 if gap < 0 else gap * gap
    return square


@inner
def _touch(a: np.ndarray, b: np.ndarray, period: np.ndarray) -> bool:
    x, y, z, reach = a[0], a[1], a[2], (1.000001 * (a[REACH] + b[REACH])) ** 2
    if _gap((x, y, z), (a[3], a[4], a[5]), b, period) <= reach:
        return True
    if len(period) > 3 and period[3] < 1:  # a channel on the sphere has an image beyond either end
        cosine, wide = period[3], np.hypot(a[3], a[4])
        for sine in (period[4], -period[4]):
            turned = cosine * x - sine * y, sine * x + cosine * y, z
            if _gap(turned, (wide, wide, a[5]), b, period) <= reach:
                return True
    return False


@inner
def next_leaf(tree: np.ndarray, box: np.ndarray, period: np.ndarray, after: int) -> int:
    """The first leaf past `after` (-1 to start) that is within reach of `box`, or -1.

    On the sphere a reach is an arc, which is longer than its chord: nothing is missed.
    """
    leaves = len(tree) // 2
    node, look = (1, True) if after < 0 else (leaves + after, False)
    while True:
        if look and _touch(tree[node], box, period):
            if node >= leaves:
                return node - leaves
            node *= 2
            continue
        while node % 2:
            node //= 2
        if node == 0:
            return -1
        node, look = node + 1, True


def bisection_order(position: np.ndarray) -> np.ndarray:
    """The order in which every node of `build` is compact: split along the widest axis."""
    return bisected([position], len(position))[:, 3].astype(np.int64)


def bisected(positions: Iterable[np.ndarray], count: int, part: slice = slice(None)) -> np.ndarray:
    """(point, 4): x, y, z and the number of each point, for a `part` of that order.

    The `count` positions may come in batches. Only the nodes that meet the part are split.
    """
    points, first = np.empty((count, 4)), 0
    for some in positions:
        points[first : first + len(some), :3] = some
        first += len(some)
    _bisect(points, *part.indices(count)[:2])
    return points[part]


@kernel
def _bisect(points: np.ndarray, start: int, stop: int) -> None:
    n, nowhere = len(points), 1e30
    for i in range(n):
        for axis in range(3):
            points[i, axis] = points[i, axis] if points[i, axis] == points[i, axis] else nowhere
        points[i, 3] = i
    size = LEAF
    while size < n:
        size *= 2
    while size > LEAF // 2:
        for first in range(start // size * size, min(stop, n - size // 2), size):
            _split(points[first : first + size], size // 2)
        size //= 2
    for i in range(start, stop):
        for axis in range(3):
            points[i, axis] = np.nan if points[i, axis] == nowhere else points[i, axis]


@inner
def _split(points: np.ndarray, count: int) -> None:
    """Put the `count` points lowest on the widest axis first (Hoare's selection)."""
    axis, widest = 0, -1.0
    for candidate in range(3):
        low, high = np.inf, -np.inf
        for i in range(len(points)):
            low, high = min(low, points[i, candidate]), max(high, points[i, candidate])
        if high - low > NEAR_TIE * widest:
            axis, widest = candidate, high - low
    left, right = 0, len(points) - 1
    while left < right:
        pivot, i, j = points[(left + right) // 2, axis], left, right
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for c in range(4):
                    points[i, c], points[j, c] = points[j, c], points[i, c]
                i, j = i + 1, j - 1
        if j < count:
            left = i
        if count < i:
            right = j


@kernel
def count_within(
    tree: np.ndarray, boxes: np.ndarray, weights: np.ndarray, period: np.ndarray
) -> np.ndarray:
    """For each leaf, the total weight of the boxes that reach it."""
    counts = np.zeros(len(tree) // 2, np.int64)
    for i in range(len(boxes)):
        leaf = next_leaf(tree, boxes[i], period, -1)
        while leaf >= 0:
            counts[leaf] += weights[i]
            leaf = next_leaf(tree, boxes[i], period, leaf)
    return counts


@kernel
def ranks_within(
    tree: np.ndarray,
    boxes: np.ndarray,
    period: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    end: np.ndarray,
) -> np.ndarray:
    """The pairs (box, rank) for which a box reaches a leaf of that rank, in order of box.

    The ranks from first[leaf] to last[leaf] work on a leaf, and a rank's leaves stop at end[rank].
    """
    pairs, count = np.empty((len(boxes) + 1, 2), np.int64), 0
    for i in range(len(boxes)):
        leaf, told = next_leaf(tree, boxes[i], period, -1), -1
        while leaf >= 0:
            for rank in range(max(first[leaf], told + 1), last[leaf] + 1):
                if count == len(pairs):
                    old, pairs = pairs, np.empty((2 * count, 2), np.int64)
                    for j in range(count):
                        pairs[j, 0], pairs[j, 1] = old[j, 0], old[j, 1]
                pairs[count, 0], pairs[count, 1] = i, rank
                count += 1
            told = last[leaf]
            leaf = next_leaf(tree, boxes[i], period, max(leaf, end[told] - 2))
    return pairs[:count]


@kernel
def nearest_leaves(tree: np.ndarray, position: np.ndarray, period: np.ndarray) -> np.ndarray:
    """For each position, the leaf that is reached by always turning to the nearer child."""
    leaves, found, none = len(tree) // 2, np.empty(len(position), np.int64), (0.0, 0.0, 0.0)
    for i in range(len(position)):
        node, point = 1, (position[i, 0], position[i, 1], position[i, 2])
        while node < leaves:
            left = _gap(point, none, tree[2 * node], period)
            right = _gap(point, none, tree[2 * node + 1], period)
            node = 2 * node + (right < left or (left != left and right == right))
        found[i] = node - leaves
    return found
