"""Keeping an ocean's columns as statically stable as they were.

Two neighbouring layers overturn if, at the pressure between them, the upper is the denser. Where an
increment would bring that about, or make it worse, the layers share their increments of temperature
and salinity evenly. That keeps the column's increments of heat and salt, and gives the layers back
their earlier difference in density, but for the curvature of the equation of state.
"""

from collections.abc import Callable, Mapping

import numpy as np

from letkf_mpi.cf.units import conversion
from letkf_mpi.ensemble.layout import Field

_ROUNDING = 1e-9
"""In kg m-3."""


def mix_unstable_increments(
    fields: tuple[Field, Field],
    values: Mapping[str, np.ndarray],
    before: Callable[[str], np.ndarray],
    interfaces: np.ndarray,
) -> None:
    """Change the (..., column, level) `values` of a temperature and a salinity, in place.

    `interfaces` are (column, level + 1), in the units of their levels. A salinity that is not
    among `values` stays as it is.
    """
    import gsw

    temperature, salinity = fields
    assert temperature.vertical and temperature.vertical.metres_up
    z = interfaces[:, None] * temperature.vertical.metres_up
    decibars, upward = np.maximum(-z[..., 1:-1], 0), np.sign(z[..., -1:] - z[..., :1])
    to_celsius = conversion(temperature.units, "degC") or (1, 0)
    to_permille = conversion(salinity.units, "g/kg", salinity=True) or (1, 0)

    def stability(t: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The lower layer's density less the upper's."""
        t, s = to_celsius[0] * t + to_celsius[1], np.maximum(to_permille[0] * s, 0)
        first, second = (gsw.rho(s[..., k], t[..., k], decibars) for k in np.s_[:-1, 1:])
        return upward * (first - second)

    def by_copy(x: np.ndarray) -> np.ndarray:
        return x.reshape(*x.shape[:-1], temperature.copies, z.shape[-1] - 1).astype(float)

    old = [by_copy(before(one.name)) for one in fields]
    given = [by_copy(values.get(one.name, before(one.name))) for one in fields]
    least, new = np.minimum(stability(*old), 0) - _ROUNDING, given
    joined, thickness = np.zeros(new[0][..., 1:].shape, bool), np.abs(np.diff(z))
    while (overturns := (stability(*new) < least) & ~joined).any():
        joined |= overturns
        new = [_shared(x, b, thickness, joined) for x, b in zip(given, old)]
    for one, x in zip(fields, new):
        if one.name in values:
            values[one.name][:] = x.reshape(values[one.name].shape)


def _shared(new: np.ndarray, old: np.ndarray, dz: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """`new`, with one increment, the mean, in each run of layers whose interfaces are `joined`."""
    dz = np.broadcast_to(np.maximum(np.nan_to_num(dz), 1e-12), new.shape)
    starts = np.insert(~joined, 0, True, axis=-1).ravel()
    run = np.cumsum(starts) - 1
    mean = np.bincount(run, (dz * (new - old)).ravel()) / np.bincount(run, dz.ravel())
    several = np.bincount(run) > 1
    return np.where(several[run].reshape(new.shape), old + mean[run].reshape(new.shape), new)
