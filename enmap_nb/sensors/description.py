"""What the steps may ask about an instrument."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from enmap_nb.sensors.noise import enmap_noise

UNKNOWN = "unknown"

# One sigma of a sample of radiance (level, band) in the bands of a tile, both in mW m-2 sr-1 nm-1.
Noise = Callable[[xr.Dataset, np.ndarray], np.ndarray]


def by_wavelength(wavelength: np.ndarray) -> np.ndarray:
    """Detectors' names for a sensor whose own division is of no consequence."""
    return np.where(wavelength < 1000, "VNIR", "SWIR")


@dataclass(frozen=True, eq=False)
class Sensor:
    """An instrument. A tile names its own in the attribute `sensor`, and `sensor_of` finds it."""

    name: str
    noise: Noise
    noise_is_known: bool = True
    """False if `noise` is borrowed from another instrument."""
    wavelength: np.ndarray | None = None
    """Nominal band centres [nm], rising. A tile's own coordinates outrank them."""
    fwhm: np.ndarray | None = None
    """Nominal band widths [nm]."""
    detector: np.ndarray | None = None
    """Each nominal band's detector."""
    detectors: tuple[str, ...] = ("VNIR", "SWIR")
    """The names in a tile's coordinate `detector`, by rising wavelength."""
    separate_spectrometers: bool = False
    """Whether each detector has optics of its own, so that their wavelengths can drift apart."""
    responses: tuple[np.ndarray, np.ndarray] | None = None
    """Wavelengths [nm] and each nominal band's response there; None for Gaussian bands."""
    pixel_size: float | None = None
    """On the ground at nadir [m]; None where it depends on the flight."""
    altitude: float | None = None
    """Of the orbit [m]; None for an aircraft or an unknown platform."""
    airborne: bool = False
    bad_ranges: tuple[tuple[float, float], ...] = ()
    """Wavelengths [nm] between which its bands cannot be trusted."""
    panchromatic: int | None = None
    """The position of a nominal band that arrays may leave out."""
    band_names: tuple[str, ...] = ()
    """The agency's names of the nominal bands, such as `B8A`."""

    @classmethod
    def from_wavelengths(cls, wavelength: ArrayLike, fwhm: ArrayLike, name: str = UNKNOWN) -> "Sensor":
        """A sensor of which only the centres and widths [nm] of its Gaussian bands are known."""
        centres, widths = np.broadcast_arrays(
            np.atleast_1d(wavelength).astype(float), np.asarray(fwhm, float)
        )
        order = np.argsort(centres, kind="stable")
        return cls(name, enmap_noise, False, centres[order], widths[order], by_wavelength(centres[order]))

    def detector_index(self, tile: xr.Dataset) -> np.ndarray:
        """For each of the tile's bands, its detector's position in `detectors`."""
        return (tile["detector"].values[:, None] == np.array(self.detectors)).argmax(axis=1)

    def is_bad(self, wavelength: np.ndarray) -> np.ndarray:
        bad = np.zeros(len(wavelength), bool)
        for low, high in self.bad_ranges:
            bad |= (wavelength >= low) & (wavelength <= high)
        return bad

    def responses_at(self, wavelength: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The measured responses of the bands nearest to these centres [nm]; None for Gaussian bands."""
        if self.responses is None or self.wavelength is None:
            return None
        grid, values = self.responses
        return grid, values[np.abs(wavelength[:, None] - self.wavelength).argmin(axis=1)]

    def names_at(self, wavelength: np.ndarray) -> list[str]:
        """The names of the nominal bands nearest to these centres [nm]; none if the bands have no names."""
        if not self.band_names or self.wavelength is None:
            return []
        return [self.band_names[at] for at in np.abs(wavelength[:, None] - self.wavelength).argmin(axis=1)]
