"""Writing METADATA.XML in DLR's layout, marked as ours, and HISTORY.XML."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import xarray as xr

from enmap_nb import __version__, model, records
from enmap_nb.formats import products
from enmap_nb.formats.enmap import acquisition, metadata, metadata_files, navigation
from enmap_nb.formats.enmap.acquisition import element
from enmap_nb.formats.enmap.metadata_files import put_all
from enmap_nb.formats.raster import grids
from enmap_nb.formats.text import parse_time
from enmap_nb.instrument.facts import DETECTORS

HISTORY = "HISTORY.XML"
# The layers whose values the XML sums up.
SUMMARISED = (*model.FLAG_MEANINGS.keys() - {"pixel_mask"}, "aot550", "water_vapour", "longitude", "latitude")
NOT_COMPUTED = -999

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_CORRECTION_TYPES = {"land": "Land_Mode", "water": "Water_Mode", "combined": "Combined"}
_COVERS = {
    "cloudCover": "cloud",
    "hazeCover": "haze",
    "cirrusCover": "cirrus",
    "snowCover": "snow",
    "cloudShadow": "cloud_shadow",
}
_OPTIONS = [
    "terrainCorrection",
    "ozoneValue",
    "season",
    "waterReflectanceProduct",
    "correctionType",
    "cirrusHazeRemoval",
    "bandInterpolation",
    "waterType",
]


def build(
    tile: xr.Dataset,
    bands: Mapping[str, np.ndarray],
    cubes: Sequence[Path],
    others: Sequence[Path],
    product_format: str,
) -> Element:
    """The XML of a tile, its cube's files and its other files.

    `bands` holds the `gain`, `offset`, `mean` and `deviation` of each band, in DLR's units.
    """
    root, tile = Element("level_X"), _for_its_images(tile)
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
        "base/sphere": "earth",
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
    if tile.attrs["sensor"] == products.ENMAP:
        fields |= {"specific/satelliteID": "01", "specific/pixelSize": 30}
    put_all(root, fields)
    acquisition.put_carried(root, tile)
    _put_options(root, tile)
    _put_corners(root, tile)
    _put_bands(root, tile, bands)
    metadata_files.put_files(root, tile, cubes, others)
    metadata_files.put_map(root, tile)
    _put_quality(root, tile)
    navigation.write(root, tile)
    for key in ("vnir", "swir"):
        times = tile.get(f"frame_time_{key}")
        if times is not None and times.dtype.kind == "M" and times.ndim == 1:
            parent = element(root, f"product/time/{key}")
            for number, time in enumerate(np.datetime_as_string(times.values, "us"), start=1):
                SubElement(parent, "frameTime", number=str(number)).text = f"{time}Z"
    return root


def _for_its_images(tile: xr.Dataset) -> xr.Dataset:
    """A crop in sensor geometry keeps the RPCs and line times of the whole; other tools need its own."""
    if "rpc" not in tile or "line" not in tile.dims or tile["rpc"].dims != ("band", "rpc_term"):
        return tile
    rpc = tile["rpc"].values.copy()
    for axis, dim in enumerate(("line", "column")):
        kept = tile[dim].values
        steps = np.unique(np.diff(kept)) if len(kept) > 1 else [1]
        if len(steps) > 1 or not steps[0]:
            return tile.drop_vars("rpc")
        rpc[:, axis], rpc[:, 5 + axis] = (rpc[:, axis] - kept[0]) / steps[0], rpc[:, 5 + axis] / steps[0]
    lines = tile["line"].values
    if lines.dtype.kind in "iu" and lines.max() < tile.sizes.get("frame", 0):
        tile = tile.isel(frame=lines)
    return tile.assign(rpc=tile["rpc"].variable.copy(data=rpc))


def history(tile: xr.Dataset) -> Element:
    """The software's version, the tile's provenance, every assumption and warning, and its rating."""
    root = Element("history", formatVersion=str(metadata.FORMAT_VERSION))
    put_all(root, {"product": products.product_name(tile.attrs), "software": f"enmap-nb {__version__}"})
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


def _put_rows(root: Element, path: str, fields: Sequence[str], rows: Iterable[np.ndarray]) -> None:
    parent = element(root, path)
    for number, row in enumerate(rows, start=1):
        band = SubElement(parent, "bandID", number=str(number))
        for tag, value in zip(fields, row.tolist()):
            SubElement(band, tag).text = repr(value) if math.isfinite(value) else "NA"


def _put_corners(root: Element, tile: xr.Dataset) -> None:
    if (corners := grids.corners(tile)) is not None:
        metadata_files.put_polygon(element(root, metadata.POLYGON), corners, _corner_times(tile))
    for variable, tag in metadata.ANGLES.items():
        if variable in tile:
            values = tile[variable].values.astype(float)
            values = metadata.complement(values) if variable == "corner_sun_zenith" else values
            put_all(element(root, f"specific/{tag}"), dict(zip(metadata.CORNERS, values)))


def _corner_times(tile: xr.Dataset) -> list[str]:
    if "corner_longitude" not in tile or not {"start_time", "stop_time"} <= tile.attrs.keys():
        return ["NA"] * len(metadata.CORNERS)
    start, stop = (parse_time(str(tile.attrs[key])) for key in ("start_time", "stop_time"))
    times = np.array([start, start, stop, stop, start + (stop - start) / 2])
    return [f"{time}Z" for time in np.datetime_as_string(times, "us")]


def _put_bands(root: Element, tile: xr.Dataset, bands: Mapping[str, np.ndarray]) -> None:
    wavelength, detector = tile["wavelength"].values, tile["detector"].values
    table = np.column_stack([wavelength, tile["fwhm"].values, bands["gain"], bands["offset"]])
    _put_rows(root, metadata.BANDS, metadata.BAND_FIELDS, table)
    moments = np.nan_to_num(bands["mean"], nan=metadata.EMPTY_BAND_MEAN), np.nan_to_num(bands["deviation"])
    table = np.column_stack([wavelength, *([float(f"{value:.6g}") for value in part] for part in moments)])
    _put_rows(root, metadata.STATISTICS, ("waveLength", "mean", "stdDeviation"), table)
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
        put_all(root, fields)
        if "smile" in tile and tile["smile"].dims == ("band", "smile_power"):
            rows = np.column_stack([wavelength, tile["smile"].values])[detector == key]
            _put_rows(root, f"{metadata.SMILE}/{key}", ("wavelength", *metadata.SMILE_FIELDS), rows)
    if "rpc" in tile and tile["rpc"].dims == ("band", "rpc_term"):
        _put_rows(
            root, metadata.RPC, metadata.RPC_FIELDS, tile["rpc"].values[metadata.detector_order(detector)]
        )


def covers(tile: xr.Dataset) -> dict[str, float]:
    """Per cent of the swath under cloud, haze, cirrus, snow and water, by DLR's names."""
    if "classes" not in tile or not (swath := tile["classes"].values != model.BACKGROUND).any():
        return {}
    covered = {tag: tile[name].values != 0 for tag, name in _COVERS.items() if name in tile}
    covered["waterCover"] = tile["classes"].values == model.WATER
    return {tag: 100 * float(pixels[swath].mean()) for tag, pixels in covered.items()}


def _put_quality(root: Element, tile: xr.Dataset) -> None:
    """The summary figures in DLR's units (per cent, and thousandths): ours, else those of DLR's product."""
    flags: dict[str, object] = dict.fromkeys([*_COVERS, "waterCover", "sceneSZA"], NOT_COMPUTED)
    for tag, (name, factor) in acquisition.FIGURES.items():
        flags[tag] = round(tile.attrs[name] * factor) if name in tile.attrs else NOT_COMPUTED
    flags |= {tag: round(cover) for tag, cover in covers(tile).items()}
    quality = tile.attrs.get("quality")
    if isinstance(quality, Mapping) and quality.get("rating") in products.RATINGS:
        flags["overallQuality"] = products.RATINGS.index(quality["rating"])
    for tag, name in (("sceneAOT", "aot550"), ("sceneWV", "water_vapour")):
        if name in tile and np.isfinite(values := tile[name].values).any():
            flags[tag] = round(1000 * float(np.nanmean(values)))
    if np.isfinite(along_each_axis := tile.attrs.get("geolocation_rmse_m", np.nan)):
        flags["orthoRMSE"] = round(math.sqrt(2) * along_each_axis)
    if "corner_sun_zenith" in tile:
        flags["sceneSZA"] = float(tile["corner_sun_zenith"][-1])
    put_all(element(root, "specific/qualityFlag"), flags)


def _put_options(root: Element, tile: xr.Dataset) -> None:
    """DLR's order options, as far as the tile says how it was corrected."""
    attrs, fields = tile.attrs, dict.fromkeys(_OPTIONS, "NA")
    if attrs["level"] == "L2A":
        given = records.provenance(tile).get("parameters")
        given = given if isinstance(given, Mapping) else {}
        fields["correctionType"] = _CORRECTION_TYPES.get(str(attrs.get("correction_mode")), "NA")
        fields["waterReflectanceProduct"] = attrs.get("dlr_water_product", "NA")
        fields["waterType"] = attrs.get("dlr_water_type", "NA")
        if isinstance(attrs.get("ozone"), float | int) and math.isfinite(attrs["ozone"]):
            fields["ozoneValue"] = f"{attrs['ozone']:.0f}"
        if "l2a.terrain" in given:
            fields["terrainCorrection"] = "Yes" if given["l2a.terrain"] else "No"
        if "l2a.cirrus" in given:
            veils = [name.title() for name in ("cirrus", "haze") if given.get(f"l2a.{name}")]
            fields["cirrusHazeRemoval"] = "_and_".join(veils) or "No"
    put_all(element(root, "processing"), fields)
