"""One analysis, and the steps around it."""
