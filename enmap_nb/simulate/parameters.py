"""The `simulate` section: the place, the pass and the weather of a simulated datatake."""

from datetime import date
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from enmap_nb.settings import Section

# Early autumn: the leaves are still green, and the sun is low enough to model the relief.
DAY = date(2024, 9, 18)


class Parameters(Section):
    lines: int = Field(512, ge=16, le=40_000)
    """Length of the datatake. A line is 30 m; `l0.tile_lines` says how many make a tile."""

    columns: int = Field(1000, ge=16, le=1000)
    """Width of the swath. Fewer than 1000 are the central columns of the instrument."""

    reflectance: Path | None = None
    """A map-projected reflectance cube to fly over, such as an L2A product or an ENVI file. Without one, the
    ground is the demo's landscape."""

    dem: list[Path] = Field(default=[])
    """The elevation under `reflectance`. Without any, the ground is level."""

    longitude: float | None = Field(None, ge=-180, le=180)
    """Of the datatake's centre [degree]. By default the centre of `reflectance`, or Jacksboro, Tennessee.
    The demo's landscape moves to any place."""

    latitude: float | None = Field(None, ge=-80, le=80)
    """Of the datatake's centre [degree]."""

    day: date = Field(DAY, ge=date(2022, 4, 1), le=date(2099, 12, 31))
    """The date of the pass. Its time follows from the orbit."""

    tilt: float = Field(8.0, ge=-30, le=30)
    """Across-track pointing [degree], positive to the west."""

    jitter: float = Field(0.2, ge=0, le=60)
    """RMS vibration of the attitude [″]. A pixel is 9.5″."""

    pointing_error: float = Field(80.0, ge=0, le=2000)
    """How far the measured attitude misplaces the image [m]. The mission expects less than 100."""

    aot550: float = Field(0.15, ge=0, le=1.5)
    """Aerosol optical thickness at 550 nm above the mean ground."""

    aerosol: Literal["rural", "urban", "maritime", "desert"] = "rural"
    """The kind of aerosol."""

    water_vapour: float = Field(1.8, ge=0.1, le=5)
    """Column above the mean ground [cm]."""

    cloud_cover: float = Field(0.02, ge=0, le=1)
    """Fraction of a large area that lies under cloud."""

    ideal: bool = False
    """No noise in counts or navigation, and an instrument that matches its calibration tables exactly."""

    seed: int = Field(0, ge=0, lt=10**9)
    """Chooses the fields, the clouds, the noise and the instrument's departures from its tables."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.longitude is None) != (self.latitude is None):
            raise ValueError("give both simulate.longitude and simulate.latitude, or neither")
        if self.dem and self.reflectance is None:
            raise ValueError(
                "simulate.dem needs simulate.reflectance; the demo's landscape has its own relief"
            )
        return self
