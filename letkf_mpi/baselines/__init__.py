"""Other methods, for comparison with the LETKF. They are serial, and work on plain vectors.

A method is a function from a `Problem` to an `Estimate`; `methods.METHODS` names them all.
"""
