"""Where the values of a model lie, and how to interpolate between them."""
