"""Tie points between images."""
