"""Methods to compare the LETKF with."""
