"""How one image follows another over short distances, where land cover is least likely to mimic it."""

from dataclasses import dataclass

import numpy as np

from enmap_nb.scene import cells

FEWEST_BLOCKS = 8


@dataclass(frozen=True)
class Slope:
    value: float
    sigma: float

    def lies_beyond(self, low: float, high: float) -> bool:
        """Whether the value is outside these limits by more than two sigma."""
        return not low - 2 * self.sigma <= self.value <= high + 2 * self.sigma

    def with_prior(self, value: float, sigma: float) -> float:
        """The mean of this estimate and what was expected, weighted by their variances."""
        share = sigma**2 / (sigma**2 + self.sigma**2)
        return value + share * (self.value - value)


UNKNOWN = Slope(0.0, np.inf)


def block_moments(x: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
    """Sums of x·x, x·y and y·y, and the count, in each block of `size` pixels; x and y are deviations."""
    both = np.isfinite(x) & np.isfinite(y)
    sums = [cells.cell_sums(product, size, both) for product in (x * x, x * y, y * y)]
    moments = np.array([total.ravel() for total, _ in sums] + [sums[0][1].ravel()], "f8")
    return moments[:, moments[3] >= size**2 / 4]


def block_means(image: np.ndarray, size: int) -> np.ndarray:
    """Each pixel's block mean."""
    means = cells.cell_means(image, size).repeat(size, axis=0).repeat(size, axis=1)
    return means[: image.shape[0], : image.shape[1]]


def slope(moments: np.ndarray, *, favour_quiet: bool = False, leak: float = 0.0) -> Slope:
    """The least-squares slope of y on x. Its error comes from the scatter between blocks (a jackknife).

    With `favour_quiet`, blocks count by the inverse of their residual variance. `leak` is the share of y
    that x may hold by error; what that could do to the slope is added to its sigma.
    """
    xx, xy, yy, count = moments
    if np.count_nonzero(xx) < FEWEST_BLOCKS:
        return UNKNOWN
    weight = np.ones_like(xx)
    if favour_quiet:
        variance = (yy - xy**2 / np.maximum(xx, 1e-12)) / count
        weight = 1 / (variance + 0.1 * np.median(variance) + 1e-9)
    xx, xy = weight * xx, weight * xy
    without_one = (xy.sum() - xy) / (xx.sum() - xx)
    sigma = np.hypot(np.sqrt((len(xx) - 1) * without_one.var()), leak * (weight * yy).sum() / xx.sum())
    return Slope(float(xy.sum() / xx.sum()), float(sigma))
