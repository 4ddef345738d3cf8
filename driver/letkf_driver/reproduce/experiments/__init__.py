"""The experiments: a config each, and a module for those that need their own measure or plot."""
