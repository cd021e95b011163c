"""Accuracy against real measurements, independent models and our own simulation."""
