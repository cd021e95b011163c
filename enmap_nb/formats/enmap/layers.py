"""Turning a tile's variables into described GeoTIFFs, in one pass over its graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb import model, portable
from enmap_nb.formats import products
from enmap_nb.formats.archives import Member
from enmap_nb.formats.enmap import containers, dlr
from enmap_nb.formats.enmap.containers import Description
from enmap_nb.formats.products import CUBE_SUFFIX, MASK_SUFFIX
from enmap_nb.formats.raster import grids, images, packed, streaming

_DLR_SUFFIXES = {"pixel_mask": MASK_SUFFIX, **products.QUALITY_SUFFIXES}
_LEGEND_KEYS = ("long_name", "flag_values", "flag_masks", "flag_meanings")


@dataclass(frozen=True)
class Layer:
    """A stored variable. In L1B, the cube and the pixel mask have one file for each detector."""

    name: str
    suffix: str
    files: dict[Path, Description]
    packable: bool  # single bytes, not yet compressed

    def per_band(self, key: str) -> np.ndarray:
        return np.concatenate([description.per_band[key] for description in self.files.values()])


def cube_name(tile: xr.Dataset) -> str:
    return "reflectance" if tile.attrs["level"] == "L2A" else "radiance"


def image_names(tile: xr.Dataset) -> list[str]:
    """The variables that are stored as images."""
    grid = set(model.grid_dims(tile))
    return sorted(
        str(name)
        for name, variable in tile.variables.items()
        if grid <= set(variable.dims)
        and variable.ndim <= 3
        and variable.dtype.kind in "biuf"
        and variable.size
    )


def stored_bytes(tile: xr.Dataset) -> int:
    return sum(tile[name].size * _coding(tile, name).dtype.itemsize for name in image_names(tile))


def write(tile: xr.Dataset, names: Sequence[str], stem: Path) -> tuple[list[Layer], xr.Dataset]:
    """Store the named images and compute all other lazy arrays. Also returns the tile as it is now stored."""
    grid, all_images = model.grid_dims(tile), image_names(tile)
    ordered = {name: tile.variables[name].transpose(..., *grid) for name in names}
    byte_cubes = [name for name in names if _is_byte_cube(tile, name)]
    plain = [name for name in names if name not in byte_cubes]
    plans = {name: _allocate(tile, name, stem, later=name in byte_cubes) for name in names}
    small = {name: array for name, array in tile.variables.items() if array.chunks and name not in all_images}
    cubes = {name: array.data if array.ndim == 3 else array.data[None] for name, array in ordered.items()}
    figures, computed = streaming.store(
        [(cubes[name], plans[name][2]) for name in plain],
        [array.data for array in small.values()]
        + [packed.pieces(cubes[name], plans[name][2].dtype) for name in byte_cubes],
        stem.parent,
    )
    figures_of = dict(zip(plain, figures))
    for name, pieces in zip(byte_cubes, computed[len(small) :]):
        _, parts, target = plans[name]
        for path, bands in parts.items():
            packed.write(path, pieces[bands], target.shape, target.dtype, *grids.georeference(tile))
        figures_of[name] = np.zeros((len(pieces), 2))
    tile = _replaced(
        tile, {name: array.copy(data=values) for (name, array), values in zip(small.items(), computed)}
    )
    layers, stored = [], {}
    described = tile
    if cube_name(tile) in figures_of:
        described = products.without_empty_bands(tile, figures_of[cube_name(tile)][:, 2] == 0)
    for name, array in ordered.items():
        suffix, parts, target = plans[name]
        files = _described(parts, _description(described, name, target, figures_of[name]))
        layers.append(Layer(name, suffix, files, packable=target.dtype.itemsize == 1 and name in plain))
        values = da.concatenate([_reopened(path, part) for path, part in files.items()])
        values = values.astype(array.dtype)
        encoding = {"scale_factor": target.step} if target.coding == "fixed" else {}
        stored[name] = xr.Variable(
            array.dims, values[0] if array.ndim == 2 else values, array.attrs, encoding
        )
    return layers, _replaced(tile, stored)


def _is_byte_cube(tile: xr.Dataset, name: str) -> bool:
    return tile.variables[name].ndim == 3 and _coding(tile, name).dtype.itemsize == 1


def _replaced(tile: xr.Dataset, variables: dict) -> xr.Dataset:
    coordinates = {name: variable for name, variable in variables.items() if name in tile.coords}
    layers = {name: variable for name, variable in variables.items() if name not in coordinates}
    return tile.assign_coords(coordinates).assign(layers)


def _coding(tile: xr.Dataset, name: str, places: Sequence[tuple[Path, int]] = ()) -> streaming.Target:
    variable = tile.variables[name]
    rows, columns = (tile.sizes[dim] for dim in model.grid_dims(tile))
    if name == cube_name(tile) == "radiance":
        return streaming.Target(places, (rows, columns), np.dtype("<u2"), "stretched")
    step = products.REFLECTANCE_GAIN if name == cube_name(tile) else variable.encoding.get("scale_factor")
    if step not in (None, 1) and variable.dtype.kind == "f":
        return streaming.Target(places, (rows, columns), np.dtype("<i2"), "fixed", float(step))
    dtype = np.dtype("<f4") if variable.dtype == np.float16 else variable.dtype.newbyteorder("<")
    is_flag = variable.dtype.kind == "b" or name in _DLR_SUFFIXES
    return streaming.Target(places, (rows, columns), np.dtype("u1") if is_flag else dtype)


def _allocate(
    tile: xr.Dataset, name: str, stem: Path, *, blank: bool = False, later: bool = False
) -> tuple[str, dict[Path, np.ndarray], streaming.Target]:
    """Lay out a variable's files, or only reserve their names for `later`.

    Returns their suffix, the bands of each, and the way to fill them.
    """
    suffix = CUBE_SUFFIX if name == cube_name(tile) else _DLR_SUFFIXES.get(name)
    coding = _coding(tile, name)
    if suffix in (CUBE_SUFFIX, MASK_SUFFIX):
        ranges = dlr.band_ranges(tile)
    else:
        ranges = {"": np.arange(tile[name].size // (coding.shape[0] * coding.shape[1]))}
    if suffix is None:
        suffix = products.safe_name(name).upper()
        while suffix.startswith((CUBE_SUFFIX, "QL_")) or Path(f"{stem}-{suffix}.TIF").exists():
            suffix = f"X_{suffix}"
    parts = {Path(f"{stem}-{suffix}{part}.TIF"): bands for part, bands in ranges.items()}
    places = []
    for path, bands in parts.items():
        if later:
            path.touch()
        else:
            shape = (len(bands), *coding.shape)
            places += streaming.allocate(path, shape, coding.dtype, *grids.georeference(tile), blank=blank)
    return suffix, parts, _coding(tile, name, places)


def _description(tile: xr.Dataset, name: str, target: streaming.Target, figures: np.ndarray) -> Description:
    variable = tile.variables[name]
    units, bands = str(variable.attrs.get("units", "")), len(figures)
    nodata: float | None = np.nan if target.dtype.kind == "f" else None
    if nodata is None and "y" in variable.dims:
        # Or gdalwarp would paint one tile's empty corners over the flags of its neighbour.
        nodata = portable.NODATA.get(name, 0)
    per_band = {}
    if target.coding == "fixed":
        nodata = products.REFLECTANCE_NODATA
        per_band = {"gain": np.full(bands, target.step), "offset": np.zeros(bands)}
    elif target.coding == "stretched":
        gain, offset = streaming.stretch(figures)
        nodata, units = products.RADIANCE_NODATA, products.DLR_RADIANCE_UNITS
        per_band = {
            "gain": gain / products.MILLIWATTS_PER_WATT,
            "offset": offset / products.MILLIWATTS_PER_WATT,
        }
    if per_band:
        mean, deviation = streaming.moments(figures)
        per_band |= {
            "mean": mean * per_band["gain"] + per_band["offset"],
            "deviation": deviation * per_band["gain"],
        }
    per_band |= _spectral_tags(tile, variable)
    legend = {
        key: " ".join(map(str, np.ravel(variable.attrs[key])))
        for key in _LEGEND_KEYS
        if key in variable.attrs
    }
    return Description(name, nodata, units, per_band, legend)


def _spectral_tags(tile: xr.Dataset, variable: xr.Variable) -> dict[str, np.ndarray]:
    """For a cube on `band`, or on a dimension such as `water_band` whose coordinate names some bands."""
    dim = next((str(dim) for dim in variable.dims if str(dim).split("_")[-1] == "band"), None)
    bands = tile.drop_dims(model.grid_dims(tile))
    if dim not in (None, "band") and np.isin(tile[dim].values, tile["band"].values).all():
        bands = bands.sel(band=tile[dim].values)
    elif dim != "band":
        return {}
    if not np.isfinite(bands["wavelength"].values).all():
        return {}
    good = model.good_bands(bands)
    return {"wavelength": bands["wavelength"].values, "fwhm": bands["fwhm"].values, "bbl": good.astype(int)}


def _described(parts: dict[Path, np.ndarray], whole: Description) -> dict[Path, Description]:
    files = {path: whole.of_bands(bands) for path, bands in parts.items()}
    for path, description in files.items():
        containers.describe(path, description)
    return files


def _reopened(path: Path, description: Description) -> da.Array:
    """A file's values as a reader will see them."""
    scaling, per_band = None, description.per_band
    if "gain" in per_band:
        factor = products.MILLIWATTS_PER_WATT if description.units == products.DLR_RADIANCE_UNITS else 1
        scaling = images.Scaling(per_band["gain"] * factor, per_band["offset"] * factor, description.nodata)
    return images.lazy(images.open_image(Member(path)), scaling)


def write_blanks(tile: xr.Dataset, stem: Path) -> list[Layer]:
    """Readers of DLR's L2A insist on these two layers. Where a tile has none, nothing is flagged in them."""
    if tile.attrs["level"] != "L2A":
        return []
    cube = tile["reflectance"].transpose("band", ...)
    zeros, blanks = xr.Variable(cube.dims, np.broadcast_to(np.uint8(0), cube.shape)), []
    for name, values in (("pixel_mask", zeros), ("test_flags", zeros[0])):
        if name not in tile:
            blank = tile.assign({name: values})
            suffix, parts, target = _allocate(blank, name, stem, blank=True)
            figures = np.zeros((len(target.places), 2))
            files = _described(parts, _description(blank, name, target, figures))
            blanks.append(Layer(name, suffix, files, packable=False))
    return blanks


def write_quicklooks(tile: xr.Dataset, stem: Path) -> list[Path]:
    """DLR's two colour composites, each band stretched between its 2nd and 98th percentile."""
    transform, crs = grids.georeference(tile)

    def write_one(suffix: str) -> Path:
        bands = products.quicklook_bands(tile, suffix)
        # Threads that shared dask's global callbacks could lose the progress bar.
        planes = tile[cube_name(tile)].isel(band=bands).compute(scheduler="synchronous", callbacks=[]).values
        colours = np.zeros(planes.shape, np.uint8)
        for colour, plane in zip(colours, planes):
            values = plane[valid := np.isfinite(plane)]
            if len(values):
                low, high = np.percentile(values[:: len(values) // 50_000 + 1], [2, 98]).astype(np.float32)
                colour[valid] = np.clip(1 + 254 * (values - low) / (high - low or 1), 1, 255)
        path = Path(f"{stem}-{suffix}.TIF")
        containers.write_small(path, colours, nodata=0, transform=transform, crs=crs)
        return path

    return containers.each(write_one, products.QUICKLOOKS)


def write_detector_map(tile: xr.Dataset, stem: Path) -> list[Path]:
    """The variable `detector_map`, if there is one, as an image with a row for each band."""
    if "detector_map" not in tile or tile["detector_map"].ndim != 2:
        return []
    path = Path(f"{stem}-DETECTOR_MAP.TIF")
    containers.write_small(path, tile["detector_map"].values[None].astype(np.float32), nodata=np.nan)
    return [path]
