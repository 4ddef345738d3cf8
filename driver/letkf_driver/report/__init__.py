"""`letkf report`: one HTML page about a result."""
