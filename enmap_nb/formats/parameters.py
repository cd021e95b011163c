"""The parameter sections `envi` and `output`."""

from datetime import datetime
from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from enmap_nb.formats import times, units
from enmap_nb.settings import Section


class EnviParameters(Section):
    """What the header of an ENVI cube does not say. A value given here overrides the files."""

    sensor: str | None = Field(None, max_length=60)
    """The instrument, such as AVIRIS-NG, PRISM or HySpex. Default: from `sensor type` or the file's name."""

    quantity: Literal["radiance", "reflectance"] | None = None
    """What the cube holds. Default: from the header, else from the file's name, else from its spectrum."""

    radiance_unit: str | None = None
    """Such as W/m2/sr/um or microflicks. Default: the header's, else uW/cm2/sr/nm, as AVIRIS and PRISM
    deliver it, or W/m2/sr/nm for HySpex."""

    scale: float | None = Field(None, gt=0)
    """Stored values times this are radiance in its unit, or reflectance from 0 to 1: 0.01 for per cent.
    It replaces the gains and factors that the files state."""

    nodata: float | None = None
    """The stored value that means no data. Default: `data ignore value`, else -9999."""

    obs: Path | None = None
    """The image of path length and angles, or its header. Default: found by its name."""

    loc: Path | None = None
    """The image of positions and heights, or its header. Default: found by its name."""

    crs: str | None = None
    """Of the coordinates in `map info`, or of eastings and northings in the loc file, such as EPSG:32611.
    Default: from the headers."""

    bands: Path | None = None
    """Text table of band centres and, optionally, widths (nm or µm), one row a band."""

    time: datetime | None = None
    """Of acquisition, in UTC, such as 2017-11-08T18:42. Default: from the header or the file's name."""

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

    @field_validator("radiance_unit")
    @classmethod
    def _is_radiance(cls, unit: str | None) -> str | None:
        if unit is not None and units.radiance(unit) is None:
            raise ValueError("should be a unit such as uW/cm2/sr/nm, mW/m2/sr/nm, W/m2/sr/um or W/m2/sr/nm")
        return unit

    @field_validator("time", mode="before")
    @classmethod
    def _has_date_and_clock(cls, time: object) -> object:
        """Pydantic would take a date for its midnight, and 201711081842 for milliseconds since 1970."""
        if time is None or isinstance(time, datetime):
            return time
        try:
            moment = times.parse(str(time))
        except ValueError as error:
            raise ValueError(f"{error}; write it like 2017-11-08T18:42, in UTC") from None
        if not times.has_clock(str(time)):
            raise ValueError(
                f"a date alone does not place the sun; write it like {moment:%Y-%m-%d}T18:42, in UTC"
            )
        if not 1950 <= moment.year <= 2200:
            raise ValueError(f"the year {moment.year} is implausible; write it like 2017-11-08T18:42")
        return moment


class OutputParameters(Section):
    """How products are stored."""

    format: Literal["geotiff", "cog", "bsq", "bil", "bip", "jpeg2000", "netcdf", "zarr"] = "geotiff"
    """Container of L1B, L1C and L2A: DLR's layout with a GeoTIFF, cloud-optimised GeoTIFF, ENVI or lossless
    JPEG 2000 cube, or one CF netCDF file or Zarr store. All hold the same values; geotiff is the fastest."""
