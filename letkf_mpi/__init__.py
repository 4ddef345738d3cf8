"""A parallel local ensemble transform Kalman filter."""
