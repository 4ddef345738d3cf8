"""`letkf bench`. Each part is a function from a `Bench` to the rows of a table."""
