"""The `l1c` section."""

from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from enmap_nb.settings import Section


class Parameters(Section):
    crs: str = "utm"
    """`utm` (the zone of the datatake's centre), `laea`, `geographic`, or any code such as `EPSG:3035`."""

    pixel_size: float | None = Field(None, gt=0)
    """Size of a map pixel [m, also in a geographic CRS]. By default 30 m for EnMAP, and otherwise the
    distance between the cube's pixels."""

    grid: Path | None = None
    """A raster whose very grid the product takes, in place of `crs` and `pixel_size`. Of a raster with more
    than 6 million pixels, each tile takes only the part that it covers."""

    resampling: Literal["auto", "nearest", "bilinear", "cubic"] = "auto"
    """`auto` is bilinear for EnMAP, and nearest for a cube with a `loc` file, whose spectra then stay as
    they were measured."""

    sensor_model: Literal["auto", "rpc", "rigorous"] = "auto"
    """`rigorous` follows each line of sight from orbit, attitude and look angles; `rpc` takes the product's
    rational polynomials. `auto` is `rigorous` for our own L1B, and `rpc` for DLR's."""

    geolayer: bool = False
    """Also write the longitude, latitude and height of each VNIR and SWIR pixel of the L1B."""

    reference: list[Path] = Field(default=[])
    """Orthoimages to which the geometry is adjusted. Without any, the shaded DEM serves, if there is one."""

    adjust: bool = True
    """Correct the pointing by tie points with the reference."""

    coregister: bool = True
    """Align SWIR with VNIR by tie points in their spectral overlap."""

    destripe: bool | Literal["auto"] = "auto"
    """Remove stripes across and along the track from the L1B first. `auto` does so where stripes are
    measured."""

    orthorectify: bool = True
    """With `false` no L1C is made: L2A is made from the L1B, on the grid of its VNIR."""

    each_tile_alone: bool = False
    """Adjust and resample each tile without its neighbours. Tiles then no longer join exactly."""

    @field_validator("reference", mode="before")
    @classmethod
    def _any_number_of_paths(cls, value: object) -> object:
        """`None`, and a tuple, which the reader of settings takes for one item."""
        if isinstance(value, list) and len(value) == 1 and isinstance(value[0], tuple):
            return list(value[0])
        return [] if value is None else value

    @field_validator("crs", mode="before")
    @classmethod
    def _known_crs(cls, value: object) -> str:
        text = str(value).strip()
        if text.lower() in ("utm", "laea", "geographic"):
            return text.lower()
        from pyproj import CRS
        from pyproj.exceptions import CRSError

        text = f"EPSG:{text}" if text.isdigit() else text
        try:
            crs = CRS.from_user_input(text)
            usable = crs.is_projected or crs.is_geographic
        except CRSError:
            usable = False
        if not usable:
            raise ValueError(
                f"{text!r} is no map projection; give utm, laea, geographic or a code like EPSG:3035"
            )
        return text
