"""The parts of METADATA.XML that describe a product's files and their map."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import xarray as xr
from rasterio.crs import CRS

from enmap_nb import model
from enmap_nb.formats import products
from enmap_nb.formats.enmap import metadata
from enmap_nb.formats.enmap.acquisition import element
from enmap_nb.formats.raster import grids
from enmap_nb.instrument.facts import DETECTORS

_UNITS = {"radiance": f"at-sensor radiance in {products.DLR_RADIANCE_UNITS}", "reflectance": "reflectance"}


def put_all(root: Element, fields: Mapping[str, object]) -> None:
    for path, value in fields.items():
        element(root, path).text = str(value)


def put_polygon(parent: Element, corners: Sequence[np.ndarray], times: Sequence[str] = ("NA",) * 5) -> None:
    """A closed ring and its centre, from longitudes, latitudes and times in the order of `CORNERS`."""
    for index in (0, 3, 2, 1, 0, 4):
        fields = {
            "frame": metadata.CORNERS[index],
            "latitude": float(corners[1][index]),
            "longitude": float(corners[0][index]),
            "utcTime": times[index],
        }
        put_all(SubElement(parent, "point"), fields)


def put_files(root: Element, tile: xr.Dataset, cubes: Sequence[Path], others: Sequence[Path]) -> None:
    """The cubes, the quicklooks, and the list of all files."""
    unit = _UNITS["reflectance" if tile.attrs["level"] == "L2A" else "radiance"]
    for cube in cubes:
        detector = cube.stem[-4:] if cube.stem.endswith(DETECTORS) else None
        bands = int((tile["detector"] == detector).sum()) if detector else tile.sizes["band"]
        image = element(root, f"product/image/{(detector or 'merge').lower()}")
        _put_image(image, tile, cube, bands, f"QL_{detector or 'VNIR'}", f"binary, unit: {unit}")
    for suffix in products.QUICKLOOKS:
        path = next(path for path in others if path.stem.endswith(f"-{suffix}"))
        _put_image(element(root, f"product/quicklook/{suffix[3:].lower()}"), tile, path, 3, suffix, "binary")
    listing = element(root, "product/productFileInformation")
    for number, path in enumerate(sorted([*cubes, *others]), start=1):
        kind = "xml" if path.suffix == ".XML" else "binary"
        _put_file(SubElement(listing, "file", number=str(number)), tile, path, kind)
    put_all(root, {"base/size": sum(map(_bytes, [*cubes, *others]))})


def _bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


def _put_file(parent: Element, tile: xr.Dataset, path: Path, kind: str) -> None:
    size, version = _bytes(path) // 1000, tile.attrs["processor_version"]
    put_all(parent, {"name": path.name, "size": size, "version": version, "format": kind})
    element(parent, "size").set("unit", "Kbyte")


def _put_image(parent: Element, tile: xr.Dataset, path: Path, bands: int, quicklook: str, kind: str) -> None:
    centres = tile["wavelength"].values[products.quicklook_bands(tile, quicklook)]
    colours = {f"qlChannels/{colour}": centre for colour, centre in zip(("red", "green", "blue"), centres)}
    put_all(parent, {"channels": bands} | colours)
    _put_file(parent, tile, path, kind)
    rows, columns = (tile.sizes[dim] for dim in model.grid_dims(tile))
    put_all(parent, {"dimension/columns": columns, "dimension/rows": rows})
    if (outline := _outline(tile)) is not None:
        for axis, values in zip(("longitude", "latitude"), outline):
            put_all(parent, {f"dimensionGeographic/{axis}": f"{np.ptp(np.unwrap(values, period=360)):.7f}"})


def _outline(tile: xr.Dataset) -> tuple[np.ndarray, np.ndarray] | None:
    """Longitudes and latitudes of the map's corners and centre; in sensor geometry, of a box around it."""
    rows, columns = (tile.sizes[dim] for dim in model.grid_dims(tile))
    down, across = np.array([0, 0, 1, 1, 0.5]), np.array([0, 1, 1, 0, 0.5])
    if (on_map := grids.geographic(tile, down * rows - 0.5, across * columns - 0.5)) is not None:
        return on_map if np.isfinite(on_map).all() else None
    if (corners := grids.corners(tile)) is None or not np.isfinite(corners).all():
        return None
    longitude, latitude = np.unwrap(corners[0], period=360), corners[1]
    east = longitude.min() + across * np.ptp(longitude)
    return (east + 180) % 360 - 180, latitude.max() - down * np.ptp(latitude)


def put_map(root: Element, tile: xr.Dataset) -> None:
    """Projection, pixel size and resampling; `NA` in sensor geometry."""
    if (outline := _outline(tile)) is not None:
        put_polygon(element(root, "specific/spatialCoverageOfOrthoScene/boundingPolygon"), outline)
    transform, crs = grids.georeference(tile)
    rows = columns = size = projection = option = resampling = "NA"
    if transform is not None and crs is not None:
        rows, columns = (str(tile.sizes[dim]) for dim in model.grid_dims(tile))
        size, projection = f"{np.hypot(transform.a, transform.d):g}", projection_name(crs)
        option = "UTM_Zone_of_Scene_Center" if projection.startswith("UTM") else projection
        resampling = str(tile.attrs.get("resampling", "NA"))
    words = {
        "nearest": "Nearest_Neighbour",
        "bilinear": "Bilinear_Interpolation",
        "cubic": "Cubic_Convolution",
    }
    fields = {
        "processing/mapProjection": option,
        "processing/imageResampling": words.get(resampling, "NA"),
        "product/ortho/projection": projection,
        "product/ortho/resolution": size,
        "product/ortho/resampling": resampling,
        "specific/pixelSizeOfOrthoScene": size,
        "specific/widthOfOrthoScene": columns,
        "specific/heightOfOrthoScene": rows,
    }
    put_all(root, fields)


def projection_name(crs: CRS) -> str:
    """DLR's word for a projection, where it has one. SNAP reads no other."""
    code = crs.to_epsg() or 0
    if utm := re.fullmatch(r"32([67])([0-5]\d|60)", str(code)):
        return f"UTM_Zone{utm[2]}_{'North' if utm[1] == '6' else 'South'}"
    return {4326: "Geographic", 3035: "LAEA-ETRS89"}.get(code) or crs.to_string()
