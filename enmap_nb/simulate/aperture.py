"""The radiance that reaches each element of a spectrometer's detector."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from enmap_nb.atmosphere import solar, solve
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.table import AtmosphereTable, BandTable
from enmap_nb.atmosphere.terms import RadiativeTerms
from enmap_nb.geometry.pushbroom import Camera
from enmap_nb.instrument import optics
from enmap_nb.instrument.bands import detector_slices
from enmap_nb.instrument.facts import OPTICS_REFERENCE
from enmap_nb.model import BANDS_PER_BLOCK
from enmap_nb.simulate.ground import materials
from enmap_nb.simulate.ground.surface import through_bands
from enmap_nb.simulate.ground.world import World
from enmap_nb.water import surface as water_surface

_STRIP_PIXELS = 16_000  # with a few bands at a time, the arithmetic stays in the cache
_LANCZOS_LOBES = 4


@dataclass(frozen=True)
class Spectrometer:
    """Band centres and widths [nm], and the lines of sight that all bands share.

    smile : (band, column) added to the centres [nm]
    keystone : (band, column) by which an element looks towards higher columns [pixel]
    """

    wavelength: np.ndarray
    fwhm: np.ndarray
    camera: Camera
    columns: int
    smile: np.ndarray | None = None
    keystone: np.ndarray | None = None


def spectrometers(
    instrument: xr.Dataset,
    optics_temperature: float = OPTICS_REFERENCE,
    smile: bool = True,
    keystone: bool = True,
) -> dict[str, Spectrometer]:
    """The detectors of an instrument, which is given as calibration tables, at a temperature [°C]."""
    cameras = optics.cameras(instrument, optics_temperature)
    found = {}
    for name, bands in detector_slices(instrument).items():
        part, camera = instrument.isel(band=bands), cameras[name]
        middle = camera.band(part.sizes["band"] // 2)
        found[name] = Spectrometer(
            part["wavelength"].values,
            part["fwhm"].values,
            middle,
            part.sizes["column"],
            (part["pixel_wavelength"] - part["wavelength"]).values if smile else None,
            (camera.across - middle.across) / np.gradient(middle.across) if keystone else None,
        )
    return found


def apertures(world: World, detectors: dict[str, Spectrometer]) -> dict[str, "Aperture"]:
    """What each detector receives from a world, through one atmosphere."""
    air = _solve_air(world, next(iter(detectors.values())))
    return {name: Aperture(world, spectrometer, air) for name, spectrometer in detectors.items()}


def _solve_air(world: World, spectrometer: Spectrometer) -> AtmosphereTable | None:
    """The atmosphere's functions for the whole pass; None where the world has no air."""
    weather = world.weather
    if weather is None:
        return None
    lines = np.linspace(0, world.times.size - 1, 5)[:, None]
    angles = world.angles(
        world.sensor_model(spectrometer.camera), lines, np.linspace(0, spectrometer.columns - 1, 5)
    )
    lowest, highest = world.surface.elevation_range
    if weather.cloud_cover:
        highest = world.atmosphere.cloud_elevation
    conditions = Conditions(aerosol=weather.aerosol, ozone=weather.ozone, sun_distance=world.sun_distance)
    return solve.solve(
        conditions, angles, elevation=(lowest, highest), aot550=(0, world.atmosphere.thickest_aerosol(lowest))
    )


class Aperture:
    """Turns what a spectrometer sees of a world into radiance [mW m-2 sr-1 nm-1]."""

    def __init__(self, world: World, spectrometer: Spectrometer, air: AtmosphereTable | None) -> None:
        self.world, self.spectrometer = world, spectrometer
        self.model = world.sensor_model(spectrometer.camera)
        wavelength, fwhm, smile = spectrometer.wavelength, spectrometer.fwhm, spectrometer.smile
        self._air = None if air is None else air.resample(wavelength, fwhm, smile=smile)
        self._irradiance = solar.band_irradiance(wavelength, fwhm) / np.float32(world.sun_distance**2)
        self._cloud = through_bands(materials.cloud(), wavelength, fwhm)
        # Surfaces are smooth, so their spectra follow a shift of the bands to first order.
        shift = np.zeros(1) if smile is None else smile
        self._shift = (shift - shift.mean(axis=-1, keepdims=True)).astype(np.float32)
        below, self._spectra, above = (
            through_bands(world.surface.spectra, wavelength + shift.mean(axis=-1) + offset, fwhm)
            for offset in (-0.5, 0, 0.5)
        )
        self._slopes = above - below
        self._surroundings = self._spectra.copy()
        self._glint: np.ndarray | None = None
        if self._air is not None and "water" in world.surface.names:
            self._add_water_surface(self._air, world.surface.names.index("water"))

    def _add_water_surface(self, air: BandTable, water: int) -> None:
        """Let the lake mirror the sky, and the sun, as an addition to its Lambertian reflectance."""
        weather, level = self.world.atmosphere.weather, self.world.surface.elevation_range[0]
        functions = air.at(weather.aot550, weather.water_vapour, level)
        mirrored = water_surface.reflection(
            functions,
            air.wavelength,
            air.conditions,
            air.directions.anchors()[0],
            aot550=weather.aot550,
            elevation=level,
            wind_speed=weather.wind_speed,
        )
        seen_directly = mirrored.sky + mirrored.enclosed
        rest = functions.transmittance * mirrored.sky - functions.direct_transmittance * seen_directly
        self._spectra[:, water] += seen_directly
        self._surroundings[:, water] += rest / functions.diffuse_transmittance.clip(1e-6)
        self._glint = mirrored.glint.astype(np.float32)

    def view(self, lines: range) -> xr.Dataset:
        return self.world.view(self.model, lines, self.spectrometer.columns)

    def radiance(self, view: xr.Dataset, bands: Sequence[int]) -> np.ndarray:
        """(band, line, column) for the lines of a `view` and the bands at the given positions."""
        lines, columns = view["elevation"].shape
        height = 1 + _STRIP_PIXELS // columns
        strips = [self._prepare(view, slice(first, first + height)) for first in range(0, lines, height)]
        radiance = np.empty((len(bands), lines, columns), np.float32)
        for first in range(0, len(bands), BANDS_PER_BLOCK):
            chosen = np.asarray(bands[first : first + BANDS_PER_BLOCK])
            air = None if self._air is None else self._air[chosen]
            seen = np.concatenate([self._strip_radiance(strip, chosen, air) for strip in strips], axis=1)
            if self.spectrometer.keystone is not None:
                seen = shift_columns(seen, self.spectrometer.keystone[chosen])
            radiance[first : first + BANDS_PER_BLOCK] = seen
        return radiance

    def _prepare(self, view: xr.Dataset, lines: slice) -> dict[str, Any]:
        """Some lines of a view as plain arrays, with what all bands need of them."""
        strip: dict[str, Any] = {
            str(name): layer.values[..., lines, :] for name, layer in view.variables.items()
        }
        strip["cos_sun"] = np.cos(np.radians(strip["sun_zenith"]))
        unshaded = strip["sunlit"] * (1 - strip["shadow_opacity"])
        strip["beam"] = strip["cos_incidence"].clip(0) / strip["cos_sun"] * unshaded
        if self._air is not None:
            angles = Angles(*(strip[name] for name in Angles._fields))
            column = np.arange(self.spectrometer.columns)[None]
            sky, cloudy = self.world.atmosphere, np.nonzero(strip["cloud_opacity"])
            strip["cloudy"] = cloudy
            strip["ground"] = self._air.locate(
                strip["aot550"], strip["water_vapour"], strip["elevation"], angles, column
            )
            strip["deck"] = self._air.locate(*sky.above_clouds(), sky.cloud_elevation, angles, column)[cloudy]
            if self._glint is not None:
                water = self.world.surface.names.index("water")
                glint = water_surface.sun_glint(angles, sky.weather.wind_speed)
                strip["glint"] = glint * strip["fractions"][water], glint * strip["background"][water]
        return strip

    def _strip_radiance(self, strip: dict[str, Any], bands: np.ndarray, air: BandTable | None) -> np.ndarray:
        reflectance = _mix(self._spectra[bands], strip["fractions"])
        if self.spectrometer.smile is not None:
            reflectance += self._shift[bands, None] * _mix(self._slopes[bands], strip["fractions"])
        sunlight = self._irradiance[bands, None, None] * strip["cos_sun"]
        if air is None:
            return reflectance * sunlight * strip["beam"] / np.pi
        background = _mix(self._surroundings[bands], strip["background"])
        if self._glint is not None:
            reflectance += self._glint[bands, None, None] * strip["glint"][0]
            background += self._glint[bands, None, None] * strip["glint"][1]
        functions = air.evaluate(strip["ground"])
        seen = rugged_radiance(functions, reflectance, background, sunlight, strip["beam"], strip["sky_view"])
        if (cloudy := strip["cloudy"])[0].size:
            cloud = air.radiance(self._cloud[bands, None] * strip["cloud_brightness"][cloudy], strip["deck"])
            seen[:, *cloudy] += strip["cloud_opacity"][cloudy] * (cloud - seen[:, *cloudy])
        return seen


def _mix(spectra: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    return (spectra @ fractions.reshape(len(fractions), -1)).reshape(-1, *fractions.shape[1:])


def rugged_radiance(
    air: RadiativeTerms,
    reflectance: np.ndarray,
    background: np.ndarray,
    sunlight: np.ndarray,
    beam: np.ndarray,
    sky_view: np.ndarray,
) -> np.ndarray:
    """Radiance above a Lambertian slope amid level ground of reflectance `background`.

    sunlight : flux on a horizontal plane above the air
    beam : direct flux on the slope, relative to that on open, level ground
    The circumsolar part of the sky follows the beam (Hay 1979), and terrain shines where it hides the sky.

    Fluxes are in mW m-2 nm-1 and the radiance in mW m-2 sr-1 nm-1; all else has no unit.

    Hay (1979), Solar Energy 23(4), doi:10.1016/0038-092X(79)90123-3.
    """
    level_flux = air.direct_flux + air.diffuse_flux
    from_sun = air.direct_flux * (1 + air.diffuse_flux / sunlight)
    trapping = 1 / (1 - air.spherical_albedo * background)
    level_flux *= trapping
    flux = from_sun * beam + (level_flux - from_sun) * sky_view + level_flux * background * (1 - sky_view)
    reflected = (
        air.direct_transmittance * reflectance * flux + air.diffuse_transmittance * background * level_flux
    )
    return air.path_radiance + reflected * np.float32(1 / np.pi)


def shift_columns(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The values of `image` (band, line, column) at each column plus `shift` (band, column), by Lanczos."""
    reach = _LANCZOS_LOBES - 1 + int(np.rint(np.abs(shift).max()))
    distance = np.arange(-reach, reach + 1)[:, None, None] - shift
    weights = np.sinc(distance) * np.sinc(distance / _LANCZOS_LOBES) * (np.abs(distance) < _LANCZOS_LOBES)
    weights = (weights / weights.sum(axis=0)).astype(np.float32)
    padded = np.pad(image, ((0, 0), (0, 0), (reach, reach)), mode="edge")
    shifted = np.zeros_like(image)
    for tap, weight in enumerate(weights):
        shifted += weight[:, None] * padded[..., tap : tap + image.shape[-1]]
    return shifted
