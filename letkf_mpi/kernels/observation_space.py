"""The solve in observation space, for points with fewer observations than members.

With S = sqrt(W) Y, which is p by k, and B = I + S S':

    x . A^-1 Y' W d = (S x) . B^-1 sqrt(W) d        A^-1/2 x = x - S' (B + B^1/2)^-1 S x

Each lane has its own p observations, out of the union of the batch's. Y Y' is formed for that
union, and most of it is already known from the level before.
"""

from typing import Any, NamedTuple

import numpy as np

from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.gram import clear, padded, row
from letkf_mpi.kernels.pointers import as_blocks, as_lanes, as_scalars, carve, depth, dot, like
from letkf_mpi.kernels.scratch import SolveScratch
from letkf_mpi.kernels.simd import DEEPEST, LANES, some, sqrt, where
from letkf_mpi.kernels.solve import transform

SIZE, TURN = LANES, LANES + 1


class ObservationSpace(NamedTuple):
    """Scratch memory, for one Y: arrays outside a kernel, pointers inside."""

    most: int
    """The most observations of a point that is solved here."""
    counts: Any
    """Each lane's p; then the SIZE of the union; then the TURN, 0 or 1, of the newer products."""
    union: Any
    """Rows of Y, in rising order."""
    earlier: Any
    """The union before."""
    known: Any
    """The place in the earlier union of each in this one, or -1."""
    places: Any
    """(observation, lane): its place in the union."""
    products: Any
    """Two lower triangles of Y Y', for this union and the earlier."""
    roots: Any
    """The diagonal of sqrt(W)."""
    own: Any
    """A block of vectors over each lane's own observations."""
    common: Any
    """The same, over the union."""


def scratch(most: int, real: Any) -> ObservationSpace:
    size = LANES * max(most, 0) + 8
    counts = [size * size // LANES + size, most + 2, (most + 2) * DEEPEST, size * DEEPEST]
    return ObservationSpace(most, *np.zeros((5, size + LANES), np.int64), *carve(counts, real))


@inner
def pointers(space: ObservationSpace) -> ObservationSpace:
    return ObservationSpace(
        space.most,
        as_scalars(space.counts, 0),
        as_scalars(space.union, 0),
        as_scalars(space.earlier, 0),
        as_scalars(space.known, 0),
        as_scalars(space.places, 0),
        as_scalars(space.products, 0),
        as_lanes(space.roots, 0),
        as_blocks(space.own, 0),
        as_blocks(space.common, 0),
    )


@inner
def sums(
    work: SolveScratch,
    space: ObservationSpace,
    y: Any,
    chosen: Any,
    weights: Any,
    count: int,
    wanted: Any,
) -> int:
    """work.a = S S' and work.b = sqrt(W) d, in the wanted lanes; returns the largest p, or 1."""
    before = space.counts[SIZE]
    n = _list(space, chosen, weights, count, wanted)
    products, width, deep = (
        _products(space, y, padded(work.k), before),
        padded(work.k),
        depth(work.a),
    )
    roots = as_scalars(space.roots, 0)
    clear(work.b, work.k, n)
    for i in range(n):
        entries = as_scalars(row(work.a, i), 0)
        for lane in range(LANES):
            if i < space.counts[lane]:
                place, root = space.places[i * LANES + lane], roots[i * LANES + lane]
                as_scalars(work.b, i)[lane] = root * y[space.union[place] * (width + 1) + width]
                with_place = as_scalars(products, place * (place + 1) // 2)
                for j in range(i + 1):
                    entry = (
                        root * roots[j * LANES + lane] * with_place[space.places[j * LANES + lane]]
                    )
                    entries[j * deep * LANES + lane] = entry
        for j in range(i // deep * deep, i):  # the square on the diagonal is kept whole
            row(work.a, j)[i * deep] = row(work.a, i)[j * deep]
    return n


@inner
def _list(space: ObservationSpace, chosen: Any, weights: Any, count: int, wanted: Any) -> int:
    """Fill the union, and each lane's count, places and roots."""
    counts, size, n = space.counts, 0, 1
    for i in range(counts[SIZE]):
        space.earlier[i] = space.union[i]
    for lane in range(LANES):
        counts[lane] = 0
    for c in range(count):
        weights_here = where(wanted > 0.0, weights[c], 0.0)
        if some(weights_here > 0.0):
            space.roots[space.most + 1] = sqrt(weights_here)
            for lane in range(LANES):  # with no branch to mispredict
                root, at = (
                    as_scalars(space.roots, space.most + 1)[lane],
                    counts[lane] * LANES + lane,
                )
                space.places[at], as_scalars(space.roots, 0)[at] = size, root
                counts[lane] += root > 0
            space.union[size] = chosen[c]
            size += 1
    for lane in range(LANES):
        n = max(n, counts[lane])
    counts[SIZE] = size
    return n


@inner
def _products(space: ObservationSpace, y: Any, width: int, before: int) -> Any:
    """The lower triangle of Y Y' over the union; `before` is the size of the earlier one."""
    half = LANES * space.most * (LANES * space.most + 1) // 2
    old = as_scalars(space.products, space.counts[TURN] * half)
    space.counts[TURN] ^= 1
    new, known, at = as_scalars(space.products, space.counts[TURN] * half), space.known, 0
    for i in range(space.counts[SIZE]):
        while at < before and space.earlier[at] < space.union[i]:
            at += 1
        known[i] = at if at < before and space.earlier[at] == space.union[i] else -1
        target, source = as_scalars(new, i * (i + 1) // 2), as_scalars(old, at * (at + 1) // 2)
        yi = as_scalars(y, space.union[i] * (width + 1))
        for j in range(i + 1):
            if min(known[i], known[j]) >= 0:
                target[j] = source[known[j]]
            else:
                target[j] = dot(yi, as_scalars(y, space.union[j] * (width + 1)), width)
    return new


@inner
def apply(work: SolveScratch, space: ObservationSpace, y: Any, n: int, terms: int) -> Any:
    """work.result = A^-1/2 work.x, for a block of vectors. Returns x . A^-1 Y' W d."""
    size = space.counts[SIZE]
    _observe(work, space, y, size)
    for i in range(n):
        space.own[i] = 0.0
    copy(space, space.own, False)
    increment = transform(work, space.own, n, terms)
    for place in range(size):
        space.common[place] = 0.0
    copy(space, work.result, True)
    _subtract(work, space, y, size)
    return increment


@inner
def copy(space: ObservationSpace, own: Any, to_common: bool) -> None:
    """Between space.common and each lane's own observations, times sqrt(W) either way."""
    for lane in range(LANES):
        for i in range(space.counts[lane]):
            source, target = (
                as_scalars(space.common, space.places[i * LANES + lane]),
                as_scalars(own, i),
            )
            if to_common:
                source, target = target, source
            root = as_scalars(space.roots, i)[lane]
            for part in range(depth(own)):
                target[part * LANES + lane] = root * source[part * LANES + lane]


@inner
def _observe(work: SolveScratch, space: ObservationSpace, y: Any, size: int) -> None:
    """space.common = Y x, four rows at a time."""
    x, common, union, stride = work.x, space.common, space.union, padded(work.k) + 1
    for i in range(0, size, 4):  # past its end the union holds rows of earlier ones, or row 0
        y0, y1 = as_scalars(y, union[i] * stride), as_scalars(y, union[i + 1] * stride)
        y2, y3 = as_scalars(y, union[i + 2] * stride), as_scalars(y, union[i + 3] * stride)
        r0 = r1 = r2 = r3 = like(x, 0.0)
        for m in range(work.k):
            r0 += x[m] * y0[m]
            r1 += x[m] * y1[m]
            r2 += x[m] * y2[m]
            r3 += x[m] * y3[m]
        common[i], common[i + 1], common[i + 2], common[i + 3] = r0, r1, r2, r3


@inner
def _subtract(work: SolveScratch, space: ObservationSpace, y: Any, size: int) -> None:
    """work.result = x - Y' space.common, four members at a time."""
    x, result, stride = work.x, work.result, padded(work.k) + 1
    for m in range(0, work.k, 4):
        r0, r1, r2, r3 = x[m], x[m + 1], x[m + 2], x[m + 3]
        for i in range(size):
            yi, along = as_scalars(y, space.union[i] * stride + m), space.common[i]
            r0 -= along * yi[0]
            r1 -= along * yi[1]
            r2 -= along * yi[2]
            r3 -= along * yi[3]
        result[m], result[m + 1], result[m + 2], result[m + 3] = r0, r1, r2, r3
