"""The shapes that a land correction leaves in a spectrum over water: the surface, and the wrong aerosol."""

from dataclasses import dataclass, replace

import numpy as np

from enmap_nb.atmosphere import database, gases, responses
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.ordinates import Geometry
from enmap_nb.atmosphere.solve import solve
from enmap_nb.atmosphere.table import BandTable
from enmap_nb.atmosphere.terms import RadiativeTerms
from enmap_nb.water import surface

# Aerosols that may stand in for part of the assumed one.
OTHER_AEROSOLS = ("maritime", "urban")

# Rows of the fitted shapes. The other aerosols follow the thickness.
GLINT, SHORE, THICKNESS = range(3)
TILT, CURVE, INFRARED, OZONE, NO2, SKY, FITTED = range(3 + len(OTHER_AEROSOLS), 10 + len(OTHER_AEROSOLS))

_PIVOT = 865.0  # nm, about which the aerosol's spectrum is tilted and bent
_COLUMNS = {"ozone": gases.DOBSON_UNIT, "no2": 1e15}  # molecules cm-2 in an amount of 1
_STEP = 0.05  # of aerosol thickness
_WATER = 0.02  # the reflectance at which the gains are taken


@dataclass(frozen=True)
class Residuals:
    """Shapes (shape, band) about one state of the atmosphere, as `model.Shapes` takes them.

    The `FITTED` shapes come first. The rest have known amounts, and carry the reflected sky from `state` to a
    pixel: its change with aerosol thickness, with elevation [km], with land around, and towards each anchor
    of the table.
    """

    state: tuple[float, float, float]
    offset: np.ndarray
    gain: np.ndarray


def around(
    bands: BandTable, state: tuple[float, float, float], wind_speed: float, land: np.ndarray
) -> Residuals:
    """The shapes at an aerosol thickness, vapour [cm] and elevation [m], beside `land` of a reflectance.

    An amount of 1 is: a glint of 1; all of the land's uncorrected light; an aerosol thickness of 1 more; a
    thickness of 1 exchanged for another kind; the aerosol's light times ln(λ / 865 nm); times its square,
    everywhere and past 865 nm alone; 1 DU more of ozone; 1e15 molecules cm-2 more of NO2; and the whole
    reflected sky.
    """
    aot550, vapour, elevation = state
    anchors = bands.directions.anchors()

    def reflection(geometry: Geometry = anchors[0], thickness: float = aot550) -> surface.Reflection:
        functions = bands.at(thickness, vapour, elevation, _angles(geometry))
        return _reflection(functions, bands, bands.conditions, geometry, thickness, elevation, wind_speed)

    assumed, here = bands.at(*state), reflection()

    def left_by(functions: RadiativeTerms, sky: np.ndarray) -> np.ndarray:
        """Offset and gain when the truth is `functions` and `sky`."""
        dark, bright = (assumed.reflectance(functions.radiance(sky + water)) for water in (0, _WATER))
        return np.array([dark - here.sky, (bright - dark) / _WATER - 1])

    step = _STEP if aot550 + _STEP <= bands.aot550[-1] else -_STEP
    thicker = reflection(thickness=aot550 + step).sky
    aerosols = [left_by(bands.at(aot550 + step, vapour, elevation), thicker) / step]
    # An exchange is worked out where there is enough aerosol for it to show.
    amount = max(aot550, _STEP)
    own = left_by(bands.at(amount, vapour, elevation), reflection(thickness=amount).sky)
    for model in OTHER_AEROSOLS:
        conditions = replace(bands.conditions, aerosol=model, angstrom=None)
        table = solve(conditions, _angles(anchors[0]), elevation=elevation, aot550=amount)
        other = table.at(amount, vapour, elevation).resample(bands.wavelength, bands.fwhm)
        sky = _reflection(other, bands, conditions, anchors[0], amount, elevation, wind_speed).sky
        aerosols.append((left_by(other, sky) - own) / amount)

    path = path_reflectance(assumed)
    distance = np.log(bands.wavelength / _PIVOT)
    tilt = (path - path_reflectance(bands.at(0.0, vapour, elevation))) * distance
    dimming = _dimming(bands)

    by_elevation = -reflection(thickness=0.0).sky / 8.4  # the air's share falls with its scale height [km]
    from_around = assumed.diffuse_transmittance / assumed.transmittance
    shore = (land - here.sky) * from_around  # the land's light takes the place of the water's
    known = [(thicker - here.sky) / step, by_elevation, here.enclosed]
    known += [reflection(geometry).sky - here.sky for geometry in anchors[1:]]
    air = [tilt, tilt * distance, tilt * np.maximum(distance, 0), *(dimming * (path + here.sky))]
    offset = np.array([here.glint, shore, *(shape[0] for shape in aerosols), *air, here.sky, *known])
    gain = np.zeros_like(offset)
    gain[SHORE] = -from_around
    gain[THICKNESS:TILT] = [shape[1] for shape in aerosols]
    gain[[OZONE, NO2]] = dimming
    return Residuals(state, np.nan_to_num(offset).astype("f4"), np.nan_to_num(gain).astype("f4"))


def path_reflectance(functions: RadiativeTerms) -> np.ndarray:
    """The air's own light as a reflectance at the ground."""
    return np.pi * functions.path_radiance / (functions.flux * functions.transmittance)


def _dimming(bands: BandTable) -> np.ndarray:
    """Relative change (gas, band) of all light with more ozone and NO2, which lie above any aircraft."""
    geometry = bands.directions.anchors()[0]
    air_mass = 1 / geometry.cos_sun + (bands.conditions.sensor_altitude is None) / geometry.cos_view
    depths = np.array([database.load("gases")[gas] * column for gas, column in _COLUMNS.items()])
    return -air_mass * responses.average(depths, responses.gaussian(bands.wavelength, bands.fwhm))


def _angles(geometry: Geometry) -> Angles:
    return Angles(geometry.sun_zenith, 0.0, geometry.view_zenith, geometry.relative_azimuth)


def _reflection(
    functions: RadiativeTerms,
    bands: BandTable,
    conditions: Conditions,
    geometry: Geometry,
    aot550: float,
    elevation: float,
    wind_speed: float,
) -> surface.Reflection:
    return surface.reflection(
        functions,
        bands.wavelength,
        conditions,
        geometry,
        aot550=aot550,
        elevation=elevation,
        wind_speed=wind_speed,
    )
