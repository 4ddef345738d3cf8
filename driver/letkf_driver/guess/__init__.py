"""What `letkf init` can tell from a user's files."""
