"""Which `srun --mpi=` fits the MPI library. Run as a module, it prints that."""

import os

from letkf_mpi.parallel.launch import library


def plugin() -> str:
    os.environ["MPI4PY_RC_INITIALIZE"] = "0"  # login nodes often cannot start MPI
    found = library()
    return "none" if found is None else "pmix" if found.startswith("Open MPI") else "pmi2"


if __name__ == "__main__":
    print(plugin())
