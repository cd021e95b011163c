"""A product's STAC 1.1 item, with the fields of the extensions `eo` and `projection`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from enmap_nb import __version__, model
from enmap_nb.formats import products
from enmap_nb.formats.enmap import dlr, metadata_writer
from enmap_nb.formats.raster import grids
from enmap_nb.formats.text import parse_time

SUFFIX = "STAC.JSON"
_EXTENSION = "https://stac-extensions.github.io/{}/schema.json"
_MEDIA_TYPES = {
    ".TIF": "image/tiff; application=geotiff",
    ".JP2": "image/jp2",
    ".XML": "application/xml",
    ".HDR": "text/plain",
    ".nc": "application/netcdf",
    ".zarr": "application/vnd.zarr; version=2",
}


def write(
    tile: xr.Dataset, stem: Path, cubes: Sequence[Path], others: Sequence[Path], container: str
) -> None:
    """Write the item, unless the tile has no time, which an item must have."""
    if "start_time" not in tile.attrs:
        return
    start, stop = (
        f"{parse_time(str(tile.attrs.get(key, tile.attrs['start_time'])))}Z"
        for key in ("start_time", "stop_time")
    )
    properties: dict[str, Any] = {
        "datetime": start,
        "start_datetime": start,
        "end_datetime": stop,
        "description": f"{tile.attrs['level']} made by enmap-nb {__version__}. This is not a DLR product.",
    }
    extensions = ["eo/v1.1.0"]
    if (cover := metadata_writer.covers(tile).get("cloudCover")) is not None:
        properties["eo:cloud_cover"] = round(cover, 2)
    transform, crs = grids.georeference(tile)
    if transform is not None and crs is not None:
        extensions.append("projection/v2.0.0")
        code = crs.to_epsg(confidence_threshold=100)
        properties |= (
            {"proj:code": f"EPSG:{code}"}
            if code
            else {"proj:code": None, "proj:wkt2": crs.to_wkt(version="WKT2_2019")}
        )
        properties["proj:shape"] = [tile.sizes[dim] for dim in model.grid_dims(tile)]
        properties["proj:transform"] = [float(term) for term in transform[:6]]
    item = {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [_EXTENSION.format(name) for name in extensions],
        "id": stem.name,
        **_outline(tile),
        "properties": properties,
        "links": [],
        "assets": _assets(tile, stem, cubes, others, container),
    }
    Path(f"{stem}-{SUFFIX}").write_bytes(f"{json.dumps(item, indent=1)}\n".encode())


def footprint(tile: xr.Dataset) -> tuple[np.ndarray, np.ndarray] | None:
    """The swath's corners, or the map's if it is a crop: a whole swath spans no more than its map."""
    swath = grids.corners(tile)
    if "corner_latitude" not in tile or grids.georeference(tile)[1] is None:
        return swath
    grid = grids.corners(tile.drop_vars("corner_latitude"))
    if swath is None or grid is None:
        return swath
    spans = [np.ptp(np.unwrap(corners, period=360), axis=1) for corners in (grid, swath)]
    return grid if (spans[0] < 0.9 * spans[1]).any() else swath


def _outline(tile: xr.Dataset) -> dict[str, Any]:
    """The footprint as RFC 7946 wants it: anticlockwise, and cut where it crosses the antimeridian."""
    corners = footprint(tile)
    if corners is None or not np.isfinite(corners).all():
        return {"geometry": None}
    longitude = np.unwrap(np.asarray(corners[0][:4], float), period=360)
    longitude += 360 * (longitude.min() < -180) - 360 * (longitude.min() >= 180)
    ring = np.column_stack([longitude, corners[1][:4]])
    following = np.roll(ring, -1, axis=0)
    if (ring[:, 0] * following[:, 1] - following[:, 0] * ring[:, 1]).sum() < 0:
        ring = ring[::-1]
    (west, south), (east, north) = ring.min(axis=0).tolist(), ring.max(axis=0).tolist()
    if east <= 180:
        geometry = {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()]]}
        return {"geometry": geometry, "bbox": [west, south, east, north]}
    halves = [[_half(ring, eastern)] for eastern in (False, True)]
    return {
        "geometry": {"type": "MultiPolygon", "coordinates": halves},
        "bbox": [west, south, east - 360, north],
    }


def _half(ring: np.ndarray, eastern: bool) -> list[list[float]]:
    points = []
    for first, second in zip(ring, np.roll(ring, -1, axis=0)):
        if (first[0] > 180) == eastern:
            points.append(first)
        if (first[0] > 180) != (second[0] > 180):
            points.append(first + (second - first) * (180 - first[0]) / (second[0] - first[0]))
    return (np.array([*points, points[0]]) - [360 * eastern, 0]).tolist()


def _assets(
    tile: xr.Dataset, stem: Path, cubes: Sequence[Path], others: Sequence[Path], container: str
) -> dict[str, dict[str, Any]]:
    headers = [cube.with_suffix(".HDR") for cube in cubes if cube.with_suffix(".HDR").exists()]
    texts = [Path(f"{stem}-{name}") for name in (dlr.XML, metadata_writer.HISTORY)]
    assets: dict[str, dict[str, Any]] = {}
    for path in (*cubes, *others, *headers, *texts):
        suffix = path.stem[len(stem.name) + 1 :] or products.CUBE_SUFFIX
        is_preview = suffix in ("QL_VNIR", "QL_SWIR")
        media_type = _MEDIA_TYPES.get(path.suffix, "application/octet-stream")
        if container == "cog" and path.suffix == ".TIF" and not is_preview and suffix != "DETECTOR_MAP":
            media_type += "; profile=cloud-optimized"
        role = "overview" if is_preview else "metadata" if path in (*headers, *texts) else "data"
        asset: dict[str, Any] = {"href": f"./{path.name}", "type": media_type, "roles": [role]}
        if path in cubes:
            part = suffix.removeprefix(products.CUBE_SUFFIX)
            asset["eo:bands"] = _bands(tile.isel(band=dlr.band_ranges(tile)[part]) if part else tile)
        assets[suffix.lower() + "_header" * (path in headers)] = asset
    return assets


def _bands(tile: xr.Dataset) -> list[dict[str, Any]]:
    bands = []
    for number, centre, width in zip(*(tile[key].values.tolist() for key in ("band", "wavelength", "fwhm"))):
        spectral = {"center_wavelength": centre / 1000, "full_width_half_max": width / 1000}
        bands.append(
            {"name": f"band {number}"}
            | {key: round(value, 9) for key, value in spectral.items() if value > 0}
        )
    return bands
