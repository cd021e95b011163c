"""Where the pixels of an ENVI cube lie: from its loc file, in degrees or on a map, and from its own map."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
import pyproj
import xarray as xr
from rasterio.crs import CRS

from enmap_nb.errors import ParameterError
from enmap_nb.formats import envi, units
from enmap_nb.formats.envi import layers, map_info
from enmap_nb.formats.envi.layers import LOC_BANDS, Facts, Layer
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.raster import grids
from enmap_nb.formats.raster.images import Image
from enmap_nb.geometry import earth

# How far a stated position may lie outside the cube's map [m].
PLACE_TOLERANCE = 2000.0


def with_crs(image: Image, given: str | None) -> Image:
    """The image with the CRS of `envi.crs`, if it has a map."""
    crs = _parsed(given)
    if crs is None or image.transform is None:
        return image
    if crs.is_projected and image.header_bytes is not None:
        # The header's unit has been turned into that of its own CRS, or into metres.
        own = image.crs.linear_units_factor[1] if image.crs and image.crs.is_projected else 1.0
        if re.search(r"units", image.tags.get("map info", ""), re.IGNORECASE):
            image = replace(
                image, transform=image.transform.scale(own / crs.linear_units_factor[1]) @ image.transform
            )
    return replace(image, crs=crs, map_doubt=None)


def _parsed(text: str | None) -> CRS | None:
    if text is None:
        return None
    try:
        crs = pyproj.CRS.from_user_input(text).to_2d()
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise ParameterError(f"envi.crs {text[:40]!r} is no coordinate system. Give a code like EPSG:32611.")
    return CRS.from_wkt(crs.to_wkt())


def read_loc(
    facts: Facts, cube: Image, candidates: Sequence[Image], tables: Sequence[Image], given: EnviParameters
) -> None:
    """Add longitude, latitude and elevation from a loc or IGM file."""
    on_map = grids.georeference(facts.tile)[1] is not None
    fits = any(image.shape[1:] == facts.shape or image.transform is None for image in candidates)
    if not candidates or (on_map and not fits and not given.loc):
        return
    image = layers.choose(facts, cube, candidates)
    found = layers.read(image, LOC_BANDS)
    east, north = found.pop("longitude", None), found.pop("latitude", None)
    # The map places a rectified cube better than the loc file of its raw grid.
    if east and north and image.shape[1:] == facts.shape:
        if max(east.size, north.size) > 360:
            found |= _from_map(facts, cube, image, east, north, given)
        else:
            swapped = north.size > 90 >= east.size and not east.label
            found |= {"longitude": north if swapped else east, "latitude": east if swapped else north}
    layers.adopt(facts, image, found, LOC_BANDS, tables)


def _from_map(
    facts: Facts, cube: Image, image: Image, east: Layer, north: Layer, given: EnviParameters
) -> dict[str, Layer]:
    crs = _parsed(given.crs) or _stated_crs(image, north.size) or cube.crs
    if crs is None or not crs.is_projected:
        if cube.crs is None:
            facts.warn(
                f"{image.file.name} holds eastings and northings, but does not say of which map, so they "
                "were ignored. Set envi.crs, such as EPSG:32611.",
                "loc_without_crs",
            )
        return {}
    own = crs.linear_units_factor[1]
    convert = partial(_to_degrees, crs.to_wkt(), (units.metres(east.label) or own) / own)
    both = da.map_blocks(convert, da.stack([east.values, north.values]).rechunk(-1), meta=np.empty((0, 0, 0)))
    sample = convert(np.stack([east.sample, north.sample]))
    return {"longitude": Layer(both[0], sample[0]), "latitude": Layer(both[1], sample[1])}


def _to_degrees(wkt: str, unit: float, points: np.ndarray) -> np.ndarray:
    transformer = pyproj.Transformer.from_crs(wkt, "EPSG:4326", always_xy=True)
    return np.stack(transformer.transform(*(points.astype(float) * unit)))


def _stated_crs(image: Image, northing: float) -> CRS | None:
    """From the map, the WKT, or words such as `UTM zone 11 North` anywhere in the header."""
    header = envi.Header(str(image.file), image.tags)
    text = " ".join(f"{key} {value}" for key, value in image.tags.items() if key != "map info")
    zone = re.search(r"(?is)utm.{0,40}?(?<![\w-])(?:zone\W*)?(\d\d?)[\s,]*(north|south|[c-x])\b", text)
    if image.crs and image.crs.is_projected:
        return image.crs
    if "coordinate system string" in image.tags:
        return map_info.system(header, "", [], northing)[0]
    if zone:
        datum = re.search(
            r"(?i)nad[- ]?(27|83)|north america 19\d\d|etrs[- ]?89|european 1950|ed[- ]?50", text
        )
        return map_info.system(header, "UTM", [zone[1], zone[2], *([datum[0]] if datum else [])], northing)[0]
    return None


def place_from_map(facts: Facts) -> None:
    """Take the place from the cube's map, unless one is known."""
    rows, columns = facts.shape
    centre = grids.geographic(facts.tile, np.array(rows / 2), np.array(columns / 2))
    if centre is None or facts.has("longitude", "latitude"):
        return
    facts.typical["longitude"], facts.typical["latitude"] = map(float, centre)
    if "line" in facts.tile.dims:  # A rotated map has no x and y to give the place.
        indices = da.indices(facts.shape, chunks=-1).rechunk(-1)
        places = da.map_blocks(partial(_geographic, facts.tile), indices, meta=np.empty((0, 0, 0)))
        facts.layers["longitude"], facts.layers["latitude"] = places


def _geographic(grid: xr.Dataset, indices: np.ndarray) -> np.ndarray:
    return np.stack(grids.geographic(grid, *indices) or ())


def check_against_map(facts: Facts) -> None:
    """Warn if the loc file or the parameters put the cube elsewhere than its map does."""
    rows, columns = facts.shape
    places = grids.geographic(facts.tile, np.array([rows / 2, 0]), np.array([columns / 2, 0]))
    if places is None or not facts.has("longitude", "latitude"):
        return
    centre, corner = earth.to_cartesian(*places, 0.0)
    stated = earth.to_cartesian(facts.typical["longitude"], facts.typical["latitude"], 0.0)
    if (apart := float(np.linalg.norm(stated - centre))) > np.linalg.norm(corner - centre) + PLACE_TOLERANCE:
        facts.warn(
            f"The stated position lies {apart / 1000:.0f} km from the centre of the cube's map. "
            "Check the loc file, envi.latitude, envi.longitude and envi.crs.",
            "place_mismatch",
            distance=round(apart),
        )
