"""The folder of a run: its lock, its cycles and its checkpoints."""
