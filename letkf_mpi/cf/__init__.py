"""The CF conventions: units, times and names, for members and observations alike."""
