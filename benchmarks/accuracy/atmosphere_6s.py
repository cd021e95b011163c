"""Radiative transfer against 6S

6SV 1.1 gives the radiance over Lambertian grounds of 0, 0.05, 0.15, 0.3 and 0.6, and our tables turn it back
into reflectance. The 40 cases span sun zenith 0-70°, view zenith 0-33°, every relative azimuth, aerosol
thickness 0.05-0.6, ground at 0-3 km, vapour 0.4-4 cm at sea level (and less above) and all four aerosols,
which 6S computes from the same microphysics with its own Mie code. Bands are 10 nm wide. With gases off they
lie every 20 nm from 420 to 2240 nm. With gases on they lie every 20 nm in the windows 420-680, 740-750, 780,
850-880, 1000-1080, 1230-1250, 1540-1700 and 2100-2240 nm.

With gases on, the bar is met by a thin margin; a case of humid air under a low sun fails. 6S lacks the
continuum of water vapour, the collision-induced bands of oxygen and NO2, so it is the brighter model. At
580-600, 1230-1250 and 2100-2120 nm, MODTRAN's table for Pasadena sides with us. At 2160-2240 nm we are
also darker than [MODTRAN](atmosphere.md). To show the cause, the figures are given again with those three
absorbers taken out of our tables. The product keeps them.
"""

from contextlib import nullcontext
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.stats import qmc

from benchmarks import Figure
from benchmarks.accuracy import _sixs
from enmap_nb.atmosphere import database
from enmap_nb.atmosphere.conditions import AEROSOLS, Angles, Conditions
from enmap_nb.atmosphere.solve import solve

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
            vapour * _sixs.vapour_above(elevation),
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
    theirs = _sixs.run(**case._asdict(), gases=gases, span=span).band_means(wavelength, FWHM)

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


def only_what_6s_has():
    """A context in which our tables hold no continua and no NO2."""
    load = database.load

    def emptied(name, *folder):
        table = load(name, *folder)
        return table | {
            key: 0 * values for key, values in table.items() if name == "continua" or key == "no2"
        }

    return mock.patch.object(database, "load", emptied)


def measure():
    for name, gases, context in (
        ("Gases off", False, nullcontext()),
        ("Gases on", True, nullcontext()),
        ("Gases on, without continua and NO2", True, only_what_6s_has()),
    ):
        with context:
            results = [errors(case, gases=gases) for case in cases()]
        wavelength, error = results[0][0], np.array([result[1] for result in results])
        within = 100 * (np.abs(error) <= tolerance(gases=gases))
        held = f"{name}: within {'0.003 + 3 %' if gases else '0.002 + 1 %'}"
        yield Figure(f"{held}, all samples", within.mean(), "model", "%", at_least=95)
        yield Figure(
            f"{held}, at 420 nm", within[..., 0].mean(), "model", "%", at_least=None if gases else 95
        )
        yield Figure(f"{held}, below 2000 nm", within[..., wavelength < 2000].mean(), "model", "%")
        yield Figure(f"{held}, beyond 2000 nm", within[..., wavelength > 2000].mean(), "model", "%")
        yield Figure(f"{name}: RMS error in reflectance", np.sqrt(np.mean(error**2)), "model")
        yield Figure(f"{name}: largest error in reflectance", np.abs(error).max(), "model")
