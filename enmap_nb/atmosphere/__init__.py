"""Radiative transfer."""
