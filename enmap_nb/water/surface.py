"""Reflection of the sun and of the sky by a wind-roughened water surface."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.atmosphere import optics
from enmap_nb.atmosphere.conditions import STANDARD_PRESSURE, Angles, Conditions
from enmap_nb.atmosphere.ordinates import Geometry
from enmap_nb.atmosphere.terms import RadiativeTerms

GLINT_WAVELENGTH = 860.0  # nm, at which glint is stated
_AUREOLE = 12.0  # degree; light that is scattered by less counts as the direct beam

# Pure water after Hale and Querry (1973); sea salt adds 0.006.
_INDEX_AT = (350, 400, 500, 600, 800, 1000, 1200, 1400, 1600, 1800, 2000, 2200, 2400, 2600)
_INDEX = (1.343, 1.339, 1.335, 1.332, 1.329, 1.327, 1.324, 1.321, 1.317, 1.312, 1.306, 1.296, 1.279, 1.242)


class Reflection(NamedTuple):
    """What the surface adds, in each band, to a reflectance that was retrieved as if it were Lambertian."""

    sky: np.ndarray  # all paths on which the air scatters, over open water
    glint: np.ndarray  # for a unit of `sun_glint`
    enclosed: np.ndarray  # what `sky` changes by when land surrounds the pixel, and adjacency is corrected


def refractive_index(wavelength: ArrayLike) -> np.ndarray:
    """Of sea water at `wavelength` [nm]."""
    return np.interp(np.asarray(wavelength, dtype=float), _INDEX_AT, _INDEX) + 0.006


def fresnel(cos_incidence: np.ndarray, index: np.ndarray | float) -> np.ndarray:
    """Reflectance of a flat surface for unpolarised light."""
    cos_refracted = np.sqrt(1 - (1 - cos_incidence**2) / index**2)
    across = (cos_incidence - index * cos_refracted) / (cos_incidence + index * cos_refracted)
    along = (index * cos_incidence - cos_refracted) / (index * cos_incidence + cos_refracted)
    return (across**2 + along**2) / 2


def slope_variance(wind_speed: float) -> float:
    """Mean square slope of the waves at `wind_speed` [m s-1], in any direction (Cox and Munk 1954)."""
    return 0.003 + 0.00512 * wind_speed


def sun_glint(angles: Angles, wind_speed: float) -> np.ndarray:
    """Reflectance [1] of the sun's mirror images at `GLINT_WAVELENGTH`, for `wind_speed` [m s-1].

    The waves' slopes are Gaussian and alike in all directions, and none shades another (Cox and Munk 1954,
    doi:10.1364/JOSA.44.000838). The angles are degrees.
    """
    sun, sun_azimuth, view, view_azimuth = (np.radians(np.asarray(angle, np.float32)) for angle in angles)
    cos_sun, cos_view = np.cos(sun), np.cos(view)
    between = cos_sun * cos_view + np.sin(sun) * np.sin(view) * np.cos(view_azimuth - sun_azimuth)
    cos_incidence = np.sqrt(np.clip((1 + between) / 2, 0, 1))
    cos_tilt = (cos_sun + cos_view) / (2 * cos_incidence)
    variance = slope_variance(wind_speed)
    density = np.exp(np.maximum((1 - cos_tilt**-2) / variance, -30)) / variance
    mirror = fresnel(cos_incidence, float(refractive_index(GLINT_WAVELENGTH)))
    return mirror * density / (4 * cos_sun * cos_view * cos_tilt**4)


def reflection(
    functions: RadiativeTerms,
    wavelength: np.ndarray,
    conditions: Conditions,
    geometry: Geometry,
    *,
    aot550: float,
    elevation: float,
    wind_speed: float,
) -> Reflection:
    """The surface under the atmosphere whose `functions` are given at `wavelength` [nm].

    Light comes down directly or diffusely, and goes up directly or diffusely. The functions give the share of
    each of these four paths. Each has its own reflectance: the surface's, averaged over the directions of
    that light.
    """
    ground, sensor = optics.end_pressures(conditions, elevation)
    air, aerosol = optics.molecules(), optics.aerosol(conditions)
    depths = np.array([air.extinction * ground / STANDARD_PRESSURE, aot550 * aerosol.extinction])
    below_sensor = np.array([[1 - sensor / ground], [1 - (sensor / ground) ** optics.AEROSOL_POWER]])
    sun = _Sky(_direction(geometry.sun_zenith, 0.0), depths, (air, aerosol))
    view = _Sky(
        _direction(geometry.view_zenith, geometry.relative_azimuth), depths * below_sensor, (air, aerosol)
    )
    index = refractive_index(air.wavelength)[:, None]

    # With diffuse light on both legs, the waves hardly matter.
    directions, weights = _hemisphere()
    mirrored = directions * [-1, -1, 1]
    both = (sun.radiance(directions) * view.radiance(mirrored) * fresnel(directions[:, 2], index)) @ weights
    sky_seen, sun_scattered, both, sun_aureole, view_aureole = optics.between_wavelengths(
        np.array(
            [
                sun.mirrored_towards(view.beam, index, wind_speed),
                view.mirrored_towards(sun.beam, index, wind_speed),
                both,
                1 + sun.aureole,
                1 + view.aureole,
            ]
        ),
        wavelength,
    )
    down = np.minimum(functions.direct_flux / functions.flux * sun_aureole, 1)
    up = np.minimum(functions.direct_transmittance / functions.transmittance * view_aureole, 1)
    seen_directly, seen_diffusely = (1 - down) * sky_seen, down * sun_scattered + (1 - down) * both
    sky = up * seen_directly + (1 - up) * seen_diffusely

    cos_incidence = np.sqrt((1 + sun.beam @ view.beam) / 2)
    colour = fresnel(cos_incidence, refractive_index(wavelength))
    colour /= fresnel(cos_incidence, refractive_index(GLINT_WAVELENGTH))
    return Reflection(sky, down * up * colour, seen_directly - sky)


def _direction(zenith: float, azimuth: float) -> np.ndarray:
    zenith, azimuth = np.radians([zenith, azimuth])
    return np.array([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)])


def _hemisphere() -> tuple[np.ndarray, np.ndarray]:
    """Directions (n, 3), and their weights in a mean over the flux through a level surface."""
    zenith, azimuth = np.meshgrid(np.radians(np.arange(1.5, 90, 3)), np.radians(np.arange(3, 360, 6)))
    directions = np.stack(
        [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1
    )
    weights = np.sin(2 * zenith).ravel()
    return directions.reshape(-1, 3), weights / weights.sum()


class _Sky:
    """How a beam's diffuse light is spread over the sky, at the scatterers' wavelengths.

    Light that was scattered once follows the phase functions, and the rest is uniform. By reciprocity, the
    same holds for the light that leaves the ground and is scattered into the sensor's beam.
    """

    def __init__(
        self, beam: np.ndarray, depths: np.ndarray, scatterers: tuple[optics.Scatterer, ...]
    ) -> None:
        self.beam, self.angle = beam, scatterers[0].angle
        scattering = sum(
            (depth * own.albedo)[:, None] * own.phase_table for depth, own in zip(depths, scatterers)
        )
        self.source = np.minimum(
            scattering, np.asarray(scattering)[:, [np.searchsorted(self.angle, _AUREOLE)]]
        )
        peak = np.trapezoid(scattering - self.source, -np.cos(np.radians(self.angle))) / 2
        self.aureole = np.expm1(peak / beam[2])  # relative to the direct beam
        self.depth = (depths.sum(axis=0) - peak)[:, None]

        directions, weights = _hemisphere()
        once = self._once(directions) @ weights
        # Of the light scattered once, this share is scattered again, and half of that comes down.
        self.uniform = once * np.expm1(1.2 * self.depth[:, 0])
        self.mean = once + self.uniform

    def radiance(self, directions: np.ndarray) -> np.ndarray:
        """Radiance (wavelength, direction) relative to that of a uniform sky with the same flux."""
        return (self._once(directions) + self.uniform[:, None]) / self.mean[:, None]

    def mirrored_towards(self, target: np.ndarray, index: np.ndarray, wind_speed: float) -> np.ndarray:
        """The surface's reflectance (wavelength) for this sky, summed over the facets that `target` sees."""
        nodes, weights = np.polynomial.hermite.hermgauss(16)
        east, north = (
            grid.ravel() * np.sqrt(slope_variance(wind_speed)) for grid in np.meshgrid(nodes, nodes)
        )
        tilted = np.stack([-east, -north, np.ones_like(east)], axis=-1)
        normal = tilted / np.linalg.norm(tilted, axis=-1, keepdims=True)
        seen = np.outer(weights, weights).ravel() * np.maximum(tilted @ target, 0)
        cos_incidence = np.maximum(normal @ target, 0)
        source = 2 * cos_incidence[:, None] * normal - target
        return (
            (self.radiance(source) * fresnel(cos_incidence, index) * (source[:, 2] > 0)) @ seen / seen.sum()
        )

    def _once(self, directions: np.ndarray) -> np.ndarray:
        angle = np.degrees(np.arccos(np.clip(directions @ self.beam, -1, 1)))
        source = np.array([np.interp(angle, self.angle, row) for row in self.source])
        cosine = np.maximum(directions[:, 2], 0.01)
        excess = self.depth * (1 / cosine - 1 / self.beam[2]) + 1e-12
        return source / cosine * -np.expm1(-excess) / excess
