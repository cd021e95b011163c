"""Models of a sensor's noise. Radiance and noise are in mW m-2 sr-1 nm-1."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from enmap_nb.instrument.bands import band_set, noise

# The noise without light is taken as the photon noise of this share of the reference radiance.
DARK_SHARE = 0.1


@dataclass(frozen=True)
class PhotonNoise:
    """σ = √(k · (L + L_dark)), through stated signal-to-noise ratios. Between them, ln k is linear.

    anchors : wavelength [nm], reference radiance, and the signal-to-noise ratio there
    """

    anchors: tuple[tuple[float, float, float], ...]

    def __call__(self, tile: xr.Dataset, radiance: np.ndarray) -> np.ndarray:
        wavelength, reference, ratio = np.array(sorted(self.anchors)).T
        k, dark = (
            np.exp(np.interp(tile["wavelength"].values, wavelength, np.log(values)))
            for values in (reference / ratio**2 / (1 + DARK_SHARE), DARK_SHARE * reference)
        )
        return np.sqrt(k * (np.maximum(radiance, 0) + dark))


def enmap_noise(tile: xr.Dataset, radiance: np.ndarray) -> np.ndarray:
    """That of EnMAP's nearest band of the same detector."""
    enmap = band_set()
    apart = np.abs(tile["wavelength"].values[:, None] - enmap["wavelength"].values)
    nearest = (apart + 20 * (tile["detector"].values[:, None] != enmap["detector"].values)).argmin(axis=1)
    return noise(enmap.isel(band=nearest), radiance.T).T
