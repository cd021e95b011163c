"""The functions of `import enmap_nb as en` that belong to no single level."""
