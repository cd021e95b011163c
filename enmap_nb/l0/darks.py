"""The dark frames before and after a datatake, as a product of their own."""

import numba
import numpy as np
import xarray as xr

from enmap_nb.formats.raw.extent import as_whole
from enmap_nb.instrument.facts import FULL_SCALE, GAINS, LOST, LOW_GAIN_BIT

SIDES = ("before", "after")
# A sample that lies this many standard deviations above the others is a particle hit.
SPIKE = 8.0


def extract(raw: xr.Dataset) -> xr.Dataset:
    """The dark product: the frames of the first and last phase, if the shutter was closed, and their means.

    `dark`, `dark_noise` and `dark_spikes` are (side, gain, band, column); the first two are in raw counts,
    and NaN where no frame arrived in that gain.
    """
    phase = raw["line_phase"].values
    closed = raw["phase_source"].values[phase] == "shutter"
    sides = [closed & (phase == end) for end in (0, phase[-1])]
    statistics = []
    for frames in sides:
        counts = raw["counts"].data[:, frames]
        statistics.append(_statistics(np.asarray(counts)))
    mean, noise, spikes = np.stack(statistics, axis=1)
    times = [raw["line_time"].values[frames].mean() if frames.any() else np.nan for frames in sides]
    dims = ("side", "gain", "band", "column")
    product = raw.isel(line=np.flatnonzero(sides[0] | sides[1])).assign(
        dark=(dims, mean, {"units": "count", "long_name": "mean of the dark frames"}),
        dark_noise=(dims, noise, {"units": "count", "long_name": "standard deviation of the dark frames"}),
        dark_spikes=(dims, spikes.astype(np.uint8), {"long_name": "samples left out of the mean"}),
        dark_time=("side", times, raw["line_time"].attrs),
    )
    labelled = product.assign_coords(side=list(SIDES), gain=list(GAINS))
    return as_whole(labelled.assign_attrs(level="L0", kind="dark", tile=0))


def _statistics(counts: np.ndarray) -> np.ndarray:
    """Mean, standard deviation and spikes (3, gain, band, column). Each pixel may lose its highest sample."""
    number, total, squares, highest = _sums(counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_of_rest = (total - highest) / (number - 1)
        spread_of_rest = np.sqrt(np.maximum((squares - highest**2) / (number - 1) - mean_of_rest**2, 1))
        spike = (number >= 16) & (highest - mean_of_rest > SPIKE * spread_of_rest)
        number, total, squares = number - spike, total - spike * highest, squares - spike * highest**2
        mean = total / number
        noise = np.sqrt(np.maximum(squares - number * mean**2, 0) / (number - 1))
    return np.stack([mean, noise, spike], dtype=np.float32)


@numba.njit(cache=True, nogil=True)
def _sums(counts: np.ndarray) -> np.ndarray:
    bands, frames, columns = counts.shape
    sums = np.zeros((4, 2, bands, columns))
    for band in range(bands):
        for frame in range(frames):
            for column in range(columns):
                sample = counts[band, frame, column]
                if sample != LOST:
                    gain, count = sample // LOW_GAIN_BIT, float(sample & FULL_SCALE)
                    sums[0, gain, band, column] += 1
                    sums[1, gain, band, column] += count
                    sums[2, gain, band, column] += count * count
                    sums[3, gain, band, column] = max(sums[3, gain, band, column], count)
    return sums
