"""Smooth fields are estimated on cells of several pixels: averaging, gap filling and the way back."""

import numba
import numpy as np
from scipy import ndimage


def cell_shape(shape: tuple[int, ...], size: int) -> tuple[int, int]:
    """Rows and columns of the cells that cover an image."""
    return -(-shape[0] // size), -(-shape[1] // size)


def cell_means(
    image: np.ndarray, size: int, usable: np.ndarray | None = None, start: tuple[int, int] = (0, 0)
) -> np.ndarray:
    """The mean of the finite, usable pixels in each square of `size` pixels; NaN where there are none."""
    total, count = cell_sums(image, size, usable, start)
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


def cell_sums(
    image: np.ndarray, size: int, usable: np.ndarray | None = None, start: tuple[int, int] = (0, 0)
) -> tuple[np.ndarray, np.ndarray]:
    """Sum and number of the finite, usable pixels in each cell. Pixel (0, 0) lies at `start` in its cell."""
    usable = np.ones(image.shape, bool) if usable is None else usable
    return _sums(np.ascontiguousarray(image, "f4"), np.ascontiguousarray(usable), size, *start)


def to_pixels(
    cells: np.ndarray, size: int, shape: tuple[int, ...], start: tuple[int, int] = (0, 0)
) -> np.ndarray:
    """Cell values interpolated bilinearly to pixels; pixel (0, 0) lies `start` pixels from the corner."""
    return _enlarge(np.ascontiguousarray(cells, "f4"), size, shape[0], shape[1], *start)


def smooth(values: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    """Weighted Gaussian mean over `sigma` cells; NaN where no weight is in reach."""
    weights = np.where(np.isfinite(values), weights, 0.0)
    total = ndimage.gaussian_filter(np.nan_to_num(values) * weights, sigma, mode="constant")
    weight = ndimage.gaussian_filter(weights, sigma, mode="constant")
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)


def fill_gaps(cells: np.ndarray) -> np.ndarray:
    """Replace NaN by the mean of ever wider surroundings (the pull-push method of Gortler et al. 1996)."""
    gaps = np.isnan(cells)
    if not gaps.any() or gaps.all():
        return cells
    return np.where(gaps, to_pixels(fill_gaps(cell_means(cells, 2)), 2, cells.shape), cells)


@numba.njit(cache=True, nogil=True)
def _sums(
    image: np.ndarray, usable: np.ndarray, size: int, top: int, left: int
) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = image.shape
    shape = (-(-(rows + top) // size), -(-(columns + left) // size))
    total, count = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    strip_total, strip_count = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for i in range(shape[0]):
        strip_total[:] = 0
        strip_count[:] = 0
        for row in range(max(i * size - top, 0), min((i + 1) * size - top, rows)):
            for column in range(columns):
                value = image[row, column]
                take = usable[row, column] & (value == value)
                strip_total[column] += value if take else np.float32(0)
                strip_count[column] += np.float32(take)
        for j in range(shape[1]):
            for column in range(max(j * size - left, 0), min((j + 1) * size - left, columns)):
                total[i, j] += strip_total[column]
                count[i, j] += strip_count[column]
    return total, count


@numba.njit(cache=True, nogil=True)
def between(pixel: int, size: int, cells: int) -> tuple[int, int, np.float32]:
    """The two cells whose middles a pixel lies between, and the second one's weight."""
    position = min(max((pixel + 0.5) / size - 0.5, 0.0), cells - 1.0)
    first = int(position)
    return first, min(first + 1, cells - 1), np.float32(position - first)


@numba.njit(cache=True, nogil=True)
def widened(cells: np.ndarray, size: int, columns: int, left: int) -> np.ndarray:
    """Each row of cells interpolated to `columns` pixels: the first half of `to_pixels`."""
    first, second = np.empty(columns, np.uint32), np.empty(columns, np.uint32)
    share, wide = np.empty(columns, np.float32), np.empty((len(cells), columns), np.float32)
    for column in range(columns):
        first[column], second[column], share[column] = between(column + left, size, cells.shape[1])
    for i in range(len(cells)):
        for column in range(columns):
            a, b = cells[i, first[column]], cells[i, second[column]]
            wide[i, column] = a + share[column] * (b - a)
    return wide


@numba.njit(cache=True, nogil=True)
def _enlarge(cells: np.ndarray, size: int, rows: int, columns: int, top: int, left: int) -> np.ndarray:
    first, last = between(top, size, len(cells))[0], between(top + rows, size, len(cells))[1]
    wide = widened(cells[first : last + 1], size, columns, left)
    image = np.empty((rows, columns), np.float32)
    for row in range(rows):
        a, b, share = between(row + top, size, len(cells))
        above, below = wide[a - first], wide[b - first]
        for column in range(columns):
            image[row, column] = above[column] + share * (below[column] - above[column])
    return image
