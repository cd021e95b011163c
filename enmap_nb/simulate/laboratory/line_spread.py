"""Turns the Gaussian footprint with which the ground is drawn into each band's own line spread."""

import numpy as np

from enmap_nb.simulate.patterns import FOOTPRINT

REACH = 2  # pixels
_FREQUENCIES = np.array([[0.25], [0.5]])  # cycles a pixel, at which the two are made to agree
_DRAWN = np.exp(-2 * (np.pi * _FREQUENCIES * FOOTPRINT / 30) ** 2)


def apply(radiance: np.ndarray, blur_along: np.ndarray, blur_across: np.ndarray) -> None:
    """Give `radiance` (band, line, column) a top hat of one pixel with each band's Gaussian blur [pixel].

    It is changed in place, but for its first and last `REACH` lines.
    """
    for image, along, across in zip(radiance, _taps(blur_along), _taps(blur_across)):
        padded = np.pad(_filtered(image, along), ((0, 0), (REACH, REACH)), mode="edge")
        image[REACH:-REACH] = _filtered(padded.T, across).T


def _taps(blur: np.ndarray) -> np.ndarray:
    """(band, 3): the weights of a pixel, of its neighbours and of their neighbours."""
    half, nyquist = np.sinc(_FREQUENCIES) * np.exp(-2 * (np.pi * _FREQUENCIES * blur) ** 2) / _DRAWN
    near = (1 - nyquist) / 4
    far = (1 - half - 2 * near) / 4
    return np.column_stack([1 - 2 * (near + far), near, far]).astype(np.float32)


def _filtered(image: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return taps[0] * image[2:-2] + taps[1] * (image[1:-3] + image[3:-1]) + taps[2] * (image[:-4] + image[4:])
