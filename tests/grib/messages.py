"""GRIB files for tests, read and made by ecCodes directly."""

import eccodes
import numpy as np


def fields(path):
    """A handle for each field, good until the next."""
    eccodes.codes_grib_multi_support_on()
    try:
        with path.open("rb") as file:
            while handle := eccodes.codes_grib_new_from_file(file):
                yield handle
                eccodes.codes_release(handle)
            eccodes.codes_grib_multi_support_reset_file(file)
    finally:
        eccodes.codes_grib_multi_support_off()


def values_of(handle):
    eccodes.codes_set(handle, "missingValue", 1e20)
    values = eccodes.codes_get_values(handle)
    return np.where(values == 1e20, np.nan, values)


def table(path, *keys):
    """By the values of these keys, those of each field."""
    return {tuple(eccodes.codes_get(h, key) for key in keys): values_of(h) for h in fields(path)}


def message(sample="regular_ll_sfc_grib2", values=None, **keys):
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, value in keys.items():
        eccodes.codes_set(handle, key, value)
    if values is not None:
        eccodes.codes_set_values(handle, np.ravel(values).astype(float))
    made = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return made


def shifted(source, folder, shifts, names, levels=None):
    """Members that are one file's fields of these names, each with a constant added."""
    paths = [folder / f"m{n}.grib" for n in range(len(shifts))]
    for handle in fields(source):
        wanted = not levels or eccodes.codes_get(handle, "level") in levels
        if wanted and (step := names.get(eccodes.codes_get(handle, "shortName"))):
            values = values_of(handle)
            for path, shift in zip(paths, shifts):
                copy = eccodes.codes_clone(handle)
                for key, value in ("packingType", "grid_simple"), ("bitsPerValue", 24):
                    eccodes.codes_set(copy, key, value)
                eccodes.codes_set(copy, "missingValue", 1e20)
                eccodes.codes_set_values(copy, np.nan_to_num(values + shift * step, nan=1e20))
                with path.open("ab") as file:
                    eccodes.codes_write(copy, file)
                eccodes.codes_release(copy)
    return paths


def simply_packed(data):
    """The values of a GRIB 1 message with a grid and no bitmap, by the WMO's formula alone."""

    def signed(two):
        return int.from_bytes(two) % 2**15 * (-1 if two[0] & 128 else 1)

    grid = 8 + int.from_bytes(data[8:11])
    section = data[grid + int.from_bytes(data[grid : grid + 3]) : -4]
    exponent, fraction = section[6] % 128 - 64, int.from_bytes(section[7:10]) / 2**24
    reference = (-1 if section[6] & 128 else 1) * fraction * 16.0**exponent
    bits = np.unpackbits(np.frombuffer(section[11:], np.uint8))
    bits = bits[: len(bits) - section[3] % 16].reshape(-1, section[10])
    numbers = bits @ 2.0 ** np.arange(section[10])[::-1]
    return (reference + numbers * 2.0 ** signed(section[4:6])) / 10.0 ** signed(data[34:36])
