"""A lateral boundary file for each member of a regional model.

It starts from the member's own edge. At the nth later time of the file, member m takes the
departure from the mean that member m + n has at the start. So the spread at the edge lasts, its
pattern changes from one time to the next, and the members' mean stays that of the user's file.
"""

import shutil
from pathlib import Path

import numpy as np

from letkf_driver import boundary
from letkf_driver.cycling.forecasts import carried
from letkf_mpi.errors import InputError
from letkf_mpi.parallel.communicator import Communicator
from letkf_mpi.parallel.round_robin import RoundRobin
from letkf_mpi.stores.files.members import FileStore
from letkf_mpi.stores.formats.dataset import writing


def write_boundaries(comm: Communicator, members: FileStore, source: Path, scratch: Path) -> None:
    """Collective: each goes among its member's carried files, where a cycle finds it."""
    mine, keys = RoundRobin(members.size, comm.size).of(comm.rank), []
    comm.barrier()
    with members, writing(scratch):
        profile, time = members.catalog(0).profile, members.time
        form = boundary.form_of(profile, "--boundary")
        if time is None:
            raise InputError("--boundary: the state holds no time")
        scratch.mkdir(parents=True, exist_ok=True)
        with boundary.open_boundary(source, profile, source, "r") as file:
            for member in mine:
                keys = [*(edges := file.edges_of(members.catalog(member)))]
                np.savez(scratch / f"edges{member}", *edges.values())
    comm.barrier()

    def edges_of(member: int) -> boundary.Edges:
        with np.load(scratch / f"edges{member % members.size}.npz") as saved:
            return dict(zip(keys, saved.values()))

    mean = dict.fromkeys(keys, np.zeros(()))
    for one in map(edges_of, range(members.size if mine else 0)):
        mean = {key: mean[key] + one[key] / members.size for key in keys}

    def departure(member: int) -> boundary.Edges:
        return {key: values - mean[key] for key, values in edges_of(member).items()}

    for member in mine:
        with writing(path := carried.folder_of(members.paths(member)) / form.file):
            shutil.copyfile(source, carried.vacant(path))
        with boundary.open_boundary(path, profile, source, "r+") as file:
            file.perturb(lambda n: departure(member + n), time)  # noqa: B023
            file.align(edges_of(member), time)
    comm.barrier()
