"""Writing a tile as a product."""

import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from enmap_nb import __version__, model, portable, records, threads
from enmap_nb.errors import OutputError, ParameterError
from enmap_nb.formats import products
from enmap_nb.formats.enmap import cf, containers, dlr, extras, layers, metadata, metadata_writer, stac
from enmap_nb.formats.parameters import OutputParameters
from enmap_nb.formats.publish import staged_folder
from enmap_nb.formats.raster import grids
from enmap_nb.formats.raw import l0

# The words of `processing/productFormat`; DLR has the first five.
_FORMAT_NAMES = {
    "geotiff": "GeoTIFF",
    "bsq": "BSQ",
    "bil": "BIL",
    "bip": "BIP",
    "jpeg2000": "JPEG2000",
    "cog": "GeoTIFF",
    "netcdf": "netCDF",
    "zarr": "Zarr",
}


def write_product(
    tile: xr.Dataset,
    folder: str | PathLike[str],
    output: OutputParameters | None = None,
    *,
    format: str | None = None,
    replace: bool = False,
    review: Callable[[xr.Dataset], xr.Dataset] | None = None,
) -> Path:
    """Write an L0, L1B, L1C or L2A tile into `folder`, which appears whole or not at all, and return it.

    `format` names the container, and outranks `output`: geotiff (the default), cog, bsq, bil, bip, jpeg2000,
    netcdf or zarr. The files are named for the tile's attribute `sensor`.

    Every block is computed once. Radiance is stored in 65534 steps between each band's extremes and
    reflectance in steps of 0.0001. Other variables are stored exactly, unless their `encoding` has a
    `scale_factor`, which asks for int16. `review` gets the tile as stored and returns it with further layers
    and attributes, which are stored too: so quality control need not compute the tile again.
    """
    container = _container(output if format is None else format)
    if not isinstance(tile, xr.Dataset):
        raise ParameterError(
            f"write_product takes one tile (an xarray.Dataset), and got {type(tile).__name__}. "
            "Write each tile into a folder of its own."
        )
    folder = Path(folder).expanduser().resolve()
    _check_replaceable(tile, folder, replace)
    tile = _as_product(tile)
    if tile.attrs["level"] == "L0":
        return l0.write(tile, folder, replace=replace)
    size = layers.stored_bytes(tile)
    with staged_folder(folder, replace=replace, needs_bytes=size) as stage, containers.gdal_settings():
        stem = stage / products.product_name(tile.attrs)
        stored, tile = layers.write(tile, layers.image_names(tile), stem)
        if review is not None:
            stored, tile = _store_review(tile, portable.bare(review(tile)), stored, stem)
        _finish(tile, stored, stem, container)
    threads.release_memory()
    return folder


def _container(asked: OutputParameters | str | None) -> str:
    name = asked.format if isinstance(asked, OutputParameters) else str(asked or OutputParameters().format)
    if name.lower() not in _FORMAT_NAMES:
        raise ParameterError(f"There is no format {name!r}. Choose one of {', '.join(_FORMAT_NAMES)}.")
    return name.lower()


def _store_review(
    tile: xr.Dataset, reviewed: xr.Dataset, stored: list[layers.Layer], stem: Path
) -> tuple[list[layers.Layer], xr.Dataset]:
    """Store the images that a review added, or made anew."""
    names = layers.image_names(reviewed)
    changed = [
        name for name in names if name not in tile.variables or reviewed[name].data is not tile[name].data
    ]
    kept = [layer for layer in stored if layer.name in names and layer.name not in changed]
    for path in (
        path for layer in stored if layer.name not in names or layer.name in changed for path in layer.files
    ):
        path.unlink()
    added, reviewed = layers.write(reviewed, changed, stem)
    return kept + added, reviewed


def _finish(tile: xr.Dataset, stored: list[layers.Layer], stem: Path, container: str) -> None:
    """Convert the images and add the descriptions. The XML comes last: it marks a product as whole."""
    cube = next(layer for layer in stored if layer.suffix == products.CUBE_SUFFIX)
    bands = {key: cube.per_band(key) for key in ("gain", "offset", "mean", "deviation")}
    tile = products.without_empty_bands(tile, np.isnan(bands["mean"]))
    files = layers.write_quicklooks(tile, stem) + layers.write_detector_map(tile, stem)
    # Read now, since converting and packing replace the files.
    summarised = [name for name in metadata_writer.SUMMARISED if name in tile.data_vars]
    tile = tile.assign({name: tile.variables[name].compute(scheduler="synchronous") for name in summarised})
    if container in cf.ENDINGS:
        cube_files = [cf.write(tile, stem, container)]
        for path in (path for layer in stored for path in layer.files):
            path.unlink()
    else:
        stored = stored + layers.write_blanks(tile, stem)
        cube_files = [
            containers.convert(path, description, container) for path, description in cube.files.items()
        ]
        files += _finish_images([layer for layer in stored if layer is not cube], container)
    history, xml = (Path(f"{stem}-{name}") for name in (metadata_writer.HISTORY, dlr.XML))
    metadata_writer.save(metadata_writer.history(tile), history)
    root = metadata_writer.build(tile, bands, cube_files, [*files, history, xml], _FORMAT_NAMES[container])
    if container not in cf.ENDINGS:
        in_xml = metadata.parse(root, stem.name).tile
        extras.write(tile, in_xml, {layer.name: layer.suffix for layer in stored}, stem)
    stac.write(tile, stem, cube_files, files, container)
    metadata_writer.save(root, xml)


def _finish_images(stored: list[layers.Layer], container: str) -> list[Path]:
    """The layers beside the cube stay GeoTIFFs, and flags are compressed."""
    files = {path: description for layer in stored for path, description in layer.files.items()}
    if container == "cog":
        return [containers.convert(path, description, container) for path, description in files.items()]
    containers.each(containers.pack, [path for layer in stored if layer.packable for path in layer.files])
    return list(files)


def _check_replaceable(tile: xr.Dataset, folder: Path, replace: bool) -> None:
    if not (replace and folder.is_dir() and any(folder.iterdir())):
        return
    if "source" in tile.attrs and Path(tile.attrs["source"]).resolve().is_relative_to(folder):
        raise OutputError(f"{folder} holds the input, which is never changed. Choose another folder.")
    if not any(
        path.name.endswith((extras.LISTING, l0.ANNOTATIONS, *cf.ENDINGS.values()))
        and (path.name.startswith("ENMAP01-") or products.parse_name(path.name))
        for path in folder.iterdir()
    ):
        raise OutputError(f"{folder} holds no product of enmap-nb to replace. Choose another folder.")


def _as_product(tile: xr.Dataset) -> xr.Dataset:
    """The tile with our name on it, and in L1B with its bands in the order of the files."""
    level = str(tile.attrs.get("level", "")).upper()
    needed = {"L0": "counts", "L2A": "reflectance"}.get(level, "radiance")
    if level not in ("L0", "L1B", "L1C", "L2A") or needed not in tile:
        raise OutputError(
            f"A tile of level {level or 'unknown'} without {needed} cannot be written. "
            "Set its attribute `level` to L1B or L1C for radiance, or to L2A for reflectance."
        )
    if level != "L0":
        tile = _as_image(portable.bare(portable.restore(tile)), needed)
    attrs: dict[str, Any] = {"datatake": "scene", "tile": 1} | records.for_history(tile).attrs
    attrs["sensor"] = products.sensor_name(tile)
    attrs.pop("source", None)
    if attrs.get("producer") == "DLR" and "processor_version" in attrs:
        attrs["dlr_processor_version"] = attrs["processor_version"]
    attrs["processor_version"] = ".".join(f"{int(part):02}" for part in re.findall(r"\d+", __version__)[:3])
    attrs |= {"level": level, "tile": int(attrs["tile"]), "producer": products.PRODUCER}
    if isinstance(attrs.get("quality"), dict) and attrs["quality"].get("level") != level:
        del attrs["quality"]  # The verdict on an earlier level says nothing of this one.
        tile = tile.drop_vars(products.QUALITY_CONTROL, errors="ignore")
    if level == "L1B" and (np.diff(order := metadata.detector_order(tile["detector"].values)) != 1).any():
        tile = tile.isel(band=order)
    tile = tile.copy()
    tile.attrs = attrs
    if "corner_sun_zenith" in tile:  # Every container holds the value that the XML gives back.
        zenith = tile["corner_sun_zenith"]
        tile["corner_sun_zenith"] = zenith.copy(data=metadata.complement(metadata.complement(zenith.values)))
    return tile


def _as_image(tile: xr.Dataset, name: str) -> xr.Dataset:
    """Spectra without a grid become one line of pixels, and bands get the coordinates that files state."""
    if "band" not in tile[name].dims or "wavelength" not in tile.variables or not tile[name].size:
        raise OutputError(
            f"The tile's {name} is empty, or lacks the dimension `band` with its `wavelength`. "
            "To write one band, select it with a list, such as tile.isel(band=[40])."
        )
    if not set(model.grid_dims(tile)) <= set(tile[name].dims):
        others = [dim for dim in tile[name].dims if dim != "band"]
        if len(others) > 1 or {"y", "x", "line", "column"} & {*tile.variables, *tile.dims}:
            raise OutputError(
                f"The tile's {name} has the dimensions {tile[name].dims}, not band and two of a grid. "
                "Select rows and columns with slices or lists, which keep their dimensions."
            )
        tile = (
            tile.rename({others[0]: "column"})
            if others
            else tile.assign({name: tile[name].expand_dims("column", -1)})
        )
        layers = [key for key in tile.data_vars if "column" in tile[key].dims]
        tile = tile.assign(
            {key: tile[key].expand_dims("line").transpose(..., "line", "column") for key in layers}
        )
    wavelength = tile["wavelength"].values
    usual = grids.band_coordinates(
        wavelength, grids.widths_from_spacing(wavelength), grids.guess_detector(wavelength)
    )
    return tile.assign_coords({key: value for key, value in usual.items() if key not in tile.variables})
