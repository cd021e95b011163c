"""Parameters of the atmospheric correction."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, field_validator

from enmap_nb.settings import Section

Auto = Literal["auto"]
Number = float | Auto


class Parameters(Section):
    mode: Literal["land", "water", "combined"] = "land"
    """`land` for all pixels, `water` for π·Rrs and constituents over water alone, or `combined`."""
    wind_speed: float = Field(5.0, ge=0, le=25)
    """Wind over water in m/s. It sets the expected sun glint and its mask; the glint itself is measured."""
    radiance_gains: Path | None = None
    """A text file of factors for the radiance: one a band, or rows of wavelength and factor."""
    aot550: Annotated[float, Field(ge=0, le=2)] | Auto = "auto"
    """Aerosol optical thickness at 550 nm above the ground, or `auto` for a map from dark vegetation."""
    aerosol: Literal["auto", "rural", "urban", "maritime", "desert"] = "auto"
    """Aerosol type. `auto` is rural, unless dark vegetation fits another clearly better."""
    angstrom: Annotated[float, Field(ge=-0.5, le=3)] | Auto = "auto"
    """Ångström exponent of the aerosol, or `auto` for that of its type."""
    water_vapour: Annotated[float, Field(ge=0.02, le=7)] | Auto = "auto"
    """Water vapour column above the ground in cm, or `auto` to retrieve it for each pixel."""
    ozone: Annotated[float, Field(ge=100, le=600)] | Auto = "auto"
    """Ozone column in Dobson units, or `auto` for a climatology by place and season."""
    pressure: Annotated[float, Field(ge=400, le=1150)] | Auto = "auto"
    """Pressure in hPa on the ground at the datatake's mean elevation; `auto` is the standard one."""
    terrain: bool = True
    """Correct for slopes, cast shadows and the light of other slopes, from a DEM or an `obs` file."""
    adjacency: bool = True
    """Remove the light that the air scatters into a pixel from its surroundings."""
    cirrus: bool = True
    """Remove cirrus that shows at 1380 nm."""
    haze: bool = False
    """Find patches of haze over vegetation, and correct them as extra aerosol."""
    smile: bool = True
    """Correct each detector column at its own wavelengths, as far as the gases' bands show them."""
    spectral_shift: Annotated[float, Field(ge=-5, le=5)] | Auto = 0.0
    """Added to the labelled wavelengths, in nm (EnMAP: the VNIR's); `auto` is what the gases show."""
    overlap: Literal["both", "vnir", "swir", "blend"] = "both"
    """The bands to keep where the two detectors overlap: those of `both`, of one, or a `blend`."""
    level_step: bool = False
    """Scale the VNIR's last bands to the SWIR, if the step between them is clear and under 20 %."""
    uncertainty: bool = True
    """Write the uncertainty of every pixel and band, which doubles the product's size."""
    calibration_uncertainty: float = Field(0.025, ge=0, le=0.5)
    """Relative error of the radiance, one sigma."""
    each_tile_alone: bool = False
    """Estimate from each tile by itself instead of over adjacent tiles, which may leave seams."""

    @field_validator("overlap", mode="before")
    @classmethod
    def _in_any_case(cls, value: object) -> object:
        return value.lower() if isinstance(value, str) else value
