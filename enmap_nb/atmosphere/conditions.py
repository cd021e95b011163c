"""What an atmosphere table is solved for."""

from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from enmap_nb.errors import ParameterError

AEROSOLS = ("rural", "urban", "maritime", "desert")
STANDARD_PRESSURE = 1013.25  # hPa


class Angles(NamedTuple):
    """Directions from the ground to the sun and to the sensor [degree]: numbers or arrays that broadcast."""

    sun_zenith: ArrayLike
    sun_azimuth: ArrayLike = 0.0
    view_zenith: ArrayLike = 0.0
    view_azimuth: ArrayLike = 0.0


@dataclass(frozen=True)
class Conditions:
    """The part of the atmosphere that is the same for every pixel of a scene.

    aerosol : one of `AEROSOLS`
    angstrom : replaces the spectral slope of that aerosol's extinction; None keeps its own
    ozone : column above the ground [DU]
    sea_level_pressure : [hPa]; see `profile.sea_level_pressure`
    sensor_altitude : [m above sea level]; None is above the atmosphere
    sun_distance : [au]
    absorbing_gases : false leaves scattering alone, for comparisons with other models
    """

    aerosol: str = "rural"
    angstrom: float | None = None
    ozone: float = 330.0
    sea_level_pressure: float = STANDARD_PRESSURE
    sensor_altitude: float | None = None
    sun_distance: float = 1.0
    absorbing_gases: bool = True

    def __post_init__(self) -> None:
        if self.aerosol not in AEROSOLS:
            raise ParameterError(
                f"There is no aerosol '{self.aerosol}'. Choose one of {', '.join(AEROSOLS)}."
            )
