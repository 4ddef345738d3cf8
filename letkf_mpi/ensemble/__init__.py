"""The ensemble: its layout, its store, and its distribution over the ranks."""
