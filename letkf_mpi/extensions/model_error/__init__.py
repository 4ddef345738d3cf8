"""Model error: bias correction, additive inflation and the hybrid covariance."""
