"""The `ObservationReader` of radar files. It holds one sweep of gates at a time."""

from importlib import import_module
from pathlib import Path

import numpy as np

from letkf_mpi import notices
from letkf_mpi.cf.standard_names import RADIAL_WIND, REFLECTIVITY
from letkf_mpi.errors import InputError
from letkf_mpi.observations.readers.columns import find_roles
from letkf_mpi.observations.readers.interface import RawColumns, ReadRequest, check_count
from letkf_mpi.observations.readers.netcdf_columns import is_netcdf, opened
from letkf_mpi.observations.table import Column, Labels, join
from letkf_mpi.text import read_bytes

_UNITS = {REFLECTIVITY: "dBZ", RADIAL_WIND: "m/s"}


def recognises(path: Path, head: bytes) -> bool:
    return bool(_format_of(path, head))


def _format_of(path: Path, head: bytes) -> str:
    """The name of its module here, or blank."""
    if head.startswith((b"AR2V", b"ARCHIVE2")):
        return "nexrad"
    if not is_netcdf(head):
        return ""
    with opened(path) as file:
        said = str(getattr(file, "Conventions", "")).lower()
        polar = "radial" in said or "sweep_start_ray_index" in file.variables
    return "odim" if "odim_h5" in said else "cfradial" if polar else ""


def read(path: Path, request: ReadRequest) -> RawColumns:
    from letkf_mpi.observations.readers.radar.sweeps import evident_nyquist, superobservations

    module = import_module(f"{__package__}.{_format_of(path, read_bytes(path, 1024))}")
    parts, count = list[dict[str, Column]](), 0
    for sweep in module.sweeps(path):
        if sweep.variable == RADIAL_WIND and not np.any(np.greater(sweep.nyquist, 0)):
            sweep = sweep._replace(nyquist=evident_nyquist(sweep.values))
            if sweep.nyquist > 0:
                notices.warn(
                    "radar_folded_without_nyquist",
                    "{source}: gives no Nyquist velocity, but its velocities jump from one extreme "
                    "to the other, so each such sweep is taken to fold at its greatest speed",
                    source=path,
                )
        found = superobservations(sweep, 1000 * request.settings.radar_box_km)
        check_count(path, count := count + len(found["value"]))
        labels = {"variable": sweep.variable, "units": _UNITS[sweep.variable], "type": "radar"}
        labels["station"] = sweep.site.name
        parts.append({n: Labels.full(len(found["value"]), t) for n, t in labels.items()} | found)
    if not parts:
        raise InputError(f"{path}: this radar file holds neither reflectivity nor radial velocity")
    columns = {name: join([part[name] for part in parts]) for name in parts[0]}
    return RawColumns(
        str(path),
        columns,
        find_roles(columns, request.settings.columns),
        {"time": "seconds since 1970-01-01 00:00:00 UTC", "height": "m"},
        notes={"height": "above sea level"},
        quantities={name: name for name in _UNITS},
    )
