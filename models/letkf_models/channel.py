"""Finite differences on (layer, y, x), periodic in x, for fields that vanish at the two walls.

The walls lie half a cell outside the first and last rows. Beyond them a field is its own negative
mirror image, which makes every operator here exactly symmetric or antisymmetric.
"""

import numpy as np

from letkf_models.compiling import compiled


class Helmholtz:
    """Solves (laplacian + coupling) p = q: vertical modes, Fourier in x, tridiagonal in y."""

    def __init__(self, coupling: np.ndarray, ny: int, nx: int, dx: float):
        eigenvalues, modes = np.linalg.eigh(coupling)
        self._to_modes, self._from_modes = np.ascontiguousarray(modes.T) * dx**2, modes
        along = -4 * np.sin(np.pi * np.arange(nx // 2 + 1) / nx) ** 2
        diagonal = -2 + eigenvalues[:, None] * dx**2 + along.repeat(2)  # real, imaginary
        self._pivots = np.zeros((len(modes), ny, diagonal.shape[1]))
        for j in range(ny):
            self._pivots[:, j] = 1 / (diagonal - (j in (0, ny - 1)) - self._pivots[:, j - 1])

    def solve(self, q: np.ndarray) -> np.ndarray:
        waves = np.fft.rfft(mix(self._to_modes, q))
        _sweep(self._pivots, waves.view(float))
        return mix(self._from_modes, np.fft.irfft(waves, q.shape[-1]))


@compiled
def mix(matrix: np.ndarray, a: np.ndarray) -> np.ndarray:
    """A matrix applied across the layers."""
    result = np.zeros_like(a)
    for j in range(a.shape[1]):
        for k in range(len(a)):
            for m in range(len(a)):
                weight, row, total = matrix[k, m], a[m, j], result[k, j]
                if weight != 0:
                    for i in range(len(row)):
                        total[i] += weight * row[i]
    return result


@compiled
def laplacian(a: np.ndarray, dx: float) -> np.ndarray:
    result, scale = np.empty_like(a), 1 / dx**2
    for k in range(len(a)):
        b = _with_halo(a[k])
        for j in range(a.shape[1]):
            south, here, north, out = b[j], b[j + 1], b[j + 2], result[k, j]
            for i in range(len(out)):
                around = here[i] + here[i + 2] + south[i + 1] + north[i + 1]
                out[i] = scale * (around - 4 * here[i + 1])
    return result


@compiled
def advection(p: np.ndarray, q: np.ndarray, u: np.ndarray, qy: np.ndarray, dx: float) -> np.ndarray:
    """-J(p, q) - u dq/dx - qy dp/dx, for u and qy on (layer, y).

    J is the Jacobian of Arakawa (1966), which conserves energy and enstrophy.
    """
    result, scale = np.empty_like(p), -1 / (12 * dx**2)
    for k in range(len(p)):
        a, b = _with_halo(p[k]), _with_halo(q[k])
        for j in range(p.shape[1]):
            ps, pc, pn, qs, qc, qn = a[j], a[j + 1], a[j + 2], b[j], b[j + 1], b[j + 2]
            wind, slope, out = 6 * dx * u[k, j], 6 * dx * qy[k, j], result[k, j]
            for w in range(len(out)):
                c, e = w + 1, w + 2
                out[w] = scale * (
                    qc[e] * (ps[c] + ps[e] - pn[c] - pn[e] + wind)
                    - qc[w] * (ps[w] + ps[c] - pn[w] - pn[c] + wind)
                    + qn[c] * (pc[e] + pn[e] - pc[w] - pn[w])
                    - qs[c] * (ps[e] + pc[e] - ps[w] - pc[w])
                    + qn[e] * (pc[e] - pn[c])
                    - qs[w] * (ps[c] - pc[w])
                    + qn[w] * (pn[c] - pc[w])
                    - qs[e] * (pc[e] - ps[c])
                    + slope * (pc[e] - pc[w])
                )
    return result


@compiled
def _with_halo(a: np.ndarray) -> np.ndarray:
    ny, nx = a.shape
    b = np.empty((ny + 2, nx + 2))
    for j in range(ny):
        row, copy = a[j], b[j + 1]
        for i in range(nx):
            copy[i + 1] = row[i]
        copy[0], copy[nx + 1] = row[nx - 1], row[0]
    for i in range(nx + 2):
        b[0, i], b[ny + 1, i] = -b[1, i], -b[ny, i]
    return b


@compiled
def _sweep(pivots: np.ndarray, a: np.ndarray) -> None:
    """The Thomas algorithm along y, in place, for off-diagonals of 1."""
    layers, ny, n = a.shape
    for k in range(layers):
        last = np.zeros(n)
        for j in range(ny):
            row, pivot = a[k, j], pivots[k, j]
            for i in range(n):
                row[i] = (row[i] - last[i]) * pivot[i]
            last = row
        for j in range(ny - 2, -1, -1):
            row, pivot = a[k, j], pivots[k, j]
            for i in range(n):
                row[i] -= pivot[i] * last[i]
            last = row
