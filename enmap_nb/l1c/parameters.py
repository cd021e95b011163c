"""The `l1c` section."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, field_validator

from enmap_nb.settings import Section

EARTH_SEARCH = "https://earth-search.aws.element84.com/v1"


class Parameters(Section):
    crs: str = "utm"
    """`utm` (the zone of the datatake's centre), `laea`, `geographic`, or any code such as `EPSG:3035`.
    A cube with a `loc` file is put on `utm` only if `--set` or its scene's entry asks for that."""

    pixel_size: float | None = Field(None, gt=0)
    """Size of a map pixel [m, also in a geographic CRS]. By default 30 m for EnMAP, and otherwise the
    distance between the cube's pixels."""

    grid: Path | None = None
    """A raster whose very grid the product takes, in place of `crs` and `pixel_size`. Of a raster with more
    than 6 million pixels, each tile takes only the part that it covers."""

    aoi: tuple[float, float, float, float] | Path | None = None
    """A study area: a vector file in any CRS, or a box W,S,E,N in degrees. L2A is then one product with its
    pixels alone, and tiles far from it are skipped."""

    aoi_margin: Annotated[float, Field(ge=0, le=100)] | Literal["auto"] = "auto"
    """What L1C keeps around `aoi` for the estimates of L2A [km]. `auto` is whole tiles, so that the values
    are those without `aoi`; a number is quicker, and changes them. With 0, L1C is clipped as well."""

    resampling: Literal["auto", "nearest", "bilinear", "cubic"] = "auto"
    """`auto` is bilinear for EnMAP, and nearest for a cube with a `loc` file, whose spectra then stay as
    they were measured."""

    sensor_model: Literal["auto", "rpc", "rigorous"] = "auto"
    """`rigorous` follows each line of sight from orbit, attitude and look angles; `rpc` takes the product's
    rational polynomials. `auto` is `rigorous` for our own L1B, and `rpc` for DLR's."""

    geolayer: bool = False
    """Also write the longitude, latitude and height of each VNIR and SWIR pixel of the L1B."""

    reference: list[Path | Literal["auto"]] = Field(default=[])
    """Orthoimages to which the geometry is adjusted, or folders of them. `auto` downloads clear Sentinel-2
    scenes of the same season. Without any, the shaded DEM serves, if there is one."""

    reference_catalog: str = Field(EARTH_SEARCH, pattern=r"^https?://\S+$")
    """The STAC API in which `reference: auto` searches."""

    reference_collection: str = Field("sentinel-2-c1-l2a", min_length=1)
    """Its collection of Sentinel-2 L2A scenes."""

    reference_cloud: float = Field(30, ge=0, le=100)
    """The most cloud [%] in a Sentinel-2 scene that `reference: auto` tries. Its clouds are masked."""

    reference_scenes: list[str] = Field(default=[])
    """The catalogue's items that `reference: auto` takes, in place of its own choice."""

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
            value = list(value[0])
        if isinstance(value, list):  # the command line makes a path of every word
            return ["auto" if str(item).casefold() == "auto" else item for item in value]
        return [] if value is None else value

    @field_validator("aoi", mode="before")
    @classmethod
    def _box_or_file(cls, value: object) -> object:
        text = str(value).replace("−", "-").strip("()[] ")
        if isinstance(value, str | Path) and re.fullmatch(r"[-+\d.,;\s]+[,;\s][-+\d.]+", text):
            value = re.split(r"[,;\s]+", text)
        if not isinstance(value, list | tuple):
            return value
        try:
            west, south, east, north = map(float, value)
        except (TypeError, ValueError):
            raise ValueError("give one vector file, or W,S,E,N in degrees with decimal points") from None
        return west, south, east, north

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
