"""Time and memory on full-size tiles."""
