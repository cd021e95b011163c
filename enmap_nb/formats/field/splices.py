"""Removes the steps that a field spectrum has where one detector ends and the next begins."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

Method = Literal["none", "additive", "multiplicative"]

# On each side of a splice, a line is fitted to so many channels.
CHANNELS = 8


def remove_overlap(wavelength: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Which channels to keep so that overlapping detectors meet half-way, and where they meet [nm]."""
    keep, splices = np.ones(wavelength.size, bool), []
    for last in np.flatnonzero(np.diff(wavelength) < 0):
        splices.append(middle := float(wavelength[last] + wavelength[last + 1]) / 2)
        keep &= np.where(np.arange(wavelength.size) <= last, wavelength <= middle, wavelength > middle)
    return keep, splices


def of_asd(wavelength: np.ndarray, values: np.ndarray) -> list[float]:
    """The splices of a table on ASD's channels: 1000 nm, and the larger step of 1800 and 1830 nm."""
    if not np.array_equal(wavelength, np.arange(350, 2501)):
        return []
    steps = {at: np.nansum(np.abs(np.subtract(*_ends(wavelength, values, at)))) for at in (1800.0, 1830.0)}
    return [1000.0, max(steps, key=steps.__getitem__)]


def correct(
    wavelength: np.ndarray, values: np.ndarray, splices: Sequence[float], method: Method
) -> np.ndarray:
    """Shift or scale each detector's part of spectra (spectrum, wavelength) so that it meets its neighbour.

    wavelength : rising [nm]          splices : the last wavelength of each detector but the last [nm]
    The second detector is left as it is, since it is cooled and drifts least. A step is the difference, at
    the splice, of straight lines through the channels on either side, so the spectrum's own slope survives.
    """
    values = values.copy()
    for number, at in enumerate(sorted(splices)):
        below, above = _ends(wavelength, values, at)
        part, own, wanted = (
            (wavelength <= at, below, above) if number == 0 else (wavelength > at, above, below)
        )
        if method == "additive":
            values[:, part] += np.nan_to_num(wanted - own)[:, None]
        else:
            values[:, part] *= np.divide(wanted, own, out=np.ones(len(own)), where=(own > 0) & (wanted > 0))[
                :, None
            ]
    return values


def _ends(wavelength: np.ndarray, values: np.ndarray, at: float) -> np.ndarray:
    """What each spectrum reaches at a splice from below and from above; NaN beside a gap."""
    first = int(np.searchsorted(wavelength, at, side="right"))
    ends = np.full((2, len(values)), np.nan)
    for end, side in zip(ends, (slice(max(first - CHANNELS, 0), first), slice(first, first + CHANNELS))):
        if wavelength[side].size > 1:
            end[:] = values[:, side] @ np.linalg.pinv(np.vander(wavelength[side] - at, 2))[1]
    return ends
