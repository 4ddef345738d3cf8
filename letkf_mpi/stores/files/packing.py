"""CF packing: from the numbers that a file stores to the values that they stand for, and back."""

from typing import Any

import netCDF4
import numpy as np

ABSURD = 1e30
"""A value of this size is a fill, declared or not."""


class Packing:
    """A variable's scale, offset, fill values, valid range and rounding."""

    def __init__(
        self, stored: np.dtype, attributes: dict[str, Any], missing: tuple[float, ...] = ()
    ) -> None:
        self._stored = stored = stored.newbyteorder("=")
        unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        self._type = np.dtype(f"u{stored.itemsize}") if unsigned else stored
        self.scale = float(_numbers(attributes, "scale_factor", 1.0)[0])
        self.offset = float(_numbers(attributes, "add_offset", 0.0)[0])
        self.packed = "scale_factor" in attributes or "add_offset" in attributes
        self.dtype = np.dtype("f4" if stored == np.float32 and not self.packed else "f8")
        self.fills = self._fills(attributes, missing)
        self.valid = self._valid(attributes)
        digits = _numbers(attributes, "least_significant_digit")
        self.step = float(2.0 ** -np.ceil(digits[0] * np.log2(10))) if len(digits) else 0.0
        """What floats are rounded to, as netCDF4 for Python would; 0 if they are not."""

    def _fills(self, attributes: dict[str, Any], missing: tuple[float, ...]) -> np.ndarray:
        fills = self.storable(_numbers(attributes, "_FillValue"))
        if not len(fills) and self._stored.kind != "f" and self._stored.itemsize > 1:
            fills = self.storable(np.array([netCDF4.default_fillvals[self._stored.str[1:]]]))
        others = [self.storable(_numbers(attributes, "missing_value")), self.storable(missing)]
        return np.concatenate([fills, *others]).view(self._type)

    def storable(self, numbers: Any) -> np.ndarray:
        """The numbers that the stored type can hold: a packed variable may have a float fill."""
        numbers = np.asarray(numbers)
        with np.errstate(invalid="ignore", over="ignore"):
            cast = numbers.astype(self._stored)
        return cast if self._stored.kind == "f" else cast[cast == numbers]

    def _valid(self, attributes: dict[str, Any]) -> tuple[float, float]:
        """The least and greatest numbers that may be stored."""
        ends = [_numbers(attributes, "valid_min"), _numbers(attributes, "valid_max")]
        if len(both := _numbers(attributes, "valid_range")) == 2:
            ends = [both[:1], both[1:]]
        ends = [end.view(self._type) if end.dtype == self._stored else end for end in ends]
        low, high = (float(e[0]) if len(e) else s * np.inf for e, s in zip(ends, (-1, 1)))
        if self._type.kind == "f":
            beyond = ABSURD if self._type.itemsize > 2 else np.inf  # float16 ends at 65504
            largest = float(np.nextafter(self._type.type(beyond), self._type.type(0)))
            return max(low, -largest), min(high, largest)
        if self.packed and any(len(end) and end.dtype.kind == "f" for end in ends):
            low, high = sorted((end - self.offset) / self.scale for end in (low, high))
        limits = np.iinfo(self._type)
        return max(np.round(low), limits.min), min(np.round(high), limits.max)

    def decode(self, raw: np.ndarray, ranged: bool = True) -> np.ndarray:
        """Values, with NaN for none. The result may be `raw` itself, changed."""
        raw = raw.astype(self._stored, copy=False).view(self._type)
        missing = self._missing(raw, *(self.valid if ranged else (-ABSURD, ABSURD)))
        values = raw.astype(self.dtype, copy=False)
        if missing is not None:
            np.copyto(values, np.nan, where=missing)
        if self.packed:
            values *= self.scale
            values += self.offset
        return values

    def _missing(self, raw: np.ndarray, low: float, high: float) -> np.ndarray | None:
        """Where numbers other than NaN stand for none; None if their range shows that none do."""
        if not raw.size:
            return None
        least, greatest = raw.min(), raw.max()
        if np.isnan(least):
            least, greatest = np.fmin.reduce(raw, axis=None), np.fmax.reduce(raw, axis=None)
        tests = [
            raw == fill
            for fill in set(self.fills)
            if max(low, least) <= fill <= min(high, greatest)
        ]
        tests += [raw < low] if least < low else []
        tests += [raw > high] if greatest > high else []
        return np.logical_or.reduce(tests) if tests else None

    def encode(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """Numbers to store, none a fill, and how many were clipped. NaN gives any number."""
        exact = (values.astype(float) - self.offset) / self.scale if self.packed else values
        if self._type.kind != "f":
            numbers = np.rint(np.nan_to_num(exact, nan=self._any))
        else:
            numbers = np.rint(exact / self.step) * self.step if self.step else exact
        low, high = self._inward(self.valid[0], 1), self._inward(self.valid[1], -1)
        clipped = np.count_nonzero(numbers < low) + np.count_nonzero(numbers > high)
        raw = (np.clip(numbers, low, high) if clipped else numbers).astype(self._type, copy=False)
        for fill in self.fills[(self.fills > low) & (self.fills < high)]:
            if (landed := raw == fill).any():
                nearest = np.where(exact < fill, self._inward(fill, -1), self._inward(fill, 1))
                raw = np.where(landed, nearest, raw)
        return raw.view(self._stored), int(clipped)

    @property
    def _any(self) -> float:
        return float(self._inward(self.valid[0], 1))

    def _inward(self, number: float, direction: int) -> Any:
        """The first storable number, from this one on, that is not a fill."""
        kind = self._type.type
        value = kind(number)
        while value in self.fills:
            floating = self._type.kind == "f"
            value = (
                np.nextafter(value, kind(direction * np.inf))
                if floating
                else kind(int(value) + direction)
            )
        return value

    @property
    def fill(self) -> Any:
        """What to store for no value; None if the type has no way to say it."""
        if len(self.fills):
            return self.fills.view(self._stored)[0]
        return np.nan if self._stored.kind == "f" else None


def _numbers(attributes: dict[str, Any], name: str, *default: float) -> np.ndarray:
    values = np.atleast_1d(attributes.get(name, default))
    if values.dtype.kind in "US":  # some writers store numbers as text
        return np.array([float(text.rstrip("fF")) for text in values.astype(str)])
    return values
