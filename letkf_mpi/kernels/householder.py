"""A = Q T Q' with T tridiagonal. There is no iteration and no branch, so the lanes stay in step.

Reflector i is I - v v' with v nonzero in its first i places; Q' applies i = k - 1, ..., 1.
"""

from typing import Any

from letkf_mpi.kernels.compiler import inner
from letkf_mpi.kernels.gram import panel, row
from letkf_mpi.kernels.vector import (
    DEPTH,
    add_dot,
    as_blocks,
    as_lanes,
    block,
    copysign,
    lanes,
    sqrt,
    where,
)

NEGLIGIBLE = 1e-60
"""The square of what is nothing beside A's identity part."""


@inner
def reflector(work: Any, i: int) -> Any:
    """Reflectors have whole blocks to themselves, and a zero at place i and beyond."""
    whole, rest = i // DEPTH, i % DEPTH
    return as_lanes(work.reflectors, (whole + 1) * (whole * DEPTH // 2 + rest) * DEPTH)


@inner
def tridiagonalize(work: Any) -> None:
    """Fill work.diagonal, work.coupling (T[i, i - 1]) and the reflectors; turn b into Q' b.

    Reflecting changes A by -(u w' + w u'). That is done in the next step's pass over A, so that
    each step reads A once.
    """
    k, w, product = work.k, work.w, work.product
    u = reflector(work, k)  # all zeros: no change is pending
    for j in range((k + DEPTH - 1) // DEPTH * DEPTH):
        w[j] = lanes(0.0)
    for i in range(k - 1, 0, -1):
        a, v = row(work.a, i), reflector(work, i)
        work.diagonal[i] = a[i * DEPTH] - 2.0 * u[i] * w[i]
        for j in range(i):
            v[j] = a[j * DEPTH] - u[i] * w[j] - w[i] * u[j]
        work.coupling[i] = _make_reflector(v, i)
        _update_and_multiply(work.a, u, w, v, product, i)
        half, along_b = 0.5 * _dot(product, v, i), _dot(work.b, v, i)
        for j in range(i):
            w[j] = product[j] - half * v[j]
            work.b[j] -= along_b * v[j]
        w[i] = lanes(0.0)
        u = v
    work.diagonal[0] = row(work.a, 0)[0] - 2.0 * u[0] * w[0]


@inner
def _dot(a: Any, b: Any, n: int) -> Any:
    even = odd = lanes(0.0)
    for j in range(0, n - 1, 2):
        even += a[j] * b[j]
        odd += a[j + 1] * b[j + 1]
    if n % 2:
        even += a[n - 1] * b[n - 1]
    return even + odd


@inner
def _make_reflector(v: Any, n: int) -> Any:
    """Turn v into the reflector that gathers it into its last place; returns what lands there."""
    square, last = _dot(v, v, n), v[n - 1]
    norm = copysign(sqrt(square), last)
    scale = where(square > NEGLIGIBLE, 1.0 / sqrt(square + last * norm), 0.0)
    v[n - 1] = last + norm
    for j in range(n):
        v[j] *= scale
    return -norm


@inner
def _update_and_multiply(a: Any, u: Any, w: Any, v: Any, product: Any, n: int) -> None:
    """A -= u w' + w u', then product = A v, over the first n rows and columns."""
    for top in range(0, n, DEPTH):
        rows = panel(a, top // DEPTH)
        us, ws, vs = as_blocks(u, top)[0], as_blocks(w, top)[0], as_blocks(v, top)[0]
        total = block(0.0)
        for j in range(top):
            entry = rows[j] - us * w[j] - ws * u[j]
            rows[j] = entry
            total += entry * v[j]
            product[j] = add_dot(product[j], entry, vs)  # its mirror above the diagonal
        for j in range(top, min(top + DEPTH, n)):
            entry = rows[j] - us * w[j] - ws * u[j]
            rows[j] = entry
            total += entry * v[j]
        as_blocks(product, top)[0] = total


@inner
def rotate_in(work: Any, x: Any) -> None:
    """x = Q' x, for DEPTH vectors. Each pass also takes the dot product for the next."""
    v = reflector(work, work.k - 1)
    along = block(0.0)
    for j in range(work.k - 1):
        along += x[j] * v[j]
    for i in range(work.k - 1, 0, -1):
        along = _reflect(x, i, reflector(work, i), along, reflector(work, i - 1))


@inner
def rotate_out(work: Any, x: Any) -> None:
    """x = Q x."""
    along = block(0.0)
    for i in range(work.k):
        along = _reflect(x, i + 1, reflector(work, i), along, reflector(work, i + 1))


@inner
def _reflect(x: Any, n: int, v: Any, along: Any, following: Any) -> Any:
    total = block(0.0)
    for j in range(n):
        value = x[j] - along * v[j]
        x[j] = value
        total += value * following[j]
    return total
