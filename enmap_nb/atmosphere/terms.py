"""The six functions that tie the radiance at a sensor to the reflectance of a Lambertian ground."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.atmosphere import responses


class RadiativeTerms(NamedTuple):
    """L = Lp + (Edir + Ediff) / π · (tdir · ρ + tdiff · ρb) / (1 - S · ρb).

    The ground ρ lies in a background ρb. Fluxes fall on horizontal ground with black surroundings.
    Transmittances are from the ground to the sensor, weighted by the flux within each band, so that products
    of the functions are right in absorption bands too.
    """

    path_radiance: np.ndarray  # mW m-2 sr-1 nm-1
    direct_flux: np.ndarray  # mW m-2 nm-1
    diffuse_flux: np.ndarray  # mW m-2 nm-1
    direct_transmittance: np.ndarray
    diffuse_transmittance: np.ndarray
    spherical_albedo: np.ndarray

    @property
    def flux(self) -> np.ndarray:
        return self.direct_flux + self.diffuse_flux

    @property
    def transmittance(self) -> np.ndarray:
        return self.direct_transmittance + self.diffuse_transmittance

    def radiance(self, reflectance: ArrayLike, background: ArrayLike | None = None) -> np.ndarray:
        """Radiance [mW m-2 sr-1 nm-1] over flat ground, which is uniform unless a `background` is given."""
        around = np.asarray(reflectance if background is None else background)
        seen = self.direct_transmittance * np.asarray(reflectance) + self.diffuse_transmittance * around
        return self.path_radiance + self.flux / np.pi * seen / (1 - self.spherical_albedo * around)

    def reflectance(self, radiance: ArrayLike) -> np.ndarray:
        """Reflectance [1] of flat, uniform ground under `radiance` [mW m-2 sr-1 nm-1]."""
        from_ground = np.asarray(radiance) - self.path_radiance
        return from_ground / (self.flux * self.transmittance / np.pi + self.spherical_albedo * from_ground)


def from_terms(terms: np.ndarray, cos_sun: float = 1.0) -> RadiativeTerms:
    """The functions from six terms (6, ...) that, unlike them, can be averaged over a band.

    Each term is divided by the cosine of the sun zenith: path radiance, direct flux, diffuse flux, their sum
    times the direct and times the diffuse transmittance, and the sum of the last two times the spherical
    albedo.
    """
    path, direct, diffuse, seen_directly, seen_diffusely, returned = np.maximum(terms, 1e-20)
    flux = direct + diffuse
    return RadiativeTerms(
        path * cos_sun,
        direct * cos_sun,
        diffuse * cos_sun,
        seen_directly / flux,
        seen_diffusely / flux,
        returned / (seen_directly + seen_diffusely),
    )


@dataclass(frozen=True)
class FineFunctions:
    """One state of the atmosphere on the fine grid."""

    terms: np.ndarray
    cos_sun: float

    @property
    def functions(self) -> RadiativeTerms:
        """The functions at `database.bin_centres`."""
        return from_terms(self.terms, self.cos_sun)

    def resample(self, wavelength: ArrayLike, fwhm: ArrayLike) -> RadiativeTerms:
        """The functions in Gaussian bands of the given centres and widths [nm]."""
        return from_terms(responses.average(self.terms, responses.gaussian(wavelength, fwhm)), self.cos_sun)
