"""Writing members, and the products that describe an ensemble."""
