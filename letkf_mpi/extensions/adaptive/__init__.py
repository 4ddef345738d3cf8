"""Adaptive estimation of inflation, observation errors and observation biases."""
