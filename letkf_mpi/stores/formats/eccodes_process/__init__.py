"""ecCodes, which decodes GRIB and BUFR, in a child process."""
