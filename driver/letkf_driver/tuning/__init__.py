"""`letkf tune`: radii and inflation from the observations alone, by cross-validation."""
