"""One `ObservationReader` for each file format. `interface.py` has the contract."""
