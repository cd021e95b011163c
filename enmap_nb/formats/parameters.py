"""The parameter sections `envi` and `output`."""

from datetime import datetime
from pathlib import Path
from typing import Literal

from pydantic import Field

from enmap_nb.settings import Section

RadianceUnit = Literal["uW/cm2/sr/nm", "mW/m2/sr/nm", "W/m2/sr/um", "W/m2/sr/nm"]


class EnviParameters(Section):
    """What the header of an ENVI radiance cube does not say. A value given here overrides the files."""

    sensor: str | None = Field(None, max_length=60)
    """The instrument, such as AVIRIS-NG, PRISM or HySpex. Default: from `sensor type` or the file's name."""

    radiance_unit: RadianceUnit | None = None
    """Unit of the cube. Default: the header's, else uW/cm2/sr/nm, as AVIRIS and PRISM deliver it."""

    bands: Path | None = None
    """Text table of band centres and, optionally, widths (nm or µm), one row a band."""

    time: datetime | None = None
    """Time of acquisition, UTC. Default: from the header or the file's name."""

    latitude: float | None = Field(None, ge=-90, le=90)
    """Degrees north. Default: from the loc file or the map."""

    longitude: float | None = Field(None, ge=-180, le=180)
    """Degrees east. Default: from the loc file or the map."""

    ground_elevation: float | None = Field(None, ge=-450, le=9000)
    """Metres above sea level. Default: from the loc file, else sea level."""

    sensor_altitude: float | None = Field(None, ge=-450)
    """Metres above sea level. Default: from the path length in the obs file, else above the atmosphere."""

    sun_zenith: float | None = Field(None, ge=0, lt=90)
    """Degrees. Default: from the obs file or the header, else from time and place."""

    sun_azimuth: float | None = Field(None, ge=0, le=360)
    """Degrees clockwise from north. Default: as for the zenith."""

    view_zenith: float | None = Field(None, ge=0, lt=90)
    """Degrees. Default: from the obs file, else nadir."""

    view_azimuth: float | None = Field(None, ge=0, le=360)
    """Degrees clockwise from north, from the ground to the sensor. Default: from the obs file."""


class OutputParameters(Section):
    """How products are stored."""

    format: Literal["geotiff", "cog", "bsq", "bil", "bip", "jpeg2000", "netcdf", "zarr"] = "geotiff"
    """Container of L1B, L1C and L2A: DLR's layout with a GeoTIFF, cloud-optimised GeoTIFF, ENVI or lossless
    JPEG 2000 cube, or one CF netCDF file or Zarr store. All hold the same values; geotiff is the fastest."""
