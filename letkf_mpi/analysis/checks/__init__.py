"""Checks around an analysis: of its settings, of the rows that H can use, and of its outcome."""
