"""OPERA's ODIM_H5: polar volumes and scans."""

import io
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from letkf_mpi.cf.standard_names import RADIAL_WIND, REFLECTIVITY
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.radar.sweeps import Site, Sweep
from letkf_mpi.text import read_bytes

_QUANTITIES = {
    REFLECTIVITY: ("DBZH", "DBZ", "DBZV"),
    RADIAL_WIND: ("VRADDH", "VRADH", "VRAD", "VRADV"),
}
"""The best first. VRADDH is unfolded already."""


def sweeps(path: Path) -> Iterator[Sweep]:
    place = "/"
    try:
        with h5py.File(io.BytesIO(read_bytes(path))) as file:
            if (kind := _attributes("what", file)["object"]) not in ("PVOL", "SCAN"):
                raise InputError(f"{path}: is an ODIM {kind}; only PVOL and SCAN can be read")
            for place in _numbered(file, "dataset"):
                yield from _of_dataset(file, file[place])
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path}, {place}: lacks {error}, which ODIM requires") from None
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path}, {place}: cannot be read as ODIM ({error})") from None


def _of_dataset(file: h5py.File, dataset: h5py.Group) -> Iterator[Sweep]:
    groups = (dataset[name] for name in _numbered(dataset, "data"))
    held = {_attributes("what", dataset, one)["quantity"]: one for one in groups}
    radar, where = _attributes("where", file), _attributes("where", dataset)
    source = dict(re.findall(r"(\w+):([^,;]*)", _attributes("what", file).get("source", "")))
    name = next(filter(None, map(source.get, ("NOD", "WMO", "RAD", "PLC"))), "")
    site = Site(name, *(float(radar[key]) for key in ("lon", "lat", "height")))
    for variable, quantities in _QUANTITIES.items():
        if not (quantity := next(filter(held.__contains__, quantities), None)):
            continue
        what, how = (_attributes(kind, file, dataset, held[quantity]) for kind in ("what", "how"))
        stored = held[quantity]["data"][...]
        values = what["gain"] * stored.astype(float) + what["offset"]
        values[stored == what["undetect"]] = -np.inf
        values[stored == what["nodata"]] = np.nan
        rays, gates = stored.shape
        azimuth = how.get("astart", 0) + (np.arange(rays) + 0.5) * 360 / rays
        if np.shape(how.get("startazA", ())) == np.shape(how.get("stopazA", ())) == (rays,):
            azimuth = how["startazA"] + ((how["stopazA"] - how["startazA"] + 180) % 360 - 180) / 2
        start, end = (_seconds(what[f"{one}date"] + what[f"{one}time"]) for one in ("start", "end"))
        in_metres = _text(file.attrs["Conventions"]) >= "ODIM_H5/V2_4"  # and before that in km
        ranges = (
            where["rstart"] * (1 if in_metres else 1000)
            + (np.arange(gates) + 0.5) * where["rscale"]
        )
        elevation, time = np.full(rays, float(where["elangle"])), np.full(rays, (start + end) / 2)
        nyquist = np.inf if quantity == "VRADDH" else _nyquist(how)
        yield Sweep(site, variable, values, azimuth, elevation, time, ranges, nyquist)


def _nyquist(how: dict[str, Any]) -> float:
    """As stated; or from the wavelength, in cm, and the one or two frequencies of the pulses."""
    high, low = how.get("highprf", np.nan), how.get("lowprf", 0)
    pulses = high * low / (high - low) if 0 < low < high else high
    return float(how.get("NI") or how.get("wavelength", np.nan) / 100 * pulses / 4 or np.nan)


def _numbered(group: h5py.Group, stem: str) -> list[str]:
    names = (name for name in group if re.fullmatch(rf"{stem}\d+", name))
    return sorted(names, key=lambda name: int(name.removeprefix(stem)))


def _attributes(kind: str, *groups: h5py.Group) -> dict[str, Any]:
    """Those of `what`, `where` or `how`. An inner group's come before an outer one's."""
    pairs = (pair for one in groups if kind in one for pair in one[kind].attrs.items())
    return {name: _text(value) for name, value in pairs}


def _text(value: Any) -> Any:
    """Some writers give each attribute as an array of one."""
    value = np.ravel(value)[0] if np.size(value) == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _seconds(text: str) -> float:
    return datetime.strptime(text, "%Y%m%d%H%M%S").replace(tzinfo=UTC).timestamp()
