"""The ranks' slices, in order, are the table that one process reads."""

import logging
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from letkf_mpi.errors import InputError
from letkf_mpi.observations.output import write_back
from letkf_mpi.observations.read import ObservationFiles
from letkf_mpi.observations.readers import netcdf_columns
from letkf_mpi.observations.settings import ObservationSet
from letkf_mpi.observations.slices import extent
from letkf_mpi.observations.table import COLUMNS, Labels, as_labels
from letkf_mpi.settings import Files
from observations.toy import AIR, write_netcdf

N = 2400
RAMP = np.linspace(0, 1, N)


def write_files(folder):
    """What is inferred from a whole file shows only in its last rows."""
    flat = {
        "variable": ("obs", ["t"] * (N - 4) + ["air_temperature", "ps", "nothing", "u"]),
        "lon": ("obs", 10 * RAMP),
        "lat": ("obs", 40 + RAMP),
        "level": ("obs", np.where(np.arange(N) % 100, 850.0, -32768.0)),
        "value": ("obs", 280 + RAMP),
        "type": ("obs", np.arange(N)[::-1] // 500),
        "time": ("obs", ["01/02/2017"] * (N - 2) + ["", "13/02/2017"]),
        "station": ("obs", [f"s{n}" for n in range(N)]),
        "hx": ("obs member", np.ma.masked_less(RAMP[:, None] + [0, 0.1, 0.2], 0.7)),
    }
    write_netcdf(folder / "flat.nc", {"obs": N, "member": 3}, flat)
    ioda = {
        "MetaData/longitude": ("Location", RAMP),
        "MetaData/latitude": ("Location", 40 + RAMP),
        "MetaData/pressure": ("Location", 5e4 + RAMP),
        "ObsValue/airTemperature": ("Location", RAMP, {"units": "degC"}),
        "ObsValue/stationPressure": ("Location", 1e5 + RAMP, {"units": "Pa"}),
        "ObsType/airTemperature": ("Location", np.where(RAMP < 0.5, 120, 130)),
        "ObsType/stationPressure": ("Location", np.full(N, 120)),
        "PreQC/airTemperature": ("Location", np.arange(N) % 5),
        "PreQC/stationPressure": ("Location", np.arange(N) % 5),
    }
    write_netcdf(folder / "ioda.nc", {"Location": N}, ioda)
    for n in range(4):
        rows = "".join(f"ps,{i},40,{1000 + n},note {n}\n" for i in range(5 * n))
        (folder / f"{n}.csv").write_text(f"variable,lon,lat,value,remark{n % 2}\n{rows}")
    write_netcdf(folder / "bad.nc", {"obs": N, "member": 3}, flat | {"use": flat["variable"]})


def compare(folder, comm):
    said = []
    logging.getLogger("letkf").handlers = [handler := logging.Handler()]
    handler.emit = lambda record: said.append(record.getMessage())

    def read(names, comm):
        sets = [
            ObservationSet(
                Files((name,), folder), error=1.0, select={"ObsType": 120} if "ioda" in name else {}
            )
            for name in names
        ]
        said.clear()
        files = ObservationFiles(sets, members=[0, 2], size=3, comm=comm)
        return files.to_table(AIR), files.fields.needs, list(said)

    for names in ["flat.nc"], ["*.csv"], ["ioda.nc", "*.csv", "flat.nc"], []:
        (whole, *expected), (mine, asked, warnings) = read(names, None), read(names, comm)
        start, total = extent(comm, len(mine))
        assert total == len(whole) and (total < 2000 or abs(len(mine) - total / comm.size) < 1)
        assert [asked, warnings] == expected
        assert (mine.origins, mine.specs) == (whole.origins, whole.specs)
        part = whole.take(slice(start, start + len(mine)))
        np.testing.assert_array_equal(mine.hx, part.hx)
        assert list(mine.extra) == list(part.extra)
        pairs = {name: (getattr(mine, name), getattr(part, name)) for name in COLUMNS}
        pairs |= {name: (mine.extra[name], part.extra[name]) for name in part.extra}
        for name, (found, wanted) in pairs.items():
            if isinstance(wanted, Labels):
                assert name == "station" or len(set(comm.allgather(found.names))) == 1
                assert name not in ("variable", "type") or found.names == wanted.names
                found, wanted = as_labels(found).strings(), wanted.strings()
            np.testing.assert_array_equal(found, wanted, name, strict=True)
        if "ioda.nc" in names:
            compare_written(folder, comm, whole, mine)

    longest, run = [0], netcdf_columns._run
    netcdf_columns._run = lambda variable, cells: longest.append(len(cells)) or run(variable, cells)
    read(["flat.nc"], comm)
    assert max(longest) == N // comm.size
    with pytest.raises(InputError, match="observation 1, column use"):
        read(["bad.nc"], comm)


def compare_written(folder, comm, whole, mine):
    import netCDF4

    def results(table):
        names = "background_mean", "analysis_mean", "background_spread", "analysis_spread"
        return {name: table.value + table.x + n for n, name in enumerate(names)}

    (path,) = write_back(folder / "comm", mine, results(mine), comm)
    (alone,) = write_back(folder / f"alone{comm.rank}", whole, results(whole))
    with netCDF4.Dataset(path) as found, netCDF4.Dataset(alone) as wanted:
        for name in "oman/airTemperature", "hofx/stationPressure", "EffectiveQC/airTemperature":
            assert found[name][:].tolist() == wanted[name][:].tolist()


@pytest.mark.slow
def test_three_ranks_read_what_one_does(tmp_path):
    write_files(tmp_path)
    script = (
        "from mpi4py import MPI; from observations.test_reading_in_slices import compare, Path;"
        "from letkf_mpi.parallel.communicator import Communicator;"
        f"compare(Path({str(tmp_path)!r}), Communicator(MPI.COMM_WORLD))"
    )
    command = ["mpiexec", "-n", "3", sys.executable, "-m", "mpi4py", "-c", script]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, timeout=300)
