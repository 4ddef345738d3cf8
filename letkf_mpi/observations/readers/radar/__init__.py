"""Doppler radar volumes: ODIM, CfRadial and NEXRAD, reduced to superobservations."""
