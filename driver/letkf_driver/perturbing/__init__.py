"""A first ensemble, from one state or from a series of states."""
