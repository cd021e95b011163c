"""Sensor models, terrain and resampling."""
