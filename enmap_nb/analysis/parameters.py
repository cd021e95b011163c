"""The section `study_area`."""

import re
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from enmap_nb.settings import Section

Flag = Literal[
    "cloud", "cloud_shadow", "haze", "cirrus", "snow", "saturated", "implausible", "defective",
    "interpolated", "artefact", "incomplete",
]  # fmt: skip
MASKED: tuple[Flag, ...] = (
    "cloud",
    "cloud_shadow",
    "haze",
    "cirrus",
    "saturated",
    "implausible",
    "defective",
)


class Parameters(Section):
    aoi: tuple[float, float, float, float] | Path | None = None
    """A vector file, or west, south, east and north in degrees. By default the surroundings of `places`, or
    else 3 km in the middle of the first scene."""

    places: Path | None = None
    """A CSV or vector file of points or polygons, whose spectra go into a table. By default four points."""

    radius: float = Field(0.0, ge=0, le=10_000)
    """Makes circles of the points [m]. At 0, a point has the pixel under it."""

    mask: list[Flag] = Field(default=list(MASKED))
    """The flags that rule a pixel out."""

    index: str = "NDRE"
    """The name of a spectral index, or a formula such as `R800 / R670`."""

    sensor: str = "S2A"
    """Whose bands are simulated."""

    nadir: bool = False
    """Normalise land to a view from straight above, by the c-factor. This is an approximation."""

    format: Literal["netcdf", "zarr"] = "netcdf"
    """Of the stack."""

    @field_validator("aoi", mode="before")
    @classmethod
    def _box_from_text(cls, value: Any) -> Any:
        is_box = isinstance(value, str) and re.fullmatch(r"\s*[-+\d.]+([,;\s]+[-+\d.]+){3}\s*", value)
        return re.split(r"[,;\s]+", value.strip()) if is_box else value
