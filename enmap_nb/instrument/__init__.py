"""Physics of the imaging spectrometer."""
