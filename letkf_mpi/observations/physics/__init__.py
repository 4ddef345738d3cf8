"""How one physical quantity follows from others. All are in SI units, but as each says."""
