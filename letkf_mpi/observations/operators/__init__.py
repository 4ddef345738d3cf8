"""H: what a member says that an observation should be."""
