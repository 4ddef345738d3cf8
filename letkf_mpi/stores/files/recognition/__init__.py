"""Finding the positions, levels and masks of a member's variables."""
