"""Optics of water and its surface."""
