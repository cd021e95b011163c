"""Defective and striped pixels in a flat field, or in a scene's column means."""

import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.model import flag_attrs

WINDOW = 9  # columns, and bands
SIGNIFICANCE = 6.0  # robust standard deviations of the band
FAINTEST_STRIPE, DEFECT = 0.002, 0.2


def find(frame: xr.DataArray) -> xr.Dataset:
    """Each (band, column)'s `deviation` [1] from its surroundings, its `verdict`, and each band's `scatter`.

    What the neighbouring bands share at a column belongs to the scene or the slit, and is taken out. Then a
    pixel is compared with the columns around it. Rows and columns without any data are passed over.
    """
    values = np.asarray(frame.values, float)
    known = np.isfinite(values)
    surveyed = np.ix_(known.any(axis=1), known.any(axis=0))
    part = np.where(known, values, 0)[surveyed]
    relative = _over(part, np.median(part, axis=1, keepdims=True))
    for window in ((WINDOW, 1), (1, WINDOW)):
        relative = _over(relative, ndimage.median_filter(relative, window, mode="mirror"))
    deviation = np.full(values.shape, np.nan)
    deviation[surveyed] = relative - 1

    scatter = np.full(len(values), np.nan)
    # A quantile beyond the median, because median filters leave many exact zeros.
    scatter[known.any(axis=1)] = np.percentile(np.abs(deviation[surveyed]), 68.3, axis=1)
    size, noise = np.abs(deviation), SIGNIFICANCE * scatter[:, None]
    verdict = (size > np.maximum(noise, FAINTEST_STRIPE)).astype(np.uint8) + (
        size > np.maximum(noise, DEFECT)
    )
    return xr.Dataset(
        {
            "deviation": (frame.dims, deviation),
            "verdict": (frame.dims, verdict, flag_attrs("pixel", ("good", "striped", "defective"))),
            "scatter": (frame.dims[0], scatter),
        },
        frame.coords,
    )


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
