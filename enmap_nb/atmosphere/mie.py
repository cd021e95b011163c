"""Optical properties of aerosols made of spheres. Used only to build the shipped tables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from enmap_nb.atmosphere.database import Arrays

MOMENTS = 17  # enough for 16 streams with delta-M
SCATTERING_ANGLES = np.concatenate([np.arange(0, 2, 0.05), np.arange(2, 10, 0.25), np.arange(10, 180.1, 1)])
_RADII = 600


class Mode(NamedTuple):
    """A log-normal number distribution of spheres of one material. Lengths are µm."""

    number: float
    radius: float
    log_sigma: float  # natural logarithm
    smallest: float
    largest: float
    index_wavelength: np.ndarray
    refractive_index: np.ndarray  # n - ik

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Radii, and the number of particles that each stands for."""
        radii = np.geomspace(self.smallest, self.largest, _RADII)
        density = np.exp(-(np.log(radii / self.radius) ** 2) / (2 * self.log_sigma**2))
        return radii, self.number * density / density.sum()


def mixture(modes: Sequence[Mode], wavelengths: np.ndarray) -> Arrays:
    """Bulk properties of an external mixture at `wavelengths` [nm], by Mie theory.

    Returns `extinction` [µm2], `albedo` (single scattering), `phase` at `SCATTERING_ANGLES` (mean 1), and
    `moments` (wavelength, a1 a2 a3 b1, order): the phase matrix's expansion, with the factor 2l + 1.

    The particles are homogeneous spheres (Bohren and Huffman 1983, doi:10.1002/9783527618156).
    """
    from sasktran2.legendre import compute_greek_coefficients

    sums = [[_cross_sections(mode, wavelength / 1000) for mode in modes] for wavelength in wavelengths]
    extinction, scattering, matrix = (
        np.array([sum(mode[part] for mode in row) for row in sums]) for part in range(3)
    )
    p11, p12, p33, p34 = np.moveaxis(matrix / scattering[:, None, None], 1, 0)
    a1, a2, a3, _, b1, _ = compute_greek_coefficients(p11, p12, p11, p33, p34, p33, SCATTERING_ANGLES, 400)

    # What the angles do not resolve of the diffraction peak goes straight ahead.
    order = np.arange(MOMENTS)
    peak = (1 - a1[:, :1]) * (2 * order + 1)
    diagonal = [a1[:, :MOMENTS] + peak, *(a[:, :MOMENTS] + peak * (order >= 2) for a in (a2, a3))]
    return {
        "extinction": extinction,
        "albedo": scattering / extinction,
        "phase": p11,
        "moments": np.stack([*diagonal, b1[:, :MOMENTS]], axis=1),
    }


def _cross_sections(mode: Mode, wavelength: float) -> tuple[float, float, np.ndarray]:
    """Extinction, scattering, and scattering times P11, P12, P33 and P34 [µm2] at `wavelength` [µm]."""
    from sasktran2.mie import LinearizedMie

    radii, number = mode.sample()
    size = 2 * np.pi * radii / wavelength
    index = np.interp(wavelength, mode.index_wavelength, mode.refractive_index)
    spheres = LinearizedMie().calculate(size, index, np.cos(np.radians(SCATTERING_ANGLES)))
    area = number * np.pi * radii**2
    across, along, cross = np.abs(spheres.S1) ** 2, np.abs(spheres.S2) ** 2, spheres.S1 * np.conj(spheres.S2)
    elements = np.array([across + along, across - along, 2 * cross.real, 2 * cross.imag])
    return area @ spheres.Qext, area @ spheres.Qsca, (2 * area / size**2) @ elements
