"""What the filter learns from its departures: inflation, observation errors and biases."""
