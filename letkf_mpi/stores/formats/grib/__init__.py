"""GRIB editions 1 and 2, through ecCodes."""
