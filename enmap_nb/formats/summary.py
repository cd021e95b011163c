"""The text of `enmap-nb info`."""

import re
from collections.abc import Iterator
from os import PathLike

import numpy as np
import xarray as xr

from enmap_nb import model
from enmap_nb.formats import layouts
from enmap_nb.formats.enmap import metadata_writer, stac
from enmap_nb.formats.products import RATINGS
from enmap_nb.formats.raster import grids


def describe(path: str | PathLike[str]) -> str:
    """A summary of the product at `path`, or a line for each if there are several."""
    found = layouts.find_products(path)
    if not found:
        raise layouts.no_product(path)
    if len(found) > 1:
        rows = [f"{ref.datatake}  {ref.level.upper():3}  tile {ref.tile:3}  {ref.address}" for ref in found]
        lines = [f"{len(found)} products. Give the path of one for its summary.", *rows]
    else:
        facts = [("Product", found[0].address), ("Level", found[0].level.upper()), *_facts(found[0].open())]
        lines = [f"{label:<16}{value}" for label, value in facts]
    # A file's own text must not steer the terminal.
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "?", line) for line in lines)


def _facts(tile: xr.Dataset) -> Iterator[tuple[str, object]]:
    attrs = tile.attrs
    if "datatake" in attrs:
        yield "Datatake", f"{attrs['datatake']}, tile {attrs.get('tile', 1)}"
    if "start_time" in attrs:
        yield "Acquired", attrs["start_time"]
    if "sensor" in attrs:
        yield "Sensor", attrs["sensor"]
    if "producer" in attrs:
        yield "Made by", f"{attrs['producer']} {attrs.get('processor_version', '')}".strip()
    if {"reflectance", "radiance", "counts"} & set(tile.data_vars):
        yield from _image_facts(tile)
    if verdict := attrs.get("quality"):
        yield "Quality", verdict["rating"]
        yield from (("", reason) for reason in verdict["reasons"] if reason not in attrs.get("warnings", []))
    if (rank := attrs.get("dlr_overall_quality")) is not None:
        yield "DLR's rating", RATINGS[min(rank, 2)]
    yield from (("Warning", text) for text in attrs.get("warnings", []))
    yield from (("Note", text) for text in attrs.get("notes", []))


def _image_facts(tile: xr.Dataset) -> Iterator[tuple[str, object]]:
    cube, dims = model.cube(tile), model.grid_dims(tile)
    units = cube.attrs.get("units", "1")
    yield "Values", cube.name if units == "1" else f"{cube.name} in {units}"
    yield "Size", f"{tile.sizes['band']} bands, {tile.sizes[dims[0]]} rows, {tile.sizes[dims[1]]} columns"
    for detector in dict.fromkeys(tile["detector"].values[np.isfinite(tile["wavelength"].values)]):
        centres = tile["wavelength"].values[tile["detector"].values == detector]
        yield detector, f"{len(centres)} bands, {centres.min():.1f} to {centres.max():.1f} nm"
    if "good_band" in tile.variables:
        yield "Bad bands", int((~tile["good_band"]).sum())
    transform, crs = grids.georeference(tile)
    if transform is None or crs is None:
        yield "Grid", "sensor geometry"
    else:
        yield (
            "Grid",
            f"{crs.to_string()}, pixels of {np.hypot(transform.a, transform.d):g} {crs.units_factor[0]}",
        )
    if (corners := stac.footprint(tile)) is not None and np.isfinite(corners[0][-1]):
        yield "Centre", f"latitude {corners[1][-1]:.4f}, longitude {corners[0][-1]:.4f}"
    for name in ("sun_zenith", "sun_azimuth"):
        if name in tile or f"corner_{name}" in tile:
            angles = tile[name].values if name in tile else tile[f"corner_{name}"].values[-1]
            yield name.replace("_", " ").capitalize(), f"{np.nanmedian(angles):.1f}°"
    if covers := metadata_writer.covers(tile):
        yield (
            "Cover",
            ", ".join(
                f"{name.removesuffix('Cover').replace('Shadow', ' shadow')} {share:.0f} %"
                for name, share in covers.items()
            ),
        )
    layers = sorted(
        str(name) for name in tile.data_vars if set(dims) <= set(tile[name].dims) and name != cube.name
    )
    yield "Layers", ", ".join(layers) or "none"
