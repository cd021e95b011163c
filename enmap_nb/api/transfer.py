"""The radiative transfer, for one state of the atmosphere and one geometry."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from enmap_nb.api.bands import described
from enmap_nb.atmosphere import profile
from enmap_nb.atmosphere.conditions import STANDARD_PRESSURE, Angles, Conditions
from enmap_nb.atmosphere.solve import ELEVATIONS, MAX_AOT550, solve
from enmap_nb.atmosphere.terms import RadiativeTerms
from enmap_nb.l2a.atmosphere import TOP_OF_ATMOSPHERE
from enmap_nb.scene.stage import checked
from enmap_nb.sensors import Sensor
from enmap_nb.settings import Section


class _State(Section):
    sun_zenith: float = Field(ge=0, le=85)
    sun_azimuth: float
    view_zenith: float = Field(ge=0, le=85)
    view_azimuth: float
    aot550: float = Field(ge=0, le=MAX_AOT550)
    aerosol: Literal["rural", "urban", "maritime", "desert"]
    angstrom: float | None = Field(ge=-0.5, le=3)
    water_vapour: float = Field(ge=0, le=7)
    ozone: float = Field(ge=0, le=600)
    elevation: float = Field(ge=ELEVATIONS[0], le=ELEVATIONS[1])
    pressure: float | None = Field(ge=100, le=1150)
    sensor_altitude: float | None
    sun_distance: float = Field(ge=0.97, le=1.03)


def radiative_transfer(
    wavelength: ArrayLike | None = None,
    fwhm: ArrayLike | None = None,
    *,
    sensor: str | Sensor | None = None,
    sun_zenith: float,
    aot550: float,
    water_vapour: float,
    sun_azimuth: float = 0,
    view_zenith: float = 0,
    view_azimuth: float = 0,
    aerosol: str = "rural",
    angstrom: float | None = None,
    ozone: float = 330,
    elevation: float = 0,
    pressure: float | None = None,
    sensor_altitude: float | None = None,
    sun_distance: float = 1,
) -> RadiativeTerms:
    """Path radiance, fluxes, transmittances and spherical albedo in each band, in the order of `wavelength`.

    The result's `radiance(reflectance)` and `reflectance(radiance)` go up and down through that atmosphere,
    in mW m-2 sr-1 nm-1. Bands that the gases' line list does not cover are NaN. The air is plane-parallel and
    the ground Lambertian; `docs/atmosphere.md` gives the method and its accuracy.

    wavelength, fwhm, sensor and the angles [degree] : as for `make_tile`
    aot550 : aerosol optical thickness above the ground at 550 nm
    aerosol : rural, urban, maritime or desert; `angstrom` replaces its spectral slope
    water_vapour : column above the ground [cm]        ozone : [DU]
    elevation, sensor_altitude : [m above sea level]; without an altitude, above the atmosphere
    pressure : on the ground [hPa]; by default the standard one        sun_distance : [au]
    """
    arguments = locals()
    state = checked(_State, {name: arguments[name] for name in _State.model_fields}, "radiative_transfer")
    bands = described(wavelength, fwhm, sensor)
    in_orbit = state.sensor_altitude is None or state.sensor_altitude >= TOP_OF_ATMOSPHERE
    conditions = Conditions(
        state.aerosol,
        state.angstrom,
        state.ozone,
        STANDARD_PRESSURE
        if state.pressure is None
        else profile.sea_level_pressure(state.pressure, state.elevation),
        None if in_orbit else state.sensor_altitude,
        state.sun_distance,
    )
    angles = Angles(state.sun_zenith, state.sun_azimuth, state.view_zenith, state.view_azimuth)
    table = solve(conditions, angles, elevation=state.elevation, aot550=state.aot550)
    measured = bands.sensor.responses_at(bands.wavelength)
    in_bands = (
        table.resample_responses(*measured) if measured else table.resample(bands.wavelength, bands.fwhm)
    )
    terms = in_bands.at(state.aot550, state.water_vapour, state.elevation)
    return RadiativeTerms(*(np.where(in_bands.modelled, values, np.nan) for values in terms))
