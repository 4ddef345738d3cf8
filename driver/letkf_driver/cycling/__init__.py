"""`letkf cycle`: the forecast-analysis cycle, its storage and its twin experiments."""
