"""Writing a tile as a product in DLR's layout."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb import __version__, model
from enmap_nb.errors import OutputError
from enmap_nb.formats import (
    containers,
    dlr,
    extras,
    grids,
    images,
    l0,
    metadata,
    metadata_writer,
    products,
    streaming,
)
from enmap_nb.formats.archives import Member
from enmap_nb.formats.parameters import OutputParameters
from enmap_nb.formats.products import CUBE_SUFFIX, MASK_SUFFIX
from enmap_nb.formats.publish import staged_folder

_QUICKLOOKS = {"QL_VNIR": (847.0, 671.0, 548.0), "QL_SWIR": (2201.0, 1645.0, 1051.0)}
_SUFFIXES = {"pixel_mask": MASK_SUFFIX, **products.QUALITY_SUFFIXES}


@dataclass(frozen=True)
class _Plan:
    """How one variable becomes one image, or one for each detector: `parts` has each file's bands."""

    name: str
    suffix: str
    parts: dict[str, np.ndarray]
    target: streaming.Target


def write_product(
    tile: xr.Dataset,
    folder: str | PathLike[str],
    output: OutputParameters | None = None,
    *,
    replace: bool = False,
    review: Callable[[xr.Dataset], xr.Dataset] | None = None,
) -> Path:
    """Write an L0, L1B, L1C or L2A tile into `folder`, which appears whole or not at all, and return it.

    Every block is computed once. Radiance is stored in 65534 steps between each band's extremes and
    reflectance in steps of 0.0001. Other variables are stored exactly, unless their `encoding` has a
    `scale_factor`, which asks for int16. `review` gets the tile as stored and returns it with further layers
    and attributes, which are stored too: so quality control need not compute the tile again.
    """
    output = output or OutputParameters()
    folder = Path(folder).expanduser().resolve()
    _check_replaceable(tile, folder, replace)
    tile = _as_product(tile)
    if tile.attrs["level"] == "L0":
        return l0.write(tile, folder, replace=replace)
    size = sum(tile[name].size * _coding(tile, name)[0].itemsize for name in _image_names(tile))
    with staged_folder(folder, replace=replace, needs_bytes=size) as stage, containers.gdal_settings():
        stem = stage / products.product_name(tile.attrs)
        plans, tile, (gain, offset) = _write_images(tile, _image_names(tile), stem)
        if review is not None:
            reviewed = review(tile)
            added = [name for name in _image_names(reviewed) if name not in tile.variables]
            more, tile, _ = _write_images(reviewed, added, stem)
            plans += more
        files = {suffix: Path(f"{stem}-{suffix}.TIF") for plan in plans for suffix in plan.parts}
        files |= _write_quicklooks(tile, stem)
        root = metadata_writer.build(tile, gain, offset, files, "GeoTIFF")
        extras.write(
            tile, metadata.parse(root, folder).tile, {plan.name: plan.suffix for plan in plans}, stem
        )
        metadata_writer.save(metadata_writer.history(tile), Path(f"{stem}-HISTORY.XML"))
        metadata_writer.save(root, Path(f"{stem}-{dlr.XML}"))
    return folder


def _check_replaceable(tile: xr.Dataset, folder: Path, replace: bool) -> None:
    if not (replace and folder.is_dir() and any(folder.iterdir())):
        return
    if "source" in tile.attrs and Path(tile.attrs["source"]).resolve().is_relative_to(folder):
        raise OutputError(f"{folder} holds the input, which is never changed. Choose another folder.")
    if not any(path.name.endswith((extras.LISTING, l0.ANNOTATIONS)) for path in folder.iterdir()):
        raise OutputError(
            f"{folder} holds files that enmap-nb did not write. Move them or choose another folder."
        )


def _as_product(tile: xr.Dataset) -> xr.Dataset:
    """The tile with our name on it, and its bands and dimensions in the order of the files."""
    level = str(tile.attrs.get("level", "")).upper()
    needed = {"L0": "counts", "L2A": "reflectance"}.get(level, "radiance")
    if level not in ("L0", "L1B", "L1C", "L2A") or needed not in tile:
        raise OutputError(
            f"A tile of level {level or 'unknown'} without {needed} cannot be written. "
            "Set its attribute `level` to L1B or L1C for radiance, or to L2A for reflectance."
        )
    attrs: dict = {"datatake": "scene", "tile": 1} | tile.attrs
    attrs.pop("source", None)
    if attrs.get("producer") == "DLR" and "processor_version" in attrs:
        attrs["dlr_processor_version"] = attrs["processor_version"]
    version = ".".join(f"{int(part):02}" for part in re.findall(r"\d+", __version__)[:3])
    attrs |= {
        "level": level,
        "tile": int(attrs["tile"]),
        "producer": products.PRODUCER,
        "processor_version": version,
    }
    if level == "L1B" and (np.diff(order := metadata.detector_order(tile["detector"].values)) != 1).any():
        tile = tile.isel(band=order)
    tile = tile.copy()
    tile.attrs = attrs
    return tile


def _image_names(tile: xr.Dataset) -> list[str]:
    grid = set(model.grid_dims(tile))
    return sorted(
        str(name)
        for name, variable in tile.variables.items()
        if grid <= set(variable.dims)
        and variable.ndim <= 3
        and variable.dtype.kind in "biuf"
        and variable.size
    )


def _cube_name(tile: xr.Dataset) -> str:
    return "reflectance" if tile.attrs["level"] == "L2A" else "radiance"


def _coding(tile: xr.Dataset, name: str) -> tuple[np.dtype, dict]:
    """The stored type of a variable, and the arguments of its `Target`."""
    variable = tile.variables[name]
    if name == _cube_name(tile) == "radiance":
        return np.dtype("<u2"), {"coding": "stretched"}
    step = products.REFLECTANCE_GAIN if name == _cube_name(tile) else variable.encoding.get("scale_factor")
    if step not in (None, 1) and variable.dtype.kind == "f":
        return np.dtype("<i2"), {"coding": "fixed", "step": float(step)}
    if variable.dtype.kind == "b" or name in _SUFFIXES:
        return np.dtype("u1"), {}
    return np.dtype("<f4") if variable.dtype == np.float16 else variable.dtype.newbyteorder("<"), {}


def _plan(tile: xr.Dataset, name: str, stem: Path) -> _Plan:
    suffix = (
        CUBE_SUFFIX if name == _cube_name(tile) else _SUFFIXES.get(name, products.safe_name(name).upper())
    )
    while name not in _SUFFIXES and Path(f"{stem}-{suffix}.TIF").exists():
        suffix += "_"
    rows, columns = (tile.sizes[dim] for dim in model.grid_dims(tile))
    parts = {suffix: np.arange(tile[name].size // (rows * columns))}
    if suffix in (CUBE_SUFFIX, MASK_SUFFIX):
        parts = {suffix + part: bands for part, bands in dlr.band_ranges(tile).items()}
    dtype, coding = _coding(tile, name)
    places = []
    for part, bands in parts.items():
        shape = (len(bands), rows, columns)
        places += streaming.allocate(Path(f"{stem}-{part}.TIF"), shape, dtype, *grids.georeference(tile))
    return _Plan(name, suffix, parts, streaming.Target(places, (rows, columns), dtype, **coding))


def _write_images(tile: xr.Dataset, names: list[str], stem: Path) -> tuple[list[_Plan], xr.Dataset, tuple]:
    """Write variables in one pass. Returns the tile as stored, and the cube's gain and offset."""
    grid = model.grid_dims(tile)
    plans = [_plan(tile, name, stem) for name in names]
    ordered = {name: tile.variables[name].transpose(..., *grid) for name in names}
    arrays = [variable.data if variable.ndim == 3 else variable.data[None] for variable in ordered.values()]
    small = {
        name: variable
        for name, variable in tile.variables.items()
        if variable.chunks and name not in _image_names(tile)
    }
    targets = [plan.target for plan in plans]
    extremes, computed = streaming.store(
        list(zip(arrays, targets)), [v.data for v in small.values()], stem.parent
    )
    stored = {name: variable.copy(data=values) for (name, variable), values in zip(small.items(), computed)}
    scaling: tuple = ()
    for plan, limits in zip(plans, extremes):
        variable = ordered[plan.name]
        values, gain, offset = _finish(tile, plan, limits, stem)
        values = values[0] if variable.ndim == 2 else values
        stored[plan.name] = xr.Variable(variable.dims, values, variable.attrs)
        if plan.suffix == CUBE_SUFFIX:
            scaling = gain, offset
    coordinates = [name for name in stored if name in tile.coords]
    return plans, tile.drop_vars(coordinates).assign(stored).set_coords(coordinates), scaling


def _finish(tile: xr.Dataset, plan: _Plan, extremes: np.ndarray, stem: Path) -> tuple:
    """Describe a variable's files. Returns their lazy values, and their gains and offsets in stored units."""
    variable, target = tile.variables[plan.name], plan.target
    gain, offset = np.full(len(extremes), target.step), np.zeros(len(extremes))
    nodata = {"plain": np.nan if target.dtype.kind == "f" else None, "fixed": products.REFLECTANCE_NODATA}
    units, factor = str(variable.attrs.get("units", "")), 1.0
    if target.coding == "stretched":
        units, factor = "W m-2 sr-1 nm-1", products.MILLIWATTS_PER_WATT
        gain, offset = (values / factor for values in streaming.stretch(extremes))
    per_band = {} if target.coding == "plain" else {"gain": gain, "offset": offset}
    if "band" in variable.dims and np.isfinite(tile["wavelength"].values).all():
        good = tile["good_band"].values if "good_band" in tile.variables else np.ones(len(gain))
        per_band |= {
            "wavelength": tile["wavelength"].values,
            "fwhm": tile["fwhm"].values,
            "bbl": good.astype(int),
        }
    legend = {
        key: " ".join(map(str, np.ravel(variable.attrs[key])))
        for key in ("long_name", "flag_values", "flag_masks", "flag_meanings")
        if key in variable.attrs
    }
    blocks = []
    for part, bands in plan.parts.items():
        path = Path(f"{stem}-{part}.TIF")
        own = {key: values[bands] for key, values in per_band.items()}
        missing = nodata.get(target.coding, products.RADIANCE_NODATA)
        containers.describe(path, containers.Description(plan.name, missing, units, own, legend))
        if target.dtype.itemsize == 1:
            containers.compress(path)
        scaling = (
            images.Scaling(gain[bands] * factor, offset[bands] * factor, missing) if "gain" in own else None
        )
        blocks.append(images.lazy(images.open_image(Member(path)), scaling))
    return da.concatenate(blocks).astype(variable.dtype), gain, offset


def _write_quicklooks(tile: xr.Dataset, stem: Path) -> dict[str, Path]:
    """DLR's two colour composites, each band stretched between its 2nd and 98th percentile."""
    files = {}
    transform, crs = grids.georeference(tile)
    for suffix, wavelengths in _QUICKLOOKS.items():
        planes = (
            tile[_cube_name(tile)]
            .isel(band=[model.band_index(tile, centre) for centre in wavelengths])
            .values
        )
        colours = np.zeros(planes.shape, np.uint8)
        for colour, plane in zip(colours, planes):
            valid = np.isfinite(plane)
            if valid.any():
                values = plane[valid]
                low, high = np.percentile(values[:: len(values) // 50_000 + 1], [2, 98])
                colour[valid] = np.clip(1 + 254 * (values - low) / (high - low or 1), 1, 255)
        files[suffix] = Path(f"{stem}-{suffix}.TIF")
        profile = {
            "count": 3,
            "height": planes.shape[1],
            "width": planes.shape[2],
            "dtype": "uint8",
            "nodata": 0,
        }
        with images.open_dataset(
            files[suffix], "w", driver="GTiff", transform=transform, crs=crs, **profile
        ) as image:
            image.write(colours)
    return files
