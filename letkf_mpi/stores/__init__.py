"""Stores of ensemble members: NetCDF files, Zarr and arrays in memory."""
