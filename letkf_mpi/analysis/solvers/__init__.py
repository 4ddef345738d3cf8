"""The ways to update a rank's columns from the observations in their reach."""
