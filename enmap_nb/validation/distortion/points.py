"""Tie points at extrema of differences of Gaussians, and their shifts by phase correlation."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from enmap_nb.matching import correlation, filters, foerstner

SCALES = (1.0, 1.6, 2.56, 4.1)  # pixels; they give three differences
WINDOW = 32
POINTS = 700
SEARCH = 40  # pixels, for the shift of the whole image
HIGHEST_FREQUENCY = 1.6  # rad/pixel; aliasing spoils the phase above it
MIN_COHERENCE = 0.5


@dataclass(frozen=True)
class Shifts:
    """Local measurements, each array (2, points) for rows and columns.

    position : in the reference [pixel]          shift : of the moving image [pixel]
    weight : relative precision of each shift
    """

    position: np.ndarray
    shift: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return self.position.shape[1]


def tie_points(reference: np.ndarray, moving: np.ndarray) -> Shifts:
    """Shifts at the strongest extremum in each cell of a grid, where the windows are whole and alike.

    Positions and shifts are in pixels. The extrema are those of differences of Gaussians in

    Lowe (2004), Int. J. Computer Vision 60(2), doi:10.1023/B:VISI.0000029664.99615.94.
    """
    blurred = [filters.blur(reference, scale) for scale in SCALES]
    strength = np.nan_to_num(np.abs(np.diff(blurred, axis=0))).max(axis=0)
    details = [filters.band_pass(image, 0.7) for image in (reference, moving)]
    overall = _overall_shift(reference, moving)
    gaps = np.isnan(reference) | np.isnan(filters.shifted(moving, overall))
    whole = ndimage.uniform_filter(gaps.astype(np.float32), WINDOW, mode="constant", cval=1) < 0.1
    extrema = np.where(whole & (strength == ndimage.maximum_filter(strength, 3)), strength, 0)
    points = foerstner.best_in_cells(extrema, max(int(np.sqrt(whole.sum() / POINTS)), WINDOW // 4))

    first = _windows(details[0], points)
    peaks = overall + _peaks(first, _windows(details[1], points + overall))
    fraction, weight, coherence = plane_fit(first, _windows(details[1], points + peaks))
    good = (coherence > MIN_COHERENCE) & (np.abs(fraction) < 1).all(axis=0)
    return Shifts(points.T[:, good].astype(float), (peaks.T + fraction)[:, good], weight[:, good])


def _overall_shift(reference: np.ndarray, moving: np.ndarray) -> np.ndarray:
    halves = [filters.texture(filters.halve(image), 0.7) for image in (reference, moving)]
    return 2 * correlation.overall_shift(halves[0], halves[1], min(SEARCH, min(reference.shape) // 4) // 2)[0]


def _windows(image: np.ndarray, centres: np.ndarray) -> np.ndarray:
    margin = SEARCH + 2 * WINDOW
    rows, columns = (centres + margin - WINDOW // 2).T
    return sliding_window_view(np.pad(np.nan_to_num(image), margin), (WINDOW, WINDOW))[rows, columns]


def _cross_power(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cross spectrum of tapered windows (window, row, column), and the power spectrum of each."""
    taper = np.outer(*(np.hanning(size + 2)[1:-1] for size in first.shape[1:])).astype(np.float32)
    one, other = fft.rfft2(first * taper), fft.rfft2(second * taper)
    return one * other.conj(), np.abs(one) ** 2, np.abs(other) ** 2


def _peaks(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whole-pixel shifts of up to a quarter of a window."""
    lags = np.arange(-WINDOW // 4, WINDOW // 4 + 1)
    surface = fft.irfft2(_cross_power(second, first)[0])[:, lags[:, None], lags]
    best = np.abs(surface).reshape(len(first), len(lags) ** 2).argmax(axis=1)
    return lags[np.column_stack(np.divmod(best, len(lags)))]


def plane_fit(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shifts under a pixel between windows (window, row, column): the slope of their cross spectrum's phase.

    Each frequency is weighted by its signal-to-noise ratio, from the smoothed spectra, and by a Gaussian of
    its residual; each round starts from the one before, as in the EnMAP geometric validation.
    Returns shifts and their precisions, (2, window), and each window's mean coherence.

    Shifts are in pixels. Assumes one shift for the whole window, and no aliasing below `HIGHEST_FREQUENCY`.

    Stone et al. (2001), IEEE Trans. Geosci. Remote Sens. 39(10), doi:10.1109/36.957286.
    """
    rows, columns = first.shape[1:]
    frequency = 2 * np.pi * np.array(np.meshgrid(fft.fftfreq(rows), fft.rfftfreq(columns), indexing="ij"))
    used = (np.hypot(*frequency) > 0.15) & (np.hypot(*frequency) < HIGHEST_FREQUENCY)
    cross, one, other = _cross_power(first, second)
    cross *= np.where(cross[:, used].real.sum(axis=1) < 0, -1, 1)[:, None, None]  # reversed contrast
    smooth, one, other = (
        ndimage.uniform_filter(spectrum, (1, 3, 3), mode=("nearest", "wrap", "nearest"))[:, used]
        for spectrum in (cross, one, other)
    )
    coherence = np.abs(smooth) ** 2 / np.maximum(one * other, 1e-30)
    signal_to_noise = np.abs(cross[:, used]) / np.maximum(np.sqrt(one * other) * (1.001 - coherence), 1e-30)

    design, phase = frequency[:, used], np.angle(cross[:, used])
    shift, weight = np.zeros((len(first), 2)), signal_to_noise
    for _ in range(3):
        normal = (weight[:, None] * design) @ design.T + 1e-9 * np.eye(2)
        residual = (phase - shift @ design + np.pi) % (2 * np.pi) - np.pi
        step = np.linalg.solve(normal, ((weight * residual) @ design.T)[..., None])[..., 0]
        shift += step
        squares = signal_to_noise * (residual - step @ design) ** 2
        weight = signal_to_noise * np.exp(-squares / (8 * squares.mean(axis=1, keepdims=True) + 1e-30))
    precision = 1 / np.linalg.inv(normal).diagonal(axis1=1, axis2=2)
    return shift.T, precision.T, coherence.mean(axis=1)
