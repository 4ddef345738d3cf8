"""A = Q T Q' with T tridiagonal. There is no iteration and no branch, so the lanes stay in step.

Reflector i is I - v v' with v nonzero in its first i places; Q' applies i = n - 1, ..., 1. A lane
whose matrix is smaller than n is filled out with the identity, which changes none of its bits.
"""

from typing import Any

from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.gram import panel, row
from letkf_mpi.kernels.pointers import as_blocks, as_lanes, depth, like
from letkf_mpi.kernels.simd import copysign, fold, sqrt, where

NEGLIGIBLE = 1e-30
"""The square of what is nothing beside A's identity part."""


@inner
def reflector(reflectors: Any, i: int) -> Any:
    """Reflectors have whole blocks to themselves, and a zero at place i and beyond."""
    deep = depth(reflectors)
    whole, rest = i // deep, i % deep
    return as_lanes(reflectors, (whole + 1) * (whole * deep // 2 + rest) * deep)


@inner
def tridiagonalize(work: Any, n: int) -> None:
    """Fill work.diagonal, work.coupling (T[i, i - 1]) and the reflectors; turn b into Q' b.

    Reflecting changes A by -(u w' + w u'). That is done in the next step's pass over A, so that
    each step reads A once.
    """
    w, product, deep = work.w, work.product, depth(work.a)
    u = reflector(work.reflectors, n)
    for j in range(0, n, deep):  # no change is pending
        as_blocks(u, j)[0] = as_blocks(w, j)[0] = 0.0
    work.coupling[n] = 0.0
    for i in range(n - 1, 0, -1):
        a, v = row(work.a, i), reflector(work.reflectors, i)
        ui, wi = u[i], w[i]
        work.diagonal[i] = a[i * deep] - 2.0 * ui * wi
        for j in range(i):
            v[j] = a[j * deep] - ui * w[j] - wi * u[j]
        work.coupling[i] = _make_reflector(v, i)
        _update_and_multiply(work.a, u, w, v, product, i)
        half, along_b = 0.5 * _dot(product, v, i), _dot(work.b, v, i)
        for j in range(0, i, deep):
            vs = as_blocks(v, j)[0]
            as_blocks(w, j)[0] = as_blocks(product, j)[0] - half * vs
            as_blocks(work.b, j)[0] -= along_b * vs
        u = v
    work.diagonal[0] = row(work.a, 0)[0] - 2.0 * u[0] * w[0]


@inner
def _dot(a: Any, v: Any, n: int) -> Any:
    """With a reflector of n places."""
    total = like(as_blocks(v, 0), 0.0)
    for j in range(0, n, depth(v)):
        total += as_blocks(a, j)[0] * as_blocks(v, j)[0]
    return fold(total)


@inner
def _make_reflector(v: Any, n: int) -> Any:
    """Turn v into the reflector that gathers it into its last place; returns what lands there."""
    square, last = _dot(v, v, n), v[n - 1]
    norm = copysign(sqrt(square), last)
    scale = where(square > NEGLIGIBLE, 1.0 / sqrt(square + last * norm), 0.0)
    v[n - 1] = last + norm
    for j in range(0, n, depth(v)):
        as_blocks(v, j)[0] *= scale
    return -norm


@inner
def _update_and_multiply(a: Any, u: Any, w: Any, v: Any, product: Any, n: int) -> None:
    """A -= u w' + w u', then product = A v, over the first n rows and columns."""
    for top in range(0, n, depth(a)):
        rows = panel(a, top // depth(a))
        us, ws, vs = as_blocks(u, top)[0], as_blocks(w, top)[0], as_blocks(v, top)[0]
        total = like(a, 0.0)
        for j in range(top):
            entry = rows[j] - us * w[j] - ws * u[j]
            rows[j] = entry
            total += entry * v[j]
            product[j] += fold(entry * vs)  # its mirror above the diagonal
        for j in range(top, top + depth(a)):
            entry = rows[j] - us * w[j] - ws * u[j]
            rows[j] = entry
            total += entry * v[j]
        as_blocks(product, top)[0] = total


@inner
def rotate_in(reflectors: Any, x: Any, n: int) -> None:
    """x = Q' x, for a block of vectors."""
    along = like(x, 0.0)
    for i in range(n, 0, -1):
        along = reflect(x, i, reflector(reflectors, i), along, reflector(reflectors, i - 1))


@inner
def rotate_out(reflectors: Any, x: Any, n: int) -> None:
    """x = Q x."""
    along = like(x, 0.0)
    for i in range(n):
        along = reflect(x, i + 1, reflector(reflectors, i), along, reflector(reflectors, i + 1))


@inner
def reflect(x: Any, n: int, v: Any, along: Any, following: Any) -> Any:
    """x -= along * v; returns x . following, so that a sequence of these reads x once for each."""
    even = odd = like(x, 0.0)  # two sums, or each addition would wait for the last
    for pair in range(n // 2):
        j = 2 * pair
        first, second = x[j] - along * v[j], x[j + 1] - along * v[j + 1]
        x[j], x[j + 1] = first, second
        even += first * following[j]
        odd += second * following[j + 1]
    if n % 2:
        last = x[n - 1] - along * v[n - 1]
        x[n - 1] = last
        even += last * following[n - 1]
    return even + odd
