"""`letkf sweep`: many runs of one config, shared out over the ranks."""
