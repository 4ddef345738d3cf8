"""The Python API. Its names are imported from `letkf_mpi` itself."""
