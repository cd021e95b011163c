"""Level 0: from packets to tiles of counts."""
