"""The `letkf` program."""
