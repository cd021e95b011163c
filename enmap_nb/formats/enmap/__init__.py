"""L1B, L1C and L2A products in DLR's layout, and as CF files."""
