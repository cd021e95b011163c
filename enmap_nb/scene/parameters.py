"""The `dem` section: the elevation model that L1C and L2A share."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from enmap_nb.errors import ParameterError
from enmap_nb.settings import Section, reading

GLO_30 = "https://copernicus-dem-30m.s3.amazonaws.com"
GLO_90 = "https://copernicus-dem-90m.s3.amazonaws.com"
_FILES = ("files", "quality")


class Parameters(Section):
    files: list[Path] = Field(default=[])
    """Rasters of elevation [m] in any CRS, best first. Without any, the ground is level at the scene's mean
    elevation."""

    datum: Literal["auto", "geoid", "ellipsoid"] = "auto"
    """What the files' heights are measured from. `auto` is sea level (the geoid), unless a file's CRS
    declares ellipsoidal heights."""

    quality: list[Path] = Field(default=[])
    """One raster of height error [m, one sigma] for each of `files`. Where DEMs overlap, they are then
    averaged by inverse variance."""

    fetch: bool = False
    """Download the Copernicus GLO-30 tiles under the scene, and use them wherever `files` have no data."""

    url: str = Field(GLO_30, pattern=r"^https?://\S+$")
    """Where `fetch` finds the tiles."""

    fallback_url: str = Field("auto", pattern=r"^(auto|off|https?://\S+)$")
    """Where `fetch` finds the 90 m tiles for land that `url` lacks, or `off`. `auto` is Copernicus' own
    address if `url` is, and otherwise `url` with `30m` in its path changed to `90m`."""

    def fallback(self) -> str | None:
        """The address of the 90 m tiles. A user's own `url` never leads to a host that they did not name."""
        if self.fallback_url != "auto":
            return None if self.fallback_url == "off" else self.fallback_url
        if self.url.rstrip("/") == GLO_30:
            return GLO_90
        parts = urlsplit(self.url)
        return parts._replace(path=parts.path.replace("30m", "90m")).geturl()

    @model_validator(mode="after")
    def _one_quality_layer_each(self) -> Self:
        if self.quality and len(self.quality) != len(self.files):
            raise ValueError(
                f"dem.quality names {len(self.quality)} files and dem.files {len(self.files)}; "
                "give one error layer for each DEM, in the same order"
            )
        return self


PathLike = str | os.PathLike[str]
DemLike = Parameters | PathLike | Sequence[PathLike] | Mapping[str, Any] | None


def as_dem(value: DemLike) -> Parameters:
    """The `dem` section from what a caller gives: nothing, a path, paths, its entries by name, or itself.

    Paths are made absolute, because a lazy result may be computed in another folder.
    """
    if value is None:
        return Parameters()
    if isinstance(value, Parameters):
        dem = value
    elif isinstance(value, Mapping):
        dem = reading.validate(Parameters, dict(value), "dem")
    else:
        paths = list(value) if isinstance(value, list | tuple) else [value]
        if wrong := [path for path in paths if not isinstance(path, str | os.PathLike)]:
            raise ParameterError(
                "dem takes the path of a raster of elevations, or several, "
                f"and got {type(wrong[0]).__name__}. Write an array to a GeoTIFF first."
            )
        dem = Parameters(files=[Path(path) for path in paths])  # type: ignore[arg-type]
    found = {name: [path.expanduser().absolute() for path in getattr(dem, name)] for name in _FILES}
    for name, files in found.items():
        if missing := [path for path in files if not path.exists()]:
            raise ParameterError(f"dem.{name}: {missing[0]} does not exist. Give the path of a raster.")
    return dem.model_copy(update=found)
