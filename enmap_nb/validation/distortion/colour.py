"""The false shift between two bands that differ in colour.

Colour follows the relief (plants fill the valleys), while shading follows its slope. The two are a quarter
wave apart at every size of detail, so mixing them turns all phases alike, and the false shift grows with the
size. A true shift moves all sizes alike. Arrays run over the cells that are `good` in a grid.
"""

import numpy as np
from scipy import ndimage

REACH = 200.0  # pixels, sigma; in single cells the false shift is too noisy to be subtracted
ALIKE = 0.005  # pixel; a mismatch as small as that of this shift is no reason to prefer a cell
LEAST_GROWTH = 0.05  # pixel; a pattern of one wavelength has no second size, and is left as it is


def trust(mismatch: np.ndarray, good: np.ndarray) -> np.ndarray:
    """A factor for each cell's weight, from the `mismatch` [pixel²] of coarse detail, which is less noisy."""
    logarithm, count = _around(np.array([np.log(mismatch + ALIKE**2), np.ones(mismatch.size)]), good, (1, 1))
    mismatch = np.exp(logarithm / count)
    return 1 / (0.5 + mismatch / np.median(mismatch))


def phase(
    excess: np.ndarray,
    growth: np.ndarray,
    lagging: np.ndarray,
    precision: np.ndarray,
    good: np.ndarray,
    cell: tuple[int, int],
) -> np.ndarray:
    """The false shift for each pixel of the detail's size [rad], (2, cells).

    excess : by how much further the detail has moved that is `growth` larger [pixel]
    lagging : the pattern in which interpolation alone causes an excess
    """
    weight = precision / (precision + 2 * np.median(precision))
    weight /= 1 + (excess / (4 * np.median(np.abs(excess)) + 1e-9)) ** 2
    pattern = lagging - np.average(lagging, 1, weight, keepdims=True)
    excess = excess - pattern * (weight * pattern * excess).sum() / (weight * (pattern**2 + 1e-5)).sum()
    shift, size, total = _around(
        np.array([weight * excess, weight * growth, weight]), good, (REACH / cell[0], REACH / cell[1])
    )
    return shift * size / (size**2 + (LEAST_GROWTH * total) ** 2)


def _around(values: np.ndarray, good: np.ndarray, sigma: tuple[float, float]) -> np.ndarray:
    """Gaussian sums over the neighbours of each cell; `sigma` in cells."""
    grids = np.zeros((*values.shape[:-1], *good.shape))
    grids[..., good] = values
    return ndimage.gaussian_filter(grids, sigma, mode="constant", axes=(-2, -1))[..., good]
