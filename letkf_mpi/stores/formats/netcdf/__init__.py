"""NetCDF-3, NetCDF-4 and plain HDF5 files."""
