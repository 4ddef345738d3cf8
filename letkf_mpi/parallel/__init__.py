"""Ranks, and the ways data moves between them."""
