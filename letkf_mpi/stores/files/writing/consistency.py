"""Checksums that writing makes stale, and increments that a file's rounding takes away.

Ghost cells, time levels and twin variables need nothing here: they are analysed with the same
weights as their originals.
"""

from collections.abc import Callable, Collection

import numpy as np

from letkf_mpi import notices
from letkf_mpi.stores.files.catalog import Catalog
from letkf_mpi.stores.files.packing import Packing
from letkf_mpi.stores.files.variables import STALE_WHEN_WRITTEN, FileVariable

SWALLOWED = 0.25
"""The share of an increment's square that rounding may take before it is worth a warning."""

_BITS_A_DIGIT = np.log2(10)
_KEPT_BITS = {
    "_QuantizeBitRoundNumberOfSignificantBits": 1.0,
    "_QuantizeBitGroomNumberOfSignificantDigits": _BITS_A_DIGIT,
    "_QuantizeGranularBitRoundNumberOfSignificantDigits": _BITS_A_DIGIT,
}


def has_stale(variable: FileVariable) -> bool:
    return any(name in variable.attributes for name in STALE_WHEN_WRITTEN)


def drop_stale(member: Catalog, names: Collection[str]) -> None:
    """For variables that were written by another way than `FileVariable.store`."""
    for name in names:
        member.require(name).drop_stale()


def rounding(
    variable: FileVariable,
    packing: Packing,
    analysis: np.ndarray,
    background: Callable[[], np.ndarray],
) -> np.ndarray:
    """The sums of squares of what rounding is likely to take from an increment, and of the
    increment. `background` gives the stored numbers, and is called only if there is rounding."""
    if (step := _step(variable, packing, analysis)) is None:
        return np.zeros(2)
    squares = np.square(analysis - packing.decode(background()), dtype=float)
    lost = np.where(squares < np.square(step) / 4, squares, np.square(step) / 12)
    return np.array([np.nansum(lost * (squares > 0)), np.nansum(squares)])


def _step(
    variable: FileVariable, packing: Packing, values: np.ndarray
) -> np.ndarray | float | None:
    """Between the values that the file can hold; None if it keeps all of a float's digits."""
    if variable.stored.dtype.kind != "f":
        return abs(packing.scale)
    if packing.step:
        return packing.step * abs(packing.scale)
    for name, bits in _KEPT_BITS.items():
        if name in variable.attributes:
            return np.ldexp(
                1.0, np.frexp(values)[1] - 1 - int(np.ceil(variable.attributes[name] * bits))
            )
    return None


def warn_if_swallowed(name: str, sums: np.ndarray) -> None:
    """`sums` are those of `rounding`, over a whole field."""
    lost, increment = sums
    if lost > SWALLOWED * increment:
        notices.warn(
            "increment_lost_to_rounding",
            "the packing or quantization of {field} swallows about {percent}% of its increment, "
            "which mean.nc and increment.nc keep; have the model write it with more digits",
            field=name,
            percent=10 * round(10 * np.sqrt(lost / increment)),
        )
