"""Other sensors in their own formats."""
