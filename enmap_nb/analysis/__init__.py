"""From products to a study area: cleaning, clipping, mosaics, stacks, tables of plots and exports."""
