"""Which `srun --mpi=` fits the MPI library. Run as a module, it prints that."""

from letkf_mpi.parallel.launch import library


def plugin() -> str:
    found = library()
    return "none" if found is None else "pmix" if found.startswith("Open MPI") else "pmi2"


if __name__ == "__main__":
    print(plugin())
