"""More results of an analysis: impact, sensitivity, weights, and where to observe next."""
