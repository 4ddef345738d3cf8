"""Ensembles in NetCDF files."""
