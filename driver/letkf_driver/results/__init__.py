"""The folder that an analysis leaves, and what is in it."""
