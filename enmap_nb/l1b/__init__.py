"""Level 1B: from counts to radiance."""
