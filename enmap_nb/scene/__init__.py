"""Steps on datasets that several levels share."""
