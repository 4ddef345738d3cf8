"""Checking a set-up: the dry run, one trial forecast, and one made-up observation."""
