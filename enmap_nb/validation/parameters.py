"""The sections `field`, `trend` and `registration`, of the validation notebooks of those names."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from enmap_nb.settings import Section


class FieldParameters(Section):
    sites: Path | None = None
    """A table with a row for each measured target: its `file` of reflectance, where it lies, and the
    atmosphere. `docs/validation.md` lists the columns."""

    plots: Path | None = None
    """A vector file of polygons. A site that has the name of one is that polygon, and needs no place."""

    radcalnet: list[Path] = Field(default=[])
    """RadCalNet's daily `.input` and `.output` files."""

    unit: Literal["auto", "fraction", "percent"] = "auto"
    """Of the reflectance in the sites' files. `auto` tells it from headings and size, or stops to ask."""

    scale: float | None = Field(None, gt=0)
    """The reflectance of one count in those files, such as 0.0001. It outranks `unit`."""

    splice: Literal["none", "additive", "multiplicative"] = "none"
    """Remove the steps between a spectrometer's detectors, by shifting or by scaling the outer ones."""

    splice_at: list[float] = Field(default=[])
    """The last wavelength of each detector but the last [nm]. Default: from the file, or as for an ASD."""


class TrendParameters(Section):
    longitude: float | None = Field(None, ge=-180, le=180)
    """Of the centre of a stable site [degree]. Required."""

    latitude: float | None = Field(None, ge=-90, le=90)
    """Of the centre of that site [degree]. Required."""

    size: float = Field(900.0, gt=0, le=20_000)
    """Side of the square that is averaged [m]."""


class RegistrationParameters(Section):
    wavelengths: tuple[float, float] | None = None
    """The two bands to compare [nm], the reference first. By default VNIR and SWIR in their overlap."""
