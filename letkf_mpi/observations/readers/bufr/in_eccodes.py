"""What ecCodes does with a message of WMO BUFR. This runs in the child process alone."""

import math
from collections.abc import Collection
from typing import Any

import eccodes

_SECONDS_IN = {"s": 1, "min": 60, "h": 3600, "d": 86400}


def unpack(handle: int, wanted: Collection[str]) -> list[list[tuple[str, Any]]]:
    """The message's subsets, each a list of the wanted elements' names and values."""

    def values(key: str, name: str) -> list[Any]:
        if eccodes.codes_get_native_type(handle, key) is str:
            texts = (
                eccodes.codes_get_string_array(handle, key)
                if compressed
                else [eccodes.codes_get_string(handle, key)]
            )
            return [text.strip() if text.isascii() else "" for text in texts]
        numbers = (
            eccodes.codes_get_double_array(handle, key).tolist()
            if compressed
            else [eccodes.codes_get_double(handle, key)]
        )
        missing = eccodes.CODES_MISSING_DOUBLE, eccodes.CODES_MISSING_LONG
        factor = 1.0
        if name == "timePeriod":  # one name, for elements in many units
            factor = _SECONDS_IN.get(eccodes.codes_get_string(handle, f"{key}->units"), math.nan)
        return [math.nan if number in missing else factor * number for number in numbers]

    count = eccodes.codes_get_long(handle, "numberOfSubsets")
    compressed = eccodes.codes_get_long(handle, "compressedData")
    eccodes.codes_set_long(handle, "unpack", 1)
    subsets: list[list[tuple[str, Any]]] = [[] for _ in range(count)]
    keys, current = eccodes.codes_bufr_keys_iterator_new(handle), -1
    while eccodes.codes_bufr_keys_iterator_next(keys):
        key = eccodes.codes_bufr_keys_iterator_get_name(keys)
        name = key.rpartition("#")[2]
        if name == "subsetNumber":
            current += 1
        elif name == "dataPresentIndicator" and (compressed or count == 1):
            break  # the rest is about the data: its quality, and substitutes
        elif name in wanted and key.startswith("#"):
            found = values(key, name)
            for subset, value in zip(
                subsets if compressed else [subsets[max(current, 0)]],
                found * count if len(found) == 1 and compressed else found,
            ):
                subset.append((name, value))
    eccodes.codes_bufr_keys_iterator_delete(keys)
    return subsets


def seconds_allowed(handle: int) -> float:
    return 120
