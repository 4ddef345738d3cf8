"""A parallel local ensemble transform Kalman filter."""

__version__ = "0.1.0"
