"""The simulated ground, and the weather and light above it."""
