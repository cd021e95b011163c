"""Finding and opening L1B, L1C and L2A products in DLR's layout: DLR's own, ours, and users' crops."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from rasterio.transform import Affine

from enmap_nb import model, records
from enmap_nb.errors import ProductError
from enmap_nb.formats import products
from enmap_nb.formats.archives import Member
from enmap_nb.formats.enmap import acquisition, extras, metadata
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.products import CUBE_SUFFIX, MASK_SUFFIX, ProductRef
from enmap_nb.formats.raster import grids, images
from enmap_nb.formats.raster.images import Image, Scaling
from enmap_nb.instrument.facts import DETECTORS

XML = "METADATA.XML"
CUBE_ATTRS = {
    "radiance": {"long_name": "at-sensor spectral radiance", "units": model.RADIANCE_UNITS},
    "reflectance": {"standard_name": "surface_bidirectional_reflectance", "units": "1"},
}
TEST_FLAG_ATTRS = {
    "long_name": "test flags",
    "flag_masks": np.array([3, 3, 3, 4, 8, 16, 32, 64, 128], np.uint8),
    "flag_values": np.array([1, 2, 3, 4, 8, 16, 32, 64, 128], np.uint8),
    "flag_meanings": "reduced_quality low_quality not_produced interpolated_swir interpolated_vnir "
    "saturated_swir saturated_vnir artefact_swir artefact_vnir",
}

_FOOTPRINT_MARGIN = 0.05  # degrees
_IMAGE_ENDINGS = (*images.GDAL_ENDINGS, ".bsq", ".bil", ".bip", ".img", ".dat", "")
_ANCHOR = re.compile(r"(.*?)(METADATA\.XML|SPECTRAL_IMAGE(_VNIR|_SWIR)?(_COG)?(\.\w+)?)", re.IGNORECASE)


@dataclass(frozen=True)
class Files:
    """A product's files by what follows its prefix, in upper case and without `_COG`."""

    prefix: str
    by_ending: Mapping[str, Member]

    def image_file(self, suffix: str) -> Member | None:
        names = (suffix + ending.upper() for ending in _IMAGE_ENDINGS)
        return next((self.by_ending[name] for name in names if name in self.by_ending), None)

    def image(self, suffix: str) -> Image | None:
        if (file := self.image_file(suffix)) is None:
            return None
        extension = file.name.rpartition(".")[2].upper()
        header = self.by_ending.get(f"{suffix}.HDR") or self.by_ending.get(f"{suffix}.{extension}.HDR")
        return images.open_image(file, header)


def find(folder: Sequence[Member]) -> Iterator[ProductRef]:
    """The products among the files of one folder."""
    prefixes = {found[1].upper() for file in folder if (found := _ANCHOR.fullmatch(file.name))}
    groups: dict[str, dict[str, Member]] = {prefix: {} for prefix in sorted(prefixes, key=len, reverse=True)}
    for file in folder:
        name = file.name.upper()
        prefix = next((prefix for prefix in groups if name.startswith(prefix)), None)
        if prefix is not None and (prefix or _is_product_file(name, folder)):
            groups[prefix][re.sub(r"_COG(?=\.)", "", name[len(prefix) :])] = file
    for prefix, by_ending in groups.items():
        files = Files(prefix, by_ending)
        cubes = [cube for part in ("", "_VNIR", "_SWIR") if (cube := files.image_file(CUBE_SUFFIX + part))]
        if XML not in by_ending and not cubes:
            continue
        main = by_ending.get(XML) or cubes[0]
        # Other missions have a METADATA.XML too.
        if (cubes or products.parse_name(prefix)) and (attrs := _identity(files, main)):
            members = (main, *(file for file in by_ending.values() if file != main))
            level, version = attrs["level"].lower(), attrs.get("processor_version", "")
            yield ProductRef(
                level, attrs["datatake"], attrs["tile"], version, members, partial(_open, files, attrs)
            )


def _is_product_file(name: str, folder: Sequence[Member]) -> bool:
    """Without a prefix, only known names belong to the product, unless it is ours and lists its files."""
    known = (CUBE_SUFFIX, "QL_", XML, "HISTORY.XML")
    return name.startswith(known) or any(file.name.upper() == extras.LISTING for file in folder)


def _identity(files: Files, main: Member) -> dict[str, Any]:
    """Level, datatake and tile: from the name if it has them, since the XML is slow to read."""
    if attrs := products.parse_name(main.name):
        return attrs
    folder = main.folder.rpartition("/")[2]
    attrs = products.parse_name(folder)
    if not attrs and (level := re.search("L1B|L1C|L2A", f"{files.prefix} {folder.upper()}")):
        attrs["level"] = level[0]
    if XML in files.by_ending:
        try:
            attrs |= metadata.attributes(metadata.load(main), main)
        except ProductError:
            if not attrs:  # Otherwise opening it tells, and one bad product does not hide the others.
                raise
    if attrs.get("level") not in ("L1B", "L1C", "L2A"):
        if XML in files.by_ending:
            raise ProductError(f"{main} states no level of L1B, L1C or L2A. Download the product again.")
        return {}
    return {"datatake": products.safe_name(main.name[: len(files.prefix)] or folder), "tile": 1} | attrs


def _open(files: Files, named: dict[str, Any], _: EnviParameters) -> xr.Dataset:
    xml = files.by_ending.get(XML)
    meta = metadata.parse(metadata.load(xml), xml) if xml else _without_xml(files, named)
    if meta.tile.attrs["level"] != named["level"]:
        raise ProductError(
            f"{xml} describes an {meta.tile.attrs['level']} product but is named {named['level']}. "
            "Put the product's own XML beside its images."
        )
    tile = meta.tile.assign_attrs(named | meta.tile.attrs)
    listing = files.by_ending.get(extras.LISTING)
    stored = extras.read(listing, files.by_ending.get(extras.ARRAYS)) if listing and xml else None
    tile, reference = _add_images(tile, files, meta, stored)
    tile = _restore(tile, files, stored, reference) if stored else acquisition.label_water(tile)
    if not stored and _lies_elsewhere(tile, reference.shape):
        tile = records.warn(
            tile,
            f"{reference.file.name} lies outside the footprint in the XML: is it of another tile?",
            code="outside_footprint",
        )
    if meta.size and meta.size != reference.shape[1:]:
        tile = records.note(
            tile,
            f"The images are a crop of the {meta.size[0]} × {meta.size[1]} pixel product.",
            code="cropped_product",
            rows=meta.size[0],
            columns=meta.size[1],
        )
    return tile


def _add_images(
    tile: xr.Dataset, files: Files, meta: metadata.Metadata, stored: extras.Extras | None
) -> tuple[xr.Dataset, Image]:
    """Add the cube and DLR's quality layers to a tile of metadata; also returns the cube's first image."""
    level = tile.attrs["level"]
    parts = band_ranges(tile)
    cubes = [_required(files, CUBE_SUFFIX + part, len(bands)) for part, bands in parts.items()]
    reference = cubes[0]
    grid = grids.empty_grid(reference, on_map=level != "L1B")
    _check_size(reference, meta, may_be_crop="y" in grid.dims)
    name = "reflectance" if level == "L2A" else "radiance"
    blocks = []
    for image, bands in zip(cubes, parts.values()):
        _window(image, reference, level)
        blocks.append(images.lazy(image, _scaling(image, name, meta.gain[bands], meta.offset[bands])))
    dims = model.grid_dims(grid)
    layers: dict[str, tuple] = {name: (("band", *dims), da.concatenate(blocks), dict(CUBE_ATTRS[name]))}
    masks = [_layer(files, MASK_SUFFIX + part, len(bands), reference, level) for part, bands in parts.items()]
    if all(mask is not None for mask in masks):
        attrs = model.flag_attrs("pixel mask", [*model.FLAG_MEANINGS["pixel_mask"], "background"])
        attrs["flag_values"] = np.array([0, 1, 255], np.uint8)
        layers["pixel_mask"] = (("band", *dims), da.concatenate(masks), attrs)
    for layer, suffix in products.QUALITY_SUFFIXES.items():
        if (values := _layer(files, suffix, 1, reference, level)) is not None:
            meanings = model.FLAG_MEANINGS.get(layer)
            attrs = model.flag_attrs(layer.replace("_", " "), meanings) if meanings else dict(TEST_FLAG_ATTRS)
            layers[layer] = (dims, values[0], attrs)
    tile = tile.assign_coords(grid.coords).assign(layers).assign_attrs(grid.attrs)
    if level == "L2A" and not stored and "bbl" in reference.per_band:
        tile = tile.assign_coords(good_band=("band", reference.per_band["bbl"] > 0))
    if level == "L2A" and not stored and "good_band" not in tile.coords:
        tile = tile.assign_coords(good_band=("band", ~_empty_bands(reference)))
    return tile, reference


def _empty_bands(image: Image) -> np.ndarray:
    """Where no XML names them. One row shows which bands need a closer look."""
    middle, nodata = image.shape[1] // 2, [products.REFLECTANCE_NODATA, image.nodata or np.nan]

    def is_empty(values: np.ndarray) -> np.ndarray:
        return (np.isin(values, nodata) | np.isnan(values)).all(axis=(1, 2))

    empty = is_empty(image.read_rows(middle, middle + 1))
    for band in np.flatnonzero(empty).tolist():
        empty[band] = is_empty(image.read([band]))[0]
    return empty


def band_ranges(tile: xr.Dataset) -> dict[str, np.ndarray]:
    """The bands in each of the cube's files, by the end of its suffix."""
    if tile.attrs["level"] != "L1B":
        return {"": np.arange(tile.sizes["band"])}
    ranges = {f"_{key}": np.flatnonzero(tile["detector"].values == key) for key in DETECTORS}
    return {part: bands for part, bands in ranges.items() if len(bands)}


def _required(files: Files, suffix: str, bands: int) -> Image:
    image = files.image(suffix)
    if image is None:
        folder = next(iter(files.by_ending.values())).folder
        raise ProductError(
            f"{folder} lacks the image {files.prefix}{suffix}. Unpack or copy the whole product."
        )
    _check_bands(image, bands)
    return image


def _layer(files: Files, suffix: str, bands: int, reference: Image, level: str) -> da.Array | None:
    if (image := files.image(suffix)) is None:
        return None
    _check_bands(image, bands)
    return images.lazy(image)[_window(image, reference, level)].astype(np.uint8)


def _check_bands(image: Image, bands: int) -> None:
    if image.shape[0] != bands:
        raise ProductError(
            f"{image.file} has {image.shape[0]} bands where {bands} are expected. "
            "It was swapped with another file or cut to some bands; restore the original."
        )


def _check_size(image: Image, meta: metadata.Metadata, *, may_be_crop: bool) -> None:
    """A smaller image on a map is a crop and knows its place. In sensor geometry its place is lost."""
    rows, columns = image.shape[1:]
    if meta.size is None or meta.size == (rows, columns):
        return
    # The XML of a crop still agrees with itself.
    if not (
        may_be_crop
        and meta.map_size in (None, meta.size)
        and rows <= meta.size[0]
        and columns <= meta.size[1]
    ):
        raise ProductError(
            f"{image.file} has {rows} × {columns} pixels, but the XML says {meta.size[0]} × {meta.size[1]}. "
            "Restore the original image; only L1C and L2A products can be cropped."
        )


def _window(image: Image, reference: Image, level: str) -> tuple[slice, ...]:
    """The part of an image that lies on the cube's grid: less than all if only the cube was cropped."""
    (rows, columns), start = reference.shape[1:], (0, 0)
    if level != "L1B" and image.transform is not None and reference.transform is not None:
        step = ~image.transform @ reference.transform
        start = round(step.f), round(step.c)
        fits = step.almost_equals(Affine.translation(start[1], start[0]), 0.01) and image.crs == reference.crs
        fits = fits and 0 <= start[0] <= image.shape[1] - rows and 0 <= start[1] <= image.shape[2] - columns
    else:
        fits = image.shape[1:] == (rows, columns)
    if not fits:
        raise ProductError(
            f"{image.file} ({image.shape[1]} × {image.shape[2]} pixels) is not on the grid of "
            f"{reference.file.name}. One of them was swapped or resampled; restore the original."
        )
    return np.s_[:, start[0] : start[0] + rows, start[1] : start[1] + columns]


def _lies_elsewhere(tile: xr.Dataset, shape: tuple[int, ...]) -> bool:
    """Whether the image's centre is far outside the XML's footprint."""
    centre = grids.geographic(tile, np.array(shape[1] / 2), np.array(shape[2] / 2))
    if centre is None or "corner_longitude" not in tile:
        return False
    east = ((tile["corner_longitude"].values - centre[0] + 180) % 360 - 180) * np.cos(np.radians(centre[1]))
    north = tile["corner_latitude"].values - centre[1]
    return max(east.min(), -east.max(), north.min(), -north.max()) > _FOOTPRINT_MARGIN


def _scaling(image: Image, name: str, gain: np.ndarray, offset: np.ndarray) -> Scaling:
    expected = "int16" if name == "reflectance" else "uint16"
    if image.dtype.itemsize == 1 or (image.dtype.itemsize == 2 and image.dtype.name != expected):
        raise ProductError(
            f"{image.file} holds {image.dtype.name}, but {name} is stored as {expected}. "
            "It was swapped with another file or converted; restore the original."
        )
    if not np.isfinite(gain + offset).all():
        raise ProductError(f"{image.file} has no gain or offset for some bands. Restore the product's {XML}.")
    declared = image.nodata or None  # A reflectance of 0 is valid, whatever the file says.
    if name == "reflectance":
        return Scaling(gain, offset, products.REFLECTANCE_NODATA, declared)
    factor = products.MILLIWATTS_PER_WATT
    return Scaling(gain * factor, offset * factor, products.RADIANCE_NODATA, declared)


def _without_xml(files: Files, named: dict[str, Any]) -> metadata.Metadata:
    """What the cube says about itself. Band sets change with the date, so none is assumed."""
    level = named["level"]
    image = files.image(CUBE_SUFFIX)
    if image is None or (level != "L2A" and "gain" not in image.per_band):
        folder = next(iter(files.by_ending.values())).folder
        raise ProductError(
            f"{folder} lacks the {XML} that gives the radiance its scale. Put it beside the images."
        )
    bands = image.shape[0]
    wavelength, fwhm = (image.per_band.get(key, np.full(bands, np.nan)) for key in ("wavelength", "fwhm"))
    if "wavelength" in image.per_band:
        wavelength, fwhm = grids.in_nanometres(wavelength, wavelength), grids.in_nanometres(fwhm, wavelength)
    coords = grids.band_coordinates(wavelength, fwhm, grids.guess_detector(wavelength))
    tile = xr.Dataset(coords=coords, attrs=named | {"producer": image.tags.get("producer", "DLR")})
    if tile.attrs["producer"] == "DLR":
        tile.attrs["sensor"] = products.ENMAP
    unknown = "angles" if "wavelength" in image.per_band else "wavelengths and angles"
    tile = records.warn(tile, f"The product has no {XML}, so its {unknown} are unknown.", code="no_metadata")
    gain = image.per_band.get("gain", np.full(bands, products.REFLECTANCE_GAIN))
    return metadata.Metadata(tile, gain, image.per_band.get("offset", np.zeros(bands)), None)


def _restore(tile: xr.Dataset, files: Files, stored: extras.Extras, reference: Image) -> xr.Dataset:
    """Make one of our products the dataset that was written."""
    tile = tile.assign_attrs(stored.attrs)
    kept = {name: tile.variables[name] for name in ("y", "x", "spatial_ref") if name in tile.variables}
    coordinates = list(kept)
    for name, entry in stored.variables.items():
        if name in stored.arrays:
            values = stored.arrays[name]
        elif name in tile.variables:
            values = tile.variables[name].data
        elif "suffix" in entry and (image := files.image(entry["suffix"])):
            values = _extra_image(image, entry, _window(image, reference, tile.attrs["level"]))
        else:
            if "suffix" in entry:
                tile = records.note(
                    tile, f"The product's layer {name} is missing.", code="layer_missing", layer=name
                )
            continue
        kept[name] = xr.Variable(entry["dims"], values, entry["attrs"])
        coordinates += [name] * entry["coordinate"]
    if "line" in kept and len(kept["line"]) != reference.shape[1]:
        raise ProductError(f"{reference.file} was cropped without a map. Restore the original image.")
    for dim in (dim for dim in ("line", "column") if dim in tile.coords and dim not in kept):
        # A smaller image was cropped at a place that is not known.
        if tile.attrs.get(f"scene_{dim}s", tile.sizes[dim]) == tile.sizes[dim]:
            kept[dim] = tile.variables[dim]
    return xr.Dataset(kept, attrs=tile.attrs).set_coords(coordinates)


def _extra_image(image: Image, entry: Mapping[str, Any], window: tuple[slice, ...]) -> da.Array:
    """A layer or cube of ours that DLR's products do not have."""
    scaled = "gain" in image.per_band
    scaling = Scaling(image.per_band["gain"], image.per_band["offset"], image.nodata) if scaled else None
    values = images.lazy(image, scaling)[window].astype(entry["dtype"])
    return values[0] if len(entry["dims"]) == 2 else values
