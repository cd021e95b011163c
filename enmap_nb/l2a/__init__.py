"""Level 2A: from radiance to surface reflectance."""
