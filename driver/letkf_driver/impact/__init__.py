"""`letkf impact`: ensemble forecast sensitivity to observations (EFSO)."""
