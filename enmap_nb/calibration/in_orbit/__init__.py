"""Calibration from the sources on board and from scenes."""
