"""Radiance and reflectance against field spectra, other products and stable sites."""
