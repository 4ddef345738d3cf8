"""BUFR: the WMO's, which ecCodes unpacks, and NCEP's PREPBUFR, which carries its own tables."""
