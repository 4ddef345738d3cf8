"""The formats in which members are stored, each seen as a `Dataset` of named arrays."""
