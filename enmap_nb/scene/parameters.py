"""The `dem` section: the elevation model that L1C and L2A share."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from enmap_nb.settings import Section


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

    url: str = Field("https://copernicus-dem-30m.s3.amazonaws.com", pattern=r"^https?://\S+$")
    """Where `fetch` finds the tiles."""

    @model_validator(mode="after")
    def _one_quality_layer_each(self) -> Self:
        if self.quality and len(self.quality) != len(self.files):
            raise ValueError(
                f"dem.quality names {len(self.quality)} files and dem.files {len(self.files)}; "
                "give one error layer for each DEM, in the same order"
            )
        return self
