"""Least-squares matching of windows to a fraction of a pixel (Ackermann 1984, Gruen 1985)."""

import operator
from functools import partial

import numba
import numpy as np
from scipy import ndimage

from enmap_nb import threads
from enmap_nb.matching import filters
from enmap_nb.matching.matches import Matches

MAX_ITERATIONS = 15
CONVERGED = 0.004  # pixel
MAX_TRAVEL = 2.0  # pixel; further from its start, a fit has left its peak
MIN_VALID_SHARE = 0.5

# Neighbouring residuals of smoothed images are alike: about this many make one independent observation.
PIXELS_PER_OBSERVATION = 6.0
# Prior standard deviation of a window's stretch and shear, which keeps weak texture from bending it.
DEFORMATION = 0.02
DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12

# Places of a pixel's terms; the first six are derivatives by the two shifts and four deformations.
VALUE, TARGET, ONE = 6, 7, 8


def refine(
    reference: np.ndarray, moving: np.ndarray, points: np.ndarray, starts: np.ndarray, window: int
) -> Matches:
    """Fit an affine map, a gain and an offset between the windows of each pair of positions.

    points : (row, column) in `reference`, rounded to whole pixels
    starts : the same features in `moving`, within a pixel
    Returns one match a point, with NaN where the fit does not converge. Gaps are left out of the windows.

    `window` is an odd width [pixel]. Assumes that within it the ground is a plane and the brightness of one
    image is linear in that of the other.

    Ackermann (1984), The Photogrammetric Record 11(64), doi:10.1111/j.1477-9730.1984.tb00505.x.
    Gruen (1985), South African J. of Photogrammetry, Remote Sensing and Cartography 14(3).
    """
    valid = np.ascontiguousarray(np.isfinite(moving))
    spline, template = threads.each(
        operator.call, [partial(_spline, moving), partial(_with_slopes, reference)]
    )
    whole = np.rint(points).astype(np.int64)
    starts = starts + whole - points
    warps = np.column_stack([starts, np.zeros((len(points), 4))])
    sigma, correlation = np.full((2, len(points)), np.nan)

    def products_of(some: np.ndarray) -> np.ndarray:
        return _products(template, spline, valid, whole[some], warps[some], window // 2)

    active = np.flatnonzero(np.isfinite(starts).all(axis=1))
    for _ in range(MAX_ITERATIONS):
        products = np.concatenate(threads.each(products_of, np.array_split(active, threads.count())))
        enough = products[:, ONE, ONE] >= MIN_VALID_SHARE * window**2
        active = active[enough]
        step, step_sigma, step_correlation = _solve(products[enough], warps[active])
        warps[active] += step
        near = np.abs(warps[active, :2] - starts[active]).max(axis=1) < MAX_TRAVEL
        done = near & (np.abs(step[:, :2]).max(axis=1) < CONVERGED)
        sigma[active[done]], correlation[active[done]] = step_sigma[done], step_correlation[done]
        active = active[near & ~done]
    positions = np.where(np.isfinite(sigma)[:, None], warps[:, :2], np.nan)
    return Matches(whole.astype(float), positions, sigma, correlation)


def _spline(image: np.ndarray) -> np.ndarray:
    return ndimage.spline_filter(filters.zero_gaps(image), order=3, output=np.float32)


def _with_slopes(image: np.ndarray) -> np.ndarray:
    """Slopes of the interpolated image would share its noise, and draw noisy matches towards half pixels."""
    filled = filters.zero_gaps(image)
    slopes = [ndimage.correlate1d(filled, DERIVATIVE, axis) for axis in (0, 1)]
    return np.stack([image, *slopes], axis=-1, dtype=np.float32)


def _solve(products: np.ndarray, warps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One Gauss-Newton step of every window's warp, the shift's standard deviation, and the correlation."""
    count, sums = products[:, ONE, ONE], products[:, ONE, :ONE]
    centred = products[:, :ONE, :ONE] - sums[:, :, None] * sums[:, None, :] / count[:, None, None]
    centred += 1e-9 * np.eye(ONE)
    cross, target_power = centred[:, VALUE, TARGET], centred[:, TARGET, TARGET]
    gain = cross / centred[:, VALUE, VALUE]
    gain = np.copysign(np.maximum(np.abs(gain), 1e-6), gain)
    correlation = cross / np.sqrt(centred[:, VALUE, VALUE] * target_power)
    variance = target_power * np.maximum(1 - correlation**2, 1e-6) * PIXELS_PER_OBSERVATION / count

    # The unknowns are the gain, and the gain times the reference's own warp, which is then undone.
    normal, right = centred[:, :TARGET, :TARGET].copy(), centred[:, :TARGET, TARGET].copy()
    prior = variance / (gain * DEFORMATION) ** 2
    normal[:, 2:6, 2:6] += prior[:, None, None] * np.eye(4)
    right[:, 2:6] += (prior * gain)[:, None] * warps[:, 2:]
    inverse = np.linalg.inv(normal)
    step = -np.einsum("nij,nj->ni", inverse[:, :6], right) / gain[:, None]
    sigma = np.sqrt(variance * np.abs(inverse[:, 0, 0] + inverse[:, 1, 1]) / 2) / np.abs(gain)
    return step, sigma, correlation


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def _products(
    template: np.ndarray,
    spline: np.ndarray,
    valid: np.ndarray,
    points: np.ndarray,
    warps: np.ndarray,
    half: int,
) -> np.ndarray:
    """For each window, the sums over its pixels of the products of all pairs of terms."""
    products = np.zeros((len(points), ONE + 1, ONE + 1))
    terms = np.empty((ONE + 1, (2 * half + 1) ** 2))
    for n in range(len(points)):
        count = _sample(template, spline, valid, points[n], warps[n], half, terms)
        for a in range(ONE + 1):
            for b in range(a + 1):
                total = 0.0
                for k in range(count):
                    total += terms[a, k] * terms[b, k]
                products[n, a, b] = products[n, b, a] = total
    return products


@numba.njit(cache=True, nogil=True, inline="always")
def _weights(t: float) -> tuple[float, float, float, float]:
    """The cubic B-spline's weights at fraction t."""
    s = 1 - t
    return s * s * s / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t * t * t / 6


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
def _sample(
    template: np.ndarray,
    spline: np.ndarray,
    valid: np.ndarray,
    point: np.ndarray,
    warp: np.ndarray,
    half: int,
    terms: np.ndarray,
) -> int:
    """Fill `terms` with a column for each valid pixel, and count them.

    Rows: the reference's derivatives by the six terms of `warp`, its value, the moving image's, and 1.
    """
    count = 0
    for i in range(max(-half, -point[0]), min(half + 1, template.shape[0] - point[0])):
        for j in range(max(-half, -point[1]), min(half + 1, template.shape[1] - point[1])):
            y, x = point[0] + i, point[1] + j
            row = warp[0] + i + warp[2] * i + warp[3] * j
            column = warp[1] + j + warp[4] * i + warp[5] * j
            inside = 1 <= row < spline.shape[0] - 2 and 1 <= column < spline.shape[1] - 2
            if np.isnan(template[y, x, 0]) or not inside:
                continue
            r, c = int(row), int(column)
            if not (valid[r, c] and valid[r + 1, c + 1] and valid[r + 1, c] and valid[r, c + 1]):
                continue
            row_weights, column_weights = _weights(row - r), _weights(column - c)
            target = 0.0
            for k in range(4):
                for m in range(4):
                    target += row_weights[k] * column_weights[m] * spline[r - 1 + k, c - 1 + m]
            value = np.float64(template[y, x, 0])
            down, right = np.float64(template[y, x, 1]), np.float64(template[y, x, 2])
            pixel = (down, right, down * i, down * j, right * i, right * j, value, target, 1.0)
            for k in range(ONE + 1):
                terms[k, count] = pixel[k]
            count += 1
    return count
