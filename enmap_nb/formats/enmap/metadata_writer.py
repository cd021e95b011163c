"""Writing METADATA.XML in DLR's layout, marked as ours, and HISTORY.XML."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import xarray as xr

from enmap_nb import __version__, model
from enmap_nb.formats import products
from enmap_nb.formats.enmap import metadata
from enmap_nb.formats.raster import grids
from enmap_nb.instrument.facts import DETECTORS

HISTORY = "HISTORY.XML"
# The layers whose values the XML sums up.
SUMMARISED = ("classes", "cloud", "haze", "cirrus", "snow", "aot550", "water_vapour", "longitude", "latitude")

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_CORRECTION_TYPES = {"land": "Land_Mode", "water": "Water_Mode", "combined": "Combined"}
_COVERS = {"cloudCover": "cloud", "hazeCover": "haze", "cirrusCover": "cirrus", "snowCover": "snow"}


def build(
    tile: xr.Dataset,
    gain: np.ndarray,
    offset: np.ndarray,
    cubes: Sequence[Path],
    others: Sequence[Path],
    product_format: str,
) -> Element:
    """The XML of a tile, its cube's files and its other images. Gain and offset are in DLR's units."""
    root = Element("level_X")
    level, name = tile.attrs["level"], products.product_name(tile.attrs)
    is_reflectance = "reflectance" in tile
    fields = {
        "metadata/schema/processingLevel": level,
        "metadata/name": f"{name}-METADATA.XML",
        "metadata/comment": f"{level} product of {tile.attrs['datatake']}, tile {tile.attrs['tile']}",
        "metadata/citation": f"Processed with enmap-nb {__version__}. This is not a DLR product.",
        f"{metadata.PRODUCER}/name": products.PRODUCER,
        f"{metadata.PRODUCER}/version": __version__,
        f"{metadata.PRODUCER}/formatVersion": metadata.FORMAT_VERSION,
        "processing/productFormat": f"{product_format}+Metadata",
        "base/temporalCoverage/startTime": "NA",
        "base/temporalCoverage/stopTime": "NA",
        "base/format": f"ENMAP_{level}",
        "base/archivedVersion": tile.attrs["processor_version"],
        "specific/code": level,
        "specific/mission": tile.attrs["sensor"],
        "specific/sensor": "HSI" if tile.attrs["sensor"] == products.ENMAP else tile.attrs["sensor"],
        "specific/backgroundValue": products.REFLECTANCE_NODATA
        if is_reflectance
        else products.RADIANCE_NODATA,
    }
    fields |= {path: tile.attrs[key] for key, (path, _) in metadata.ATTRIBUTES.items() if key in tile.attrs}
    fields["specific/datatakeID"] = re.sub(r"^DT(?=\d{10}$)", "", tile.attrs["datatake"])
    if mode := _CORRECTION_TYPES.get(str(tile.attrs.get("correction_mode"))):
        fields["processing/correctionType"] = mode
    _put_all(root, fields)
    _put_corners(root, tile)
    _put_bands(root, tile, gain, offset)
    _put_images(root, tile, cubes, others)
    _put_quality(root, tile)
    for key in ("vnir", "swir"):
        times = tile.get(f"frame_time_{key}")
        if times is not None and times.dtype.kind == "M" and times.ndim == 1:
            parent = _element(root, f"product/time/{key}")
            for number, time in enumerate(np.datetime_as_string(times.values, "us"), start=1):
                SubElement(parent, "frameTime", number=str(number)).text = f"{time}Z"
    return root


def history(tile: xr.Dataset) -> Element:
    """The software's version, the tile's provenance, every assumption and warning, and its rating."""
    root = Element("history", formatVersion=str(metadata.FORMAT_VERSION))
    _put_all(root, {"product": products.product_name(tile.attrs), "software": f"enmap-nb {__version__}"})
    for key in ("provenance", "notes", "warnings", "quality"):
        _put_tree(SubElement(root, key), tile.attrs.get(key, []))
    return root


def save(root: Element, path: Path) -> None:
    ElementTree.indent(root, " ")
    text = _NOT_XML.sub("\ufffd", ElementTree.tostring(root, "unicode"))
    path.write_bytes(f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'.encode())


def _put_tree(parent: Element, content: object) -> None:
    # Keys go into attributes, since a user's key need not be a valid tag.
    if isinstance(content, Mapping):
        for key, value in content.items():
            _put_tree(SubElement(parent, "entry", name=str(key)), value)
    elif isinstance(content, list | tuple):
        for value in content:
            _put_tree(SubElement(parent, "item"), value)
    elif content is not None:
        parent.text = str(content)


def _element(root: Element, path: str) -> Element:
    for tag in path.split("/"):
        child = root.find(tag)
        root = SubElement(root, tag) if child is None else child
    return root


def _put_all(root: Element, fields: Mapping[str, object]) -> None:
    for path, value in fields.items():
        _element(root, path).text = str(value)


def _put_rows(root: Element, path: str, fields: Sequence[str], rows: Iterable[np.ndarray]) -> None:
    parent = _element(root, path)
    for number, row in enumerate(rows, start=1):
        band = SubElement(parent, "bandID", number=str(number))
        for tag, value in zip(fields, row.tolist()):
            SubElement(band, tag).text = repr(value) if math.isfinite(value) else "NA"


def _put_corners(root: Element, tile: xr.Dataset) -> None:
    if (corners := grids.corners(tile)) is not None:
        polygon = _element(root, metadata.POLYGON)
        for index in (0, 3, 2, 1, 0, 4):
            fields = {
                "frame": metadata.CORNERS[index],
                "latitude": float(corners[1][index]),
                "longitude": float(corners[0][index]),
            }
            _put_all(SubElement(polygon, "point"), fields)
    for variable, tag in metadata.ANGLES.items():
        if variable in tile:
            values = tile[variable].values.astype(float)
            values = metadata.complement(values) if variable == "corner_sun_zenith" else values
            _put_all(_element(root, f"specific/{tag}"), dict(zip(metadata.CORNERS, values)))


def _put_bands(root: Element, tile: xr.Dataset, gain: np.ndarray, offset: np.ndarray) -> None:
    wavelength, detector = tile["wavelength"].values, tile["detector"].values
    table = np.column_stack([wavelength, tile["fwhm"].values, gain, offset])
    _put_rows(root, metadata.BANDS, metadata.BAND_FIELDS, table)
    # The channel lists count in the merged cube, also in L1B.
    merged = detector[np.argsort(wavelength, kind="stable")] if tile.attrs["level"] == "L1B" else detector
    for key in DETECTORS:
        channels = np.flatnonzero(merged == key) + 1
        quality = f"specific/{key.lower()}ProductQuality"
        fields = {
            f"specific/numberOf{key}Bands": len(channels),
            f"{quality}/numChannelsExpected": len(channels),
            f"{quality}/expectedChannelsList": ",".join(map(str, channels)),
        }
        _put_all(root, fields)
        if "smile" in tile and tile["smile"].dims == ("band", "smile_power"):
            rows = np.column_stack([wavelength, tile["smile"].values])[detector == key]
            _put_rows(root, f"{metadata.SMILE}/{key}", ("wavelength", *metadata.SMILE_FIELDS), rows)
    if "rpc" in tile and tile["rpc"].dims == ("band", "rpc_term"):
        _put_rows(
            root, metadata.RPC, metadata.RPC_FIELDS, tile["rpc"].values[metadata.detector_order(detector)]
        )


def _put_images(root: Element, tile: xr.Dataset, cubes: Sequence[Path], others: Sequence[Path]) -> None:
    rows, columns = (tile.sizes[dim] for dim in model.grid_dims(tile))
    for cube in cubes:
        detector = cube.stem[-4:] if cube.stem.endswith(DETECTORS) else None
        bands = int((tile["detector"] == detector).sum()) if detector else tile.sizes["band"]
        fields = {"channels": bands, "name": cube.name, "dimension/columns": columns, "dimension/rows": rows}
        _put_all(_element(root, f"product/image/{(detector or 'merge').lower()}"), fields)
    transform, crs = grids.georeference(tile)
    if transform is not None and crs is not None:
        utm = re.fullmatch(r"EPSG:32([67])(\d\d)", crs.to_string())
        zone = utm and f"UTM_Zone{int(utm[2])}_{'North' if utm[1] == '6' else 'South'}"
        ortho = {
            "product/ortho/projection": zone or crs.to_string(),
            "product/ortho/resolution": f"{np.hypot(transform.a, transform.d):g}",
            "specific/widthOfOrthoScene": columns,
            "specific/heightOfOrthoScene": rows,
        }
        _put_all(root, ortho)
    listing = _element(root, "product/productFileInformation")
    for number, path in enumerate(sorted([*cubes, *others]), start=1):
        fields = {
            "name": path.name,
            "size": path.stat().st_size // 1000 if path.is_file() else "NA",
            "format": "binary",
        }
        _put_all(SubElement(listing, "file", number=str(number)), fields)


def covers(tile: xr.Dataset) -> dict[str, float]:
    """Per cent of the swath under cloud, haze, cirrus, snow and water, by DLR's names."""
    if "classes" not in tile or not (swath := tile["classes"].values != model.BACKGROUND).any():
        return {}
    covered = {tag: tile[name].values != 0 for tag, name in _COVERS.items() if name in tile}
    covered["waterCover"] = tile["classes"].values == model.WATER
    return {tag: 100 * float(pixels[swath].mean()) for tag, pixels in covered.items()}


def _put_quality(root: Element, tile: xr.Dataset) -> None:
    """DLR's summary figures, in its units: per cent, and thousandths."""
    flags: dict[str, object] = {tag: round(cover) for tag, cover in covers(tile).items()}
    quality = tile.attrs.get("quality")
    if isinstance(quality, Mapping) and quality.get("rating") in products.RATINGS:
        flags["overallQuality"] = products.RATINGS.index(quality["rating"])
    for tag, name in (("sceneAOT", "aot550"), ("sceneWV", "water_vapour")):
        if name in tile and np.isfinite(values := tile[name].values).any():
            flags[tag] = round(1000 * float(np.nanmean(values)))
    if "corner_sun_zenith" in tile:
        flags["sceneSZA"] = float(tile["corner_sun_zenith"][-1])
    _put_all(_element(root, "specific/qualityFlag"), flags)
