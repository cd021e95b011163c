"""Scenes with a known answer, from real data and independent models."""
