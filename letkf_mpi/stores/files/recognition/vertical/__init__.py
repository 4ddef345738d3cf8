"""Finding the levels of a member's variables."""
