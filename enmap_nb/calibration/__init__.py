"""Calibration tables from laboratory and in-orbit measurements."""
