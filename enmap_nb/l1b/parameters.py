"""Parameters of L1B."""

from pathlib import Path
from typing import Literal

from enmap_nb.settings import Section


class Parameters(Section):
    """Counts to radiance. The switches stand in the order of their steps."""

    calibration: Path | None = None
    """A file of calibration tables, or a folder from which the one valid at acquisition is taken.
    Without it, the nominal tables."""
    flags: bool = True
    """Flag defective, saturated and bloomed samples. Lost samples are always flagged."""
    nonlinearity: bool = True
    """Correct the non-linearity of the read-out."""
    offset: bool = True
    """Subtract the SWIR's electronic offset, which follows the temperature of the electronics."""
    dark: bool = True
    """Subtract the dark signal, interpolated between the dark frames before and after the datatake."""
    gain_matching: bool = True
    """Scale samples that were read at low gain to high gain."""
    odd_even: bool = True
    """Level the response of odd and even columns."""
    non_uniformity: bool = True
    """Divide by each pixel's relative response, which includes the VNIR's fringes."""
    spectral_stray_light: bool = True
    """Remove the light that strays between bands."""
    spatial_stray_light: bool = True
    """Remove the light that strays between columns."""
    spectral_referencing: bool = True
    """Take each pixel's wavelength and width from the tables. Otherwise, nominal bands without smile."""
    radiometric_referencing: bool = True
    """Take the radiometric coefficients from the tables. Otherwise, the nominal coefficients."""
    fill: bool = True
    """Fill defective pixels from the neighbouring columns and bands. They stay flagged."""
    water_mask: Path | None = None
    """A georeferenced raster that is 0 over land and any other value over water. Without it, the built-in
    map of coasts and lakes."""
    attitude_interpolation: Literal["spline", "chebyshev", "lagrange"] = "spline"
    """How the attitude, measured once a second, is brought to the time of each line."""
