"""`letkf verify`: scores of backgrounds, analyses and forecasts, and comparisons of runs."""
