"""The atmosphere, the terrain and the surroundings, as seen over land."""
