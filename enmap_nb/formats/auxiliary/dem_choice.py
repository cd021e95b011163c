"""Which rasters of a download are elevation, and in what unit."""

import re
from pathlib import Path, PurePath, PurePosixPath

import numpy as np
import rasterio
from pyproj import CRS, Transformer

from enmap_nb.errors import ProductError
from enmap_nb.formats import envi, raster, units
from enmap_nb.formats.archives import Member
from enmap_nb.formats.auxiliary import downloads, reference_names

SUFFIXES = (".tif", ".tiff", ".hgt", ".hgt.gz", ".dt0", ".dt1", ".dt2", ".img", ".vrt", ".jp2")
# Files that end so may also be something else than a raster.
OTHER_SUFFIXES = (".asc", ".bil", ".bsq", ".dat", ".dem", ".flt", "w001001.adf")
# The masks, counts and errors that come with ALOS, ASTER, Copernicus, TanDEM-X and ArcticDEM tiles.
SIDE_LAYER = re.compile(
    r"_(MSK|STK|NUM|HEM|WBM|EDM|FLM|AMP|AM2|COM|COV|LSM|WAM|QL|MAD|COUNT|M..DATE)$", re.IGNORECASE
)
_OTHER_LAYER = re.compile(
    r"\w*shade\w*|hs|slope|aspect|curvature|roughness|tri|tpi|twi|\w*mask|matchtag|aot\d*|aod\d*|aerosol|browse"
    r"|preview|quicklook|thumb\w*|colou?r|ndvi|landcover|ndsm|chm|diff|error|uncertainty|red|green|blue|nir"
)
_HEIGHTS = re.compile(
    r"(fab|g|nasa|tan|arctic)?dem\d*|d[stg]m\d*|elev\w*|heights?|srtm\w*|cop\d\d|hgt|dt[012]"
)
# Two models of one ground differ by less than half of its height, within these limits [m].
AGREEMENT = (20.0, 150.0)


def choose(path: Path) -> list[Path]:
    """The raster that a path names, or the elevation rasters in and below a folder or an archive."""
    if path.suffix.lower() == ".hdr" and path.is_file():
        return [envi.data_file(path) or path]
    if not path.exists() or not (path.is_dir() or Member(path).is_archive):
        return [path]
    files = [
        file for file in downloads.files_in(path) if file.name.lower().endswith(SUFFIXES + OTHER_SUFFIXES)
    ]
    files = [
        file for file in files if not SIDE_LAYER.search(file.stem) and not reference_names.passband(file)
    ]
    files = [file for file in files if _last_kind(file) != "other"]
    found = [Path(file) for file in files if _may_hold_heights(file, alone=len(files) == 1)]
    if not found:
        raise ProductError(f"{path} holds no elevation raster. Give the DEM's own files, such as GeoTIFFs.")
    return _consistent(found)


def _kinds(file: PurePath) -> list[str]:
    words = re.split(r"[\W_]+", file.name.lower())
    return [
        "other" if _OTHER_LAYER.fullmatch(word) else "heights"
        for word in words
        if _OTHER_LAYER.fullmatch(word) or _HEIGHTS.fullmatch(word)
    ]


def _last_kind(file: PurePath) -> str | None:
    """`dem_slope` is a slope, and `north_slope_dem` may be a DEM."""
    return next(reversed(_kinds(file)), None)


def _may_hold_heights(file: PurePosixPath, *, alone: bool) -> bool:
    """Among other files, pictures, cubes and layers of bytes do not. A damaged GeoTIFF is an error."""
    try:
        with raster.opened(file.as_posix(), "DEM") as source:
            is_angle = re.match("deg|rad|percent|%", (source.units[0] or "").lower())
            is_bytes = source.dtypes[0] == "uint8" and set(_kinds(file)) != {"heights"}
            return alone or not (source.count > 2 or is_bytes or is_angle)
    except raster.UnmappedError:
        if alone:
            raise
    except ProductError:
        if file.name.lower().endswith(SUFFIXES):
            raise
    return False


def _consistent(files: list[Path]) -> list[Path]:
    """A raster that is not plainly named as a DEM must agree with the others where they overlap."""
    named = [file for file in files if set(_kinds(file)) == {"heights"}]
    dropped = set()
    for position, file in enumerate(files):
        if file in named:
            continue
        others = named or files[:position]
        other = next((other for other in others[:8] if _disagree(file, other)), None)
        if other and not named:
            raise ProductError(
                f"{other} and {file.name} cover the same ground with different values, and neither is named "
                "as a DEM. Give the DEM's own files."
            )
        dropped |= {file} if other else set()
    return [file for file in files if file not in dropped]


def _disagree(one: Path, other: Path) -> bool:
    """By the median at 25 points where two rasters overlap."""
    with raster.opened(one.as_posix(), "DEM") as first, raster.opened(other.as_posix(), "DEM") as second:
        to_second = Transformer.from_crs(first.crs, second.crs, always_xy=True)
        to_first = Transformer.from_crs(second.crs, first.crs, always_xy=True)
        bounds = np.array([first.bounds, to_first.transform_bounds(*second.bounds)])
        own, theirs = np.sort(bounds.reshape(2, 2, 2), axis=1)
        low, high = np.maximum(own[0], theirs[0]), np.minimum(own[1], theirs[1])
        if not (high - low > np.array(first.res)).all():
            return False
        x, y = (grid.ravel() for grid in np.meshgrid(*np.linspace(low, high, 7)[1:-1].T))
        heights = [
            np.ma.concatenate(list(source.sample(zip(*points), 1, masked=True))).astype(float).filled(np.nan)
            * source.scales[0]
            * unit_of(source)
            for source, points in ((first, (x, y)), (second, to_second.transform(x, y)))
        ]
    both = np.array(heights)[:, (np.array(heights) > -1000).all(axis=0)]
    if not both.size:
        return False
    return bool(np.median(np.ptp(both, axis=0)) > np.clip(np.median(both.max(axis=0)) / 2, *AGREEMENT))


def stated_unit(source: rasterio.DatasetReader) -> float | None:
    """Metres per unit, from the band's unit, its tags or name, or the vertical part of the CRS."""
    tags = source.tags() | source.tags(ns="ENVI") | source.tags(1)
    keys = [
        key
        for key in tags
        if re.fullmatch(r"((data|z|vert\w*|elev\w*|height)[ _]?)?unit(s|type)?", key.lower())
    ]
    bracketed = re.findall(r"[(\[](.*?)[)\]]|\bin (.*)", source.descriptions[0] or "")
    texts = [source.units[0] or "", *(tags[key] for key in keys), *map("".join, bracketed)]
    stated = [unit for text in texts if (unit := units.metres(text))]
    stated += [axis.unit_conversion_factor for axis in CRS.from_user_input(source.crs).axis_info[2:]]
    # Programs write metres without looking, so any other unit is the one that was meant.
    return next((unit for unit in stated if unit != 1), 1.0 if stated else None)


def unit_of(source: rasterio.DatasetReader) -> float:
    return stated_unit(source) or 1.0
