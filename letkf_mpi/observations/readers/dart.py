"""DART's observation sequences (obs_seq): types, locations, copies and outcomes as columns."""

import re
from pathlib import Path

import numpy as np

from letkf_mpi.errors import InputError
from letkf_mpi.observations.quality.radar import NYQUIST, is_folded
from letkf_mpi.observations.readers import obs_seq
from letkf_mpi.observations.readers.columns import HUGE, find_roles
from letkf_mpi.observations.readers.interface import (
    RawColumns,
    ReadRequest,
    SuppliedH,
    check_size,
    filled,
)
from letkf_mpi.observations.readers.vocabularies import vocabulary
from letkf_mpi.observations.table import Column, Labels, Status

_MISSING = -888888.0
_OUTCOME = "DART quality control"
_UNITS = {
    "lon": "radians",
    "lat": "radians",
    "pressure": "Pa",
    "height": "m",
    "depth": "m",
    "azimuth": "degree",
    "beam_elevation": "degree",
    "time": "seconds since 1601-01-01",
}
_VERTICAL = {-1: "elevation", 1: "model_level", 2: "pressure", 3: "height", 4: "scale_height"}
_SALTIEST = 0.05
"""In kg/kg, which some converters write, more than any sea holds; in psu, fresh water."""
# DART's outcomes; any other status is its "forward operator failed".
_QC = {
    Status.ASSIMILATED: 0,
    Status.MONITORED: 1,
    Status.UNKNOWN_VARIABLE: 5,
    Status.OUTSIDE_WINDOW: 5,
    Status.DUPLICATE: 5,
    Status.THINNED: 5,
    Status.SUPEROBBED: 5,
    Status.MISSING_VALUE: 6,
    Status.INVALID_ERROR: 6,
    Status.INPUT_FLAG: 6,
    Status.OUT_OF_RANGE: 6,
    Status.BACKGROUND_CHECK: 7,
}
_H_FAILED = 4


def recognises(path: Path, head: bytes) -> bool:
    # Dropping zero bytes lets the word show in UTF-16 too.
    return bool(re.match(rb"\W*obs_sequence\b", head.replace(b"\0", b"")))


def read(path: Path, request: ReadRequest) -> RawColumns:
    if request.settings.error_is:
        raise InputError(f"{path}: obs_seq says itself what its errors are; leave out `error_is`")
    check_size(path)
    sequence = obs_seq.load(path)
    records = sequence.records
    copies, flags = _numbers(sequence)
    variable = _types(path, sequence)
    meanings = {name: vocabulary("dart").quantity(name) for name in variable.names}
    variance = np.array([record.variance for record in records])
    columns: dict[str, Column] = {
        "variable": variable,
        **_positions(path, records, variable),
        **_beams(records),
        "time": np.array([record.seconds for record in records], float),
        "error": np.sqrt(np.where(variance >= 0, variance, np.nan)),
    }
    own = {name: _known(copy) for name, copy in copies.items() if "ensemble" not in name}
    if observed := next((name for name in own if "obs" in name.lower()), None):
        columns["value"] = own.pop(observed)
    values = np.asarray(columns.get("value", np.full(len(records), np.nan)))
    columns["units"] = variable.rename(
        _units(units, values[variable.codes == code])
        for code, (_, units) in enumerate(meanings.values())
    )
    columns |= _folds(records, values)
    if incoming := next((name for name in flags if name != _OUTCOME), None):
        columns["flag"] = flags.pop(incoming)
    columns = own | flags | columns
    return RawColumns(
        str(path),
        columns,
        find_roles(columns, request.settings.columns),
        _UNITS | ({"x": "m", "y": "m"} if "y" in columns else {}),
        "proleptic_gregorian",
        hx=_hx(path, records, copies, request),
        quantities={name: quantity for name, (quantity, _) in meanings.items()},
        good_flags=(0, 1, 2, 3),
        written_back=True,
    )


def write(source: Path, target: Path, results: dict[str, np.ndarray]) -> None:
    """The sequence again, with the copies and the outcome that DART's filter adds."""
    sequence = obs_seq.load(source)
    copies, flags = _numbers(sequence)
    copies = {name: copy for name, copy in copies.items() if "ensemble" not in name}
    results = filled(results, len(sequence.records))
    for statistic in "mean", "spread":
        for stage, ours in ("prior", "background"), ("posterior", "analysis"):
            values = results[f"{ours}_{statistic}"]
            copies[f"{stage} ensemble {statistic}"] = np.nan_to_num(values, nan=_MISSING)
    flags[_OUTCOME] = np.array([_QC.get(s, _H_FAILED) for s in Status], float)[results["status"]]
    obs_seq.save(target, sequence.with_numbers(copies, flags))


def _numbers(sequence: obs_seq.ObsSequence) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    shape = len(sequence.records), len(sequence.copies) + len(sequence.flags)
    columns = np.reshape([record.numbers for record in sequence.records], shape).T
    flags = columns[len(sequence.copies) :]
    return dict(zip(sequence.copies, columns)), dict(zip(sequence.flags, flags))


def _known(values: np.ndarray) -> np.ndarray:
    return np.where((values != _MISSING) & (np.abs(values) < HUGE), values, np.nan)


def _types(path: Path, sequence: obs_seq.ObsSequence) -> Labels:
    names = []
    for number, record in enumerate(sequence.records, 1):
        if record.kind >= 0 and record.kind not in sequence.types:
            raise InputError(f"{path}, observation {number}: the header has no type {record.kind}")
        names.append(sequence.types.get(record.kind, "IDENTITY"))
    return Labels.of(names)


def _units(usual: str, values: np.ndarray) -> str:
    known = values[values > 0]
    return "kg/kg" if usual == "psu" and len(known) and np.median(known) < _SALTIEST else usual


def _positions(path: Path, records: list[obs_seq.ObsRecord], variable: Labels) -> dict[str, Column]:
    sizes = {len(record.location) for record in records}
    if len(sizes) > 1:
        raise InputError(f"{path}: the observations have locations of more than one kind")
    if sizes == {1}:
        return {"x": np.array([record.location[0] for record in records])}
    if sizes == {3}:
        return dict(zip(("x", "y", "height"), np.transpose([one.location for one in records])))
    lon, lat, level, code = _known(np.reshape([record.location for record in records], (-1, 4))).T
    # Some writers round a right angle upward.
    lat = np.where(np.abs(np.abs(lat) - np.pi / 2) < 1e-7, np.sign(lat) * np.pi / 2, lat)
    columns = {name: np.where(code == n, level, np.nan) for n, name in _VERTICAL.items()}
    # At sea DART's "height" is the depth, of either sign.
    places = variable.rename(map(vocabulary("dart").place, variable.names))
    at_sea = places.lookup({"sea": True}, False)
    columns["depth"] = np.where(at_sea, np.abs(columns["height"]), np.nan)
    columns["height"][at_sea] = np.nan
    # For a station it is often the height of the ground.
    on_ground = places.lookup({"station": True}, False) & ~np.isnan(columns["height"])
    columns["elevation"][on_ground] = columns["height"][on_ground]
    columns["height"][on_ground] = np.nan
    return {"lon": lon, "lat": lat} | {n: c for n, c in columns.items() if not np.isnan(c).all()}


def _beams(records: list[obs_seq.ObsRecord]) -> dict[str, Column]:
    """The direction of each radial velocity, clockwise from north and above the horizon."""
    if not any(record.beam for record in records):
        return {}
    east, north, up = np.transpose([record.beam or (np.nan,) * 3 for record in records])
    return {
        "azimuth": np.degrees(np.arctan2(east, north)) % 360,
        "beam_elevation": np.degrees(np.arctan2(up, np.hypot(east, north))),
    }


def _folds(records: list[obs_seq.ObsRecord], values: np.ndarray) -> dict[str, Column]:
    """The Nyquist velocities; but rows that share one are judged together, as a sweep is."""
    nyquist = np.array([record.nyquist for record in records], float)
    speeds = [v for v in np.unique(nyquist[nyquist > 0]) if is_folded(values[nyquist == v], v)]
    return {NYQUIST: np.where(np.isin(nyquist, speeds), nyquist, np.nan)} if speeds else {}


def _hx(
    path: Path,
    records: list[obs_seq.ObsRecord],
    copies: dict[str, np.ndarray],
    request: ReadRequest,
) -> SuppliedH | None:
    """From a record's external_FO block, or else from the copies of the prior ensemble."""
    priors = [copy for name, copy in copies.items() if name.startswith("prior ensemble member")]
    rows = [
        record.external if len(record.external) else prior
        for record, prior in zip(records, np.reshape(priors, (len(priors), len(records))).T)
    ]
    wanted = [request.wants_hx(path, size) for size in sorted(set(map(len, rows)))]
    if not any(wanted):
        return None
    blank = np.full(request.size or 0, np.nan)
    return request.pick(_known(np.array([row if len(row) else blank for row in rows])).T)
