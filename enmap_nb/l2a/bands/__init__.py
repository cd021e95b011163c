"""The radiance's bands: gains, wavelengths and the two detectors."""
