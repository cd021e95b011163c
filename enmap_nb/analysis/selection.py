"""Keeping the part of a tile that is wanted: its usable bands and pixels, or a study area."""

from typing import Any

import xarray as xr

from enmap_nb import records
from enmap_nb.analysis import band_sets, combining, flags, inputs, layers, pixels
from enmap_nb.analysis.inputs import Tiles
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.l2a.bands import overlap as detectors


def clean(tile: Tiles, *, mask: flags.Mask = flags.MASKED, overlap: str = "swir") -> xr.Dataset:
    """The good bands by rising wavelength, one detector in the overlap, and NaN in flagged pixels. Lazy.

    tile : a product, a mosaic or a stack, or a path. Several tiles are mosaicked or stacked first.
    mask : the flags that rule a pixel out, by their names in `quality_flags`. `defective` rules out single
        samples. `()` masks only what has no data.
    overlap : `swir`, `vnir`, `blend` or `both`: what to keep where the detectors see the same wavelengths

    The flag layers stay as they are, and the bands keep their numbers.
    """
    names = flags.checked(mask)
    if (overlap := str(overlap).lower()) not in detectors.CHOICES:
        raise ParameterError(f"overlap = {overlap!r}: choose one of {', '.join(detectors.CHOICES)}.")
    result = with_usable_samples(combining.as_one(tile), defects="defective" in names, overlap=overlap)
    keep = flags.of_pixels(result) & flags.ruling_out(names) == 0
    if any(name in result for name in flags.LAYERS):
        result = _masked(result, keep)
    return layers.finished(noting_no_clouds(result, names), "clean", mask=names, overlap=overlap)


def clip(tile: Tiles, aoi: Any, *, mask: bool = True) -> xr.Dataset:
    """The pixels whose centres lie in a study area. Lazy; of a stored product, only these strips are read.

    tile : a product, a mosaic or a stack, or a path. Several tiles are mosaicked or stacked first.
    aoi : a vector file in any CRS, a CSV file or DataFrame, a box (W, S, E, N in degrees), or a geometry.
        Points and lines stand for the window around them.
    mask : whether the pixels of the window that lie outside the polygons become no data
    """
    area, tiles = pixels.tiles_in(inputs.tiles_of(tile), aoi)
    result = pixels.cut(combining.as_one(tiles), area, mask=mask)
    return layers.finished(result, "clip", bounds=list(area.geometry.bounds), crs=area.crs.to_string())


def with_usable_samples(tile: xr.Dataset, *, defects: bool = True, overlap: str = "swir") -> xr.Dataset:
    """The tile's usable bands, without its defective samples."""
    if "band" not in tile.dims:
        return tile
    tile = layers.with_own_bands_only(tile)
    if defects and (defective := flags.defective(tile)) is not None:
        tile = _masked(tile, ~defective)
    if overlap == "blend" and "reflectance" in tile and layers.has_wavelengths(tile):
        tile = detectors.keep(tile, overlap)
    chosen = band_sets.usable(tile, "vnir" if overlap == "blend" else overlap)
    if not len(chosen):
        raise ProductError(f"{layers.name_of(tile)} has no good band. Check its good_band and its findings.")
    return tile if chosen.tolist() == list(range(tile.sizes["band"])) else tile.isel(band=chosen)


def noting_no_clouds(tile: xr.Dataset, mask: list[str]) -> xr.Dataset:
    if "cloud" not in mask or "cloud" in tile or "quality_flags" in tile:
        return tile
    return records.note(tile, "There is no cloud mask, so clouds were not masked.", code="no_cloud_mask")


def _masked(tile: xr.Dataset, keep: xr.Variable) -> xr.Dataset:
    """The main variable and what belongs to it. The atmosphere and the angles stay."""
    main = layers.quantity(tile)
    names = [
        name
        for name in layers.per_pixel(tile)
        if tile[name].dtype.kind == "f"
        and set(keep.dims) <= set(tile[name].dims)
        and (
            name.removesuffix("_uncertainty") in (main, "band_depth", "band_position")
            or "band" in tile[name].dims
        )
    ]
    return tile.assign({name: layers.blanked(tile.variables[name], keep) for name in names})
