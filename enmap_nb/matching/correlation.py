"""Whole-pixel displacements by normalised correlation of images from `filters.texture`."""

import cv2
import numpy as np
from scipy import fft

from enmap_nb.matching.filters import zero_gaps


def overall_shift(reference: np.ndarray, moving: np.ndarray, search: int) -> tuple[np.ndarray, float]:
    """The one shift (rows, columns) within `search` pixels that fits the whole images best, and its score.

    The score is the correlation times the root of the overlap, so a small overlap does not win by chance.
    It is negative where the contrast is reversed.
    """
    shape = [fft.next_fast_len(size + search, real=True) for size in reference.shape]
    lags = np.arange(-search, search + 1)

    def correlate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        spectra = [fft.rfft2(image.astype(np.float32), shape) for image in (first, second)]
        return fft.irfft2(spectra[0].conj() * spectra[1], shape)[np.ix_(lags, lags)]

    overlap = correlate(np.isfinite(reference), np.isfinite(moving))
    score = correlate(zero_gaps(reference), zero_gaps(moving)) / np.sqrt(np.maximum(overlap, 1))
    row, column = np.unravel_index(np.abs(score).argmax(), score.shape)
    return lags[[row, column]], float(score[row, column])


def best_positions(
    reference: np.ndarray,
    moving: np.ndarray,
    points: np.ndarray,
    guesses: np.ndarray,
    window: int,
    search: int,
) -> np.ndarray:
    """Where in `moving` the window around each point of `reference` correlates best, in either sign.

    Looks `search` pixels around each guess. A peak on the rim of that area is no peak, and gives NaN.
    """
    half = window // 2
    reach = half + search
    margin = 2 * reach
    reference, moving = (np.pad(zero_gaps(image), margin) for image in (reference, moving))
    centres = np.rint(guesses).astype(int) + margin
    inside = ((centres >= reach) & (centres < np.subtract(moving.shape, reach))).all(axis=1)
    found = np.full(points.shape, np.nan)
    for index in np.flatnonzero(inside):
        template = _cut(reference, np.rint(points[index]).astype(int) + margin, half)
        surface = cv2.matchTemplate(_cut(moving, centres[index], reach), template, cv2.TM_CCORR_NORMED)
        row, column = divmod(int(np.abs(surface).argmax()), 2 * search + 1)
        if 0 < row < 2 * search and 0 < column < 2 * search:
            found[index] = centres[index] + (row, column) - search - margin
    return found


def _cut(image: np.ndarray, centre: np.ndarray, half: int) -> np.ndarray:
    return image[centre[0] - half : centre[0] + half + 1, centre[1] - half : centre[1] + half + 1]
