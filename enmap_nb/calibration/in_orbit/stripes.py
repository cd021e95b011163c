"""Defective and striped pixels in a flat field, or in a scene's column means."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from enmap_nb.model import flag_attrs

WINDOW = 9  # columns, and bands
SIGNIFICANCE = 6.0  # robust standard deviations
UNLIT = 0.05  # surroundings that scatter more than this have too little light for a verdict
FAINTEST_STRIPE, DEFECT = 0.002, 0.2


def find(frame: xr.DataArray) -> xr.Dataset:
    """Each (band, column)'s `deviation` [1] from its surroundings, its `verdict`, and each band's `scatter`.

    A pixel is compared with the columns and the bands around it; what the neighbouring bands share at a
    column belongs to the scene or the slit. Where there is no data or no light, `deviation` is NaN.
    """
    values = np.asarray(frame.values, float)
    known = np.isfinite(values)
    surveyed = np.ix_(known.any(axis=1), known.any(axis=0))
    part = np.where(known, values, 0)[surveyed]
    part = _over(part, np.median(part, axis=1, keepdims=True))
    # Each order of the two comparisons has false alarms of its own, so the smaller result counts.
    beside = ndimage.correlate1d(part, [0.5, 0, 0.5], axis=1, mode="mirror")
    one, other = _against(_against(part, 0), 1) - 1, _against(_over(part, beside), 0) - 1
    both = np.where(np.abs(one) < np.abs(other), one, other) * (one * other > 0)

    # The scene is rougher in some places. A quantile beyond the median, because medians leave many zeros.
    rough = np.abs(one)
    of_band = np.percentile(rough, 68.3, axis=1, keepdims=True)
    around = [ndimage.percentile_filter(rough, 68.3, size, mode="mirror") for size in ((1, 21), (15, 1))]
    local = np.maximum(np.maximum(*around), of_band)
    deviation, noise, scatter = (
        np.full(values.shape, np.nan),
        np.zeros(values.shape),
        np.full(len(values), np.nan),
    )
    deviation[surveyed], noise[surveyed] = np.where(local < UNLIT, both, np.nan), SIGNIFICANCE * local
    scatter[known.any(axis=1)] = of_band[:, 0]

    size = np.abs(deviation)
    verdict = sum(size > np.maximum(noise, least) for least in (FAINTEST_STRIPE, DEFECT))
    attrs = flag_attrs("pixel", ("good", "striped", "defective"))
    return xr.Dataset(
        {
            "deviation": (frame.dims, deviation),
            "verdict": (frame.dims, np.asarray(verdict, np.uint8), attrs),
            "scatter": (frame.dims[0], scatter),
        },
        frame.coords,
    )


def _against(values: np.ndarray, axis: int) -> np.ndarray:
    return _over(values, ndimage.median_filter(values, WINDOW, mode="mirror", axes=axis))


def _over(values: np.ndarray, level: np.ndarray) -> np.ndarray:
    return np.divide(values, level, out=np.ones_like(values), where=level > 0)


def summarise(found: xr.Dataset) -> dict[str, float]:
    """How many pixels were surveyed and found, and the median scatter of a band [%]."""
    return {
        "pixels": int(np.isfinite(found["deviation"]).sum()),
        "striped": int((found["verdict"] == 1).sum()),
        "defective": int((found["verdict"] == 2).sum()),
        "scatter_percent": 100 * float(found["scatter"].median()),
    }


def find_in_all(frames: Mapping[str, xr.DataArray]) -> dict[str, xr.Dataset]:
    """`find` in each of some named frames."""
    return {name: find(frame) for name, frame in frames.items()}


def sizes(frames: Mapping[str, xr.DataArray]) -> dict[str, str]:
    return {name: "{} bands, {} columns".format(*frame.shape) for name, frame in frames.items()}


def listing(found: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """`summarise` with a row for each frame."""
    return pd.DataFrame({name: summarise(result) for name, result in found.items()}).T
