"""Small shifts from every pixel of two images that are already aligned, with no tie points.

Two bands differ in more than position, and where they do, the difference passes for a shift. So each
pixel counts by how well a gain and a shift explain its neighbourhood, and the false shift that remains is
told from a true one by its growth with the size of the detail.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from enmap_nb.matching import filters
from enmap_nb.validation.distortion import colour as distortion_colour
from enmap_nb.validation.distortion.points import Shifts

NEIGHBOURHOOD = 1.5  # pixels
# Weights fall with the unexplained variance to this power: more than 1, because its effect is partly a bias.
STRICTNESS = 2.5
COARSE = 2.0  # times the smoothing: the second size of detail
RIM = 3  # pixels beside gaps and edges, which filters and interpolation spoil
_TAPS = np.array([6 / 7, -15 / 56, 5 / 63, -1 / 56, 3 / 1155, -1 / 5544])
DERIVATIVE = np.concatenate([-_TAPS[::-1], [0], _TAPS])  # the central difference of 12th order
THIRD_DERIVATIVE = np.array([-1, 2, 0, -2, 1]) / 2


def undistorted(moving: np.ndarray, dy: np.ndarray, dx: np.ndarray) -> np.ndarray:
    """The moving image on the reference's pixels, by a quintic spline; NaN where it has no data."""
    where = np.indices(moving.shape, dtype=float) + np.array([dy, dx])
    has_data = ndimage.map_coordinates(np.isfinite(moving), where, order=0, mode="grid-constant")
    values = ndimage.map_coordinates(filters.without_gaps(moving), where, np.float32, order=5, mode="mirror")
    return np.where(has_data, values, np.nan)


def cell_shifts(
    reference: np.ndarray,
    moving: np.ndarray,
    cell: tuple[int, int],
    smoothing: float,
    resampled_by: np.ndarray | None = None,
    *,
    colour: bool = False,
) -> Shifts:
    """The shift, of up to about a tenth of a pixel, that is left in each cell of a grid.

    smoothing : the finest detail that is used [pixel]
    resampled_by : the displacement (2, rows, columns) that was undone. Interpolation moves fine detail less
        than coarse detail; with this, that lag is fitted and taken out.
    colour : measure coarse detail too, and take out the false shift that the difference reveals
    """
    gaps = np.pad(np.isnan(reference) | np.isnan(moving), 1, constant_values=True)
    images = [np.where(gaps[1:-1, 1:-1], np.nan, image) for image in (reference, moving)]
    neighbourhood = NEIGHBOURHOOD * max(smoothing, 1)
    fine = _Detail.of(images, smoothing, neighbourhood)
    usable = ~filters.widen(gaps, round(RIM * max(smoothing, 1)))[1:-1, 1:-1] & fine.textured
    weight = _weights(fine.residual, fine.slopes, usable, neighbourhood)
    energy = weight * (fine.slopes**2).sum(axis=0)
    total = _cell_sums(energy, cell)
    good = (_cell_sums(usable.astype(np.float32), cell) > np.prod(cell) / 4) & (total > 0)
    centres = [
        _cell_sums(energy * index, cell)[good] / total[good]
        for index in np.indices(energy.shape, np.float32, True)
    ]

    lag = None
    if resampled_by is not None:
        fraction = (resampled_by % 1).astype(np.float32)
        lag = fraction * (1 - fraction) * (1 - 2 * fraction)
    sums = fine.products(weight, lag, cell)[good]
    factor = _lag_factor(sums)
    shift, lagging, precision = _solve(sums, factor)
    if colour and good.any():
        coarse = _Detail.of(images, COARSE * smoothing, COARSE * neighbourhood)
        sums = coarse.products(weight, lag, cell)[good]
        precision *= distortion_colour.trust(_unexplained(sums)[:, 0, 0] / _energy(sums), good)
        small, large = (detail.size(weight, cell, good) for detail in (fine, coarse))
        excess = _solve(sums, factor)[0] - shift
        shift -= small * distortion_colour.phase(excess, large - small, lagging, precision, good, cell)
    return Shifts(np.array(centres), shift, precision)


@dataclass(frozen=True)
class _Detail:
    """Both images in one octave of sizes: their difference, their mean, and its slopes down and right."""

    residual: np.ndarray
    mean: np.ndarray
    slopes: np.ndarray
    textured: np.ndarray

    @classmethod
    def of(cls, images: list[np.ndarray], smoothing: float, neighbourhood: float) -> "_Detail":
        first, second = (
            np.nan_to_num(filters.blur(image, smoothing) - filters.blur(image, 1.7 * smoothing))
            for image in images
        )
        residual, mean = _radiometric_residual(first, second, neighbourhood)
        slopes = np.array([ndimage.correlate1d(mean, DERIVATIVE, axis) for axis in (0, 1)])
        return cls(residual, mean, slopes, (first != 0) & (second != 0))

    def products(self, weight: np.ndarray, lag: np.ndarray | None, cell: tuple[int, int]) -> np.ndarray:
        """Each cell's sums of the products of both slopes, the residual and the effect of the lag."""
        terms = [*self.slopes, -self.residual]
        if lag is not None:
            terms.append(sum(lag[i] * ndimage.correlate1d(self.mean, THIRD_DERIVATIVE, i) for i in (0, 1)))
        cells = (-(-size // step) for size, step in zip(weight.shape, cell))
        sums = np.empty((*cells, len(terms), len(terms)))
        for i, term in enumerate(terms):
            weighted = weight * term
            for j in range(i + 1):
                sums[..., i, j] = sums[..., j, i] = _cell_sums(weighted * terms[j], cell)
        return sums

    def size(self, weight: np.ndarray, cell: tuple[int, int], good: np.ndarray) -> np.ndarray:
        """The typical wavelength over 2π in the good cells [pixel]."""
        powers = (self.mean**2, (self.slopes**2).sum(axis=0))
        height, slope = (_cell_sums(weight * power, cell)[good] for power in powers)
        return np.sqrt(height / slope)


def _radiometric_residual(
    first: np.ndarray, second: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """The difference and the mean of both images, once their local contrast is the same."""
    power = [filters.gaussian(image * image, size) + np.float32(1e-30) for image in (first, second)]
    sign = np.sign(filters.gaussian(first * second, 2 * size))
    balance = (power[1] / power[0]) ** np.float32(0.25)
    first, second = sign * first * balance, second / balance
    return second - first, (second + first) / 2


def _weights(residual: np.ndarray, slopes: np.ndarray, usable: np.ndarray, size: float) -> np.ndarray:
    """From what a local shift leaves unexplained, so that the weights do not favour the present alignment."""
    if not usable.any():
        return np.zeros_like(residual)
    scale = np.float32(1 / np.sqrt(np.mean(slopes[:, usable] ** 2)))
    down, right, residual = slopes[0] * scale, slopes[1] * scale, residual * scale
    pairs = (
        (down, down),
        (right, right),
        (down, right),
        (down, residual),
        (right, residual),
        (residual, residual),
    )
    dd, rr, dr, d, r, total = (filters.gaussian(one * other, size) for one, other in pairs)
    explained = (rr * d * d + dd * r * r - 2 * dr * d * r) / (
        dd * rr - dr * dr + 1e-3 * (dd + rr) ** 2 + 1e-20
    )
    variance = np.maximum(total - explained, 0)
    typical = np.median(variance[usable][::7]) + np.float32(1e-8)
    return usable * scale**2 / typical / (variance / typical + np.float32(0.1)) ** np.float32(STRICTNESS)


def _cell_sums(values: np.ndarray, cell: tuple[int, int]) -> np.ndarray:
    rows, columns = values.shape
    whole = rows // cell[0] * cell[0]
    strips = values[:whole].reshape(-1, cell[0], columns).sum(axis=1)
    if whole < rows:
        strips = np.vstack([strips, values[whole:].sum(axis=0)])
    return np.add.reduceat(strips, np.arange(0, columns, cell[1]), axis=1, dtype=float)


def _energy(sums: np.ndarray) -> np.ndarray:
    return sums[:, 0, 0] + sums[:, 1, 1]


def _cofactors(sums: np.ndarray) -> np.ndarray:
    return np.linalg.inv(sums[:, :2, :2] + 1e-6 * _energy(sums)[:, None, None] * np.eye(2))


def _unexplained(sums: np.ndarray) -> np.ndarray:
    """The products of the residual and the lag, less what each cell's own shift explains."""
    return sums[:, 2:, 2:] - sums[:, 2:, :2] @ _cofactors(sums) @ sums[:, :2, 2:]


def _lag_factor(sums: np.ndarray) -> float:
    """One for the whole image."""
    if sums.shape[1] < 4:
        return 0.0
    total = _unexplained(sums).sum(axis=0)
    return float(max(total[0, 1], 0) / (total[1, 1] + 1e-6 * _energy(sums).sum() + 1e-30))


def _solve(sums: np.ndarray, lag_factor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's shift, what a lag factor of 1 would add to it, and its precision; each (2, cells)."""
    inverse = _cofactors(sums)
    shifts = (inverse @ sums[:, :2, 2:]).T
    lagging = shifts[1:].sum(axis=0)
    return shifts[0] - lag_factor * lagging, lagging, 1 / inverse.diagonal(axis1=1, axis2=2).T
