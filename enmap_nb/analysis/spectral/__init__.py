"""Tools along the spectrum. None reaches across a gap, and all carry the uncertainty."""
