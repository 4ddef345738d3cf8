"""What each observation did to the forecast."""
