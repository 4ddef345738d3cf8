"""Quality control, thinning and superobservations."""
