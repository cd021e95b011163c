"""Filling the voids of an elevation model."""

import numpy as np
from scipy.ndimage import maximum_filter

from enmap_nb.geometry.lattice import sample

SWEEPS = 8


def fill(elevation: np.ndarray) -> np.ndarray:
    """Replace NaN by a smooth surface that meets the data: Laplace's equation, solved from coarse to fine."""
    void = np.isnan(elevation)
    if void.all() or not void.any():
        return elevation
    even = np.pad(elevation, [(0, size % 2) for size in elevation.shape], mode="edge")
    quarters = np.stack([even[i::2, j::2] for i in (0, 1) for j in (0, 1)])
    with np.errstate(invalid="ignore"):
        coarse = fill(np.nansum(quarters, axis=0) / np.isfinite(quarters).sum(axis=0, dtype=np.float32))

    row, column = np.nonzero(void)
    filled = elevation.copy()
    filled[void] = sample(coarse, (row - 0.5) / 2, (column - 0.5) / 2)
    # Far from the data, the coarse surface is smooth already.
    near = maximum_filter(~void, 2 * SWEEPS + 1)[void]
    row, column = row[near], column[near]
    up, down = np.maximum(row - 1, 0), np.minimum(row + 1, void.shape[0] - 1)
    left, right = np.maximum(column - 1, 0), np.minimum(column + 1, void.shape[1] - 1)
    for _ in range(SWEEPS):
        around = filled[up, column] + filled[down, column] + filled[row, left] + filled[row, right]
        filled[row, column] = (around + filled[row, column]) / 5
    return filled
