"""A whole analysis of three small members, in this process."""

import netCDF4
import numpy as np

from letkf_driver.config.analysis import Config
from letkf_driver.config.document import Document
from letkf_driver.single_analysis import analyze_files
from letkf_mpi.parallel.communicator import Communicator
from netcdf.samples import write


def analysed(folder, member, variables, observations, settings="", own=""):
    """H of the mean. `member` gives a file's variables from an offset, and the offsets sum to 0.

    `observations` are the text of a table, or the variables of a NetCDF file. `settings` are dotted
    keys of the config, and `own` are those of the observations.
    """
    for number, offset in enumerate([-1.0, 0.0, 1.0]):
        write(folder / f"m{number}.nc", member(offset))
    if isinstance(observations, str):
        (path := folder / "obs.csv").write_text(observations + "\n")
    else:
        path = write(folder / "obs.nc", observations)
    (folder / "c.toml").write_text(
        f'ensemble.files = "m?.nc"\nensemble.variables = {variables.split()}\n{settings}\n'
        'localization.horizontal_km = 5000\noutput.directory = "out"\n'
        f'[[observations]]\nfile = "{path.name}"\n{own}\n'
    )
    analyze_files(Communicator(), Document(folder / "c.toml", []).parse(Config), overwrite=True)
    return result(folder, "background_mean")


def result(folder, name):
    with netCDF4.Dataset(folder / "out" / "observations.nc") as file:
        return np.ma.filled(file[name][:].astype(float), np.nan)
