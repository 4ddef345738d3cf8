"""What ecCodes does with a GRIB message. This runs in the child process alone: see `codec.py`."""

from typing import Any

import eccodes
import numpy as np

_MISSING = 9.999e36
"""ecCodes' own 9999 is a possible value."""
_BITS = 24
"""As many as float32 has."""
_KEPT_PACKINGS = ("grid_simple", "grid_ccsds", "grid_ieee")

_NAMES = "cfVarName", "shortName", "name", "units", "cfName"
_CODES = {
    1: ("table2Version", "indicatorOfParameter"),
    2: ("discipline", "parameterCategory", "parameterNumber"),
}
_GRID_CODES = {1: "dataRepresentationType", 2: "gridDefinitionTemplateNumber"}
_names: dict[tuple, dict[str, Any]] = {}


def _get(handle: int, key: str, kind: type | None = None) -> Any:
    known = eccodes.codes_is_defined(handle, key) and not eccodes.codes_is_missing(handle, key)
    return eccodes.codes_get(handle, key, kind) if known else None


def describe(handle: int) -> dict[str, Any]:
    """What a field is, and its level, time and member."""
    whole = "edition centre paramId number dataDate dataTime validityDate validityTime NV"
    found = {key: _get(handle, key, int) for key in (*whole.split(), "uvRelativeToGrid")}
    found |= {key: _get(handle, key, str) for key in ("gridType", "typeOfLevel", "stepType")}
    found |= {key: _get(handle, key, float) for key in ("level", "topLevel", "bottomLevel")}
    found["codes"] = tuple(_get(handle, key, int) for key in _CODES[found["edition"]])
    found["gridCode"] = _get(handle, _GRID_CODES[found["edition"]], int)
    found["levelCode"] = _get(handle, "levelType", int)
    found["pv"] = eccodes.codes_get_array(handle, "pv") if found["NV"] else None
    found["period"] = 0
    if found["stepType"] != "instant":
        eccodes.codes_set(handle, "stepUnits", "s")
        found["period"] = _get(handle, "endStep", int) - _get(handle, "startStep", int)
    # Each of these searches a table of thousands.
    key = found["edition"], found["centre"], found["paramId"]
    if key not in _names:
        _names[key] = {name: eccodes.codes_get(handle, name, str) for name in _NAMES}
    return found | _names[key]


def look_up(handle: int, keys: list[str]) -> dict[str, Any]:
    return {key: _get(handle, key) for key in keys}


def locate(handle: int) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes and latitudes, row by row, with all rows in the direction of the first."""
    for key in "jPointsAreConsecutive", "alternativeRowScanning":
        if _get(handle, key, int):
            eccodes.codes_set(handle, key, 0)
    lon, lat = (eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes"))
    return lon, lat


def decode(handle: int) -> np.ndarray:
    """As float32 in the order of the message, with NaN for missing."""
    eccodes.codes_set(handle, "missingValue", _MISSING)
    values = eccodes.codes_get_values(handle)
    missing = values == _MISSING
    if not (missing | (np.abs(values) < 1e30)).all():
        raise ValueError("its values are not finite")
    return np.where(missing, np.nan, values).astype(np.float32)


def encode(handle: int, values: np.ndarray) -> bytes | None:
    """The message with other values; None if they are those that it has."""
    if np.array_equal(before := decode(handle), values, equal_nan=True):
        return None
    bits = max(_BITS, _get(handle, "bitsPerValue", int) or 0)
    if _get(handle, "packingType", str) not in _KEPT_PACKINGS:
        eccodes.codes_set(handle, "packingType", "grid_simple")
    if _get(handle, "packingType", str) != "grid_ieee":
        eccodes.codes_set(handle, "decimalScaleFactor", 0)
        eccodes.codes_set(handle, "bitsPerValue", bits)
    if (missing := np.isnan(values)).any() or np.isnan(before).any():
        eccodes.codes_set(handle, "bitmapPresent", 1)
    eccodes.codes_set(handle, "missingValue", _MISSING)
    eccodes.codes_set_values(handle, np.where(missing, _MISSING, values.astype(float)))
    return eccodes.codes_get_message(handle)


def redate(handle: int, date: int, time: int) -> bytes:
    """The message with another reference time, and the same step."""
    step = _get(handle, "stepRange", str)
    eccodes.codes_set(handle, "dataDate", date)
    eccodes.codes_set(handle, "dataTime", time)
    if _get(handle, "edition", int) == 2 and _get(handle, "stepType", str) != "instant":
        eccodes.codes_set(handle, "stepRange", step)  # which moves the end of the period
    return eccodes.codes_get_message(handle)


def seconds_allowed(handle: int) -> float:
    if (points := _get(handle, "numberOfDataPoints", int) or 0) > 2**28:
        raise ValueError(f"its grid has {points} points")
    return 20 + 2e-5 * points
