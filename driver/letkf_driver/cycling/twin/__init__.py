"""Twin experiments: a truth, observations of it, and scores against it."""
