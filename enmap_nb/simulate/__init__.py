"""Simulated datatakes, from the surface to the packets."""
