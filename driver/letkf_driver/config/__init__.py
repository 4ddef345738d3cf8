"""Reading a config file."""
