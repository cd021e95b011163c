"""Radiative transfer against 6S: cases and scores."""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from enmap_nb.atmosphere.conditions import AEROSOLS, Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from testbed.scenes import sixs

REFLECTANCES = np.array([0, 0.05, 0.15, 0.3, 0.6])[:, None]
WINDOWS = (
    (420, 680),
    (740, 750),
    (780, 780),
    (850, 880),
    (1000, 1080),
    (1230, 1250),
    (1540, 1700),
    (2100, 2240),
)
FWHM = 10.0


class Case(NamedTuple):
    angles: Angles
    aerosol: str
    aot550: float
    elevation: float
    vapour: float


def cases() -> list[Case]:
    """Four corners of the range, then an even spread through it."""
    corners = [[1, 1, 0, 1, 0, 1], [1, 1, 1, 1, 0, 0], [0, 0, 0, 0, 1, 0], [1, 1, 0.5, 0, 1, 0.2]]
    points = np.vstack([corners, qmc.Halton(6, seed=1).random(36)])
    values = qmc.scale(points, [0, 0, 0, 0.05, 0, 0.4], [70, 33, 180, 0.6, 3000, 4]).round(2).tolist()
    return [
        Case(
            Angles(sun, 0.0, view, azimuth),
            AEROSOLS[(index + index // 4) % 4],
            aot550,
            elevation,
            vapour * sixs.vapour_above(elevation),
        )
        for index, (sun, view, azimuth, aot550, elevation, vapour) in enumerate(values)
    ]


def errors(
    case: Case, *, gases: bool, span: tuple[float, float] = (400, 2250)
) -> tuple[np.ndarray, np.ndarray]:
    """Band centres, and the retrieved less the true reflectance (reflectance, band)."""
    windows = WINDOWS if gases else ((420, 2240),)
    wavelength = np.concatenate([np.arange(low, high + 1, 20.0) for low, high in windows])
    wavelength = wavelength[(wavelength >= span[0] + FWHM) & (wavelength <= span[1] - FWHM)]
    theirs = sixs.run(**case._asdict(), gases=gases, span=span).band_means(wavelength, FWHM)

    # Off the nodes, as in a scene, so that the interpolation is part of the test.
    conditions = Conditions(case.aerosol, absorbing_gases=gases)
    bands = solve(conditions, case.angles, elevation=case.elevation + np.array([-350, 650])).resample(
        wavelength, FWHM
    )
    pixels = bands.locate(np.full(len(REFLECTANCES), case.aot550), case.vapour, case.elevation)
    sunlight = bands.solar_irradiance * np.cos(np.radians(case.angles.sun_zenith))
    radiance = theirs.over(REFLECTANCES) * sunlight / np.pi
    return wavelength, bands.reflectance(radiance.T, pixels).T - REFLECTANCES


def tolerance(*, gases: bool) -> np.ndarray:
    return 0.003 + 0.03 * REFLECTANCES if gases else 0.002 + 0.01 * REFLECTANCES
