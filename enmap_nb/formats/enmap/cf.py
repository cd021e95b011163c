"""Products as one netCDF file or Zarr store that follows the CF conventions."""

import json
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from enmap_nb import __version__, model
from enmap_nb.errors import ProductError
from enmap_nb.formats import products
from enmap_nb.formats.archives import Member
from enmap_nb.formats.enmap import extras
from enmap_nb.formats.enmap.metadata import FORMAT_VERSION
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.products import ProductRef
from enmap_nb.formats.raster import grids

ENDINGS = {"netcdf": ".nc", "zarr": ".zarr"}
# CF has no nested attributes and no labels as a coordinate, so this attribute holds the exact description.
LISTING = "enmap_nb_dataset"

_LABELS = "_label"
_TIME_UNITS = "microseconds since 2000-01-01 00:00:00"


def write(tile: xr.Dataset, stem: Path, container: str) -> Path:
    """Store a tile whose images are lazy and already rounded to their steps."""
    path = Path(f"{stem}{ENDINGS[container]}")
    dataset = _as_cf(tile)
    grid = set(model.grid_dims(dataset))
    images = sorted(str(name) for name, array in dataset.variables.items() if grid <= set(array.dims))
    try:
        (_write_netcdf if container == "netcdf" else _write_zarr)(dataset, images, path)
    except RuntimeError as error:  # The netCDF library's word for a full disk.
        raise OSError(0, str(error)) from error
    return path


def _as_cf(tile: xr.Dataset) -> xr.Dataset:
    listing = {
        "format_version": FORMAT_VERSION,
        "attributes": dict(sorted(tile.attrs.items())),
        "variables": {
            name: {"attrs": array.attrs, "dtype": str(array.dtype), "coordinate": name in tile.coords}
            for name, array in sorted(tile.variables.items())
            if name not in ("x", "y", "spatial_ref")
        },
    }
    transform, crs = grids.georeference(tile)
    if "y" in tile.dims and crs is not None:
        tile = tile.rio.write_crs(crs).rio.write_transform(transform).rio.write_coordinate_system()
    variables = {}
    for name, array in sorted(tile.variables.items()):
        is_label = array.dims == (name,) and array.dtype.kind in "UOT"
        variables[f"{name}{_LABELS * is_label}"] = _cf_variable(str(name), array)
    auxiliary = [name for name in variables if name not in tile.dims and name not in tile.data_vars]
    auxiliary += [name for name in ("longitude", "latitude") if name in tile.data_vars]
    for name in (name for name in tile.data_vars if name not in auxiliary):
        array = variables[str(name)]
        linked = [
            key for key in auxiliary if key != "spatial_ref" and set(variables[key].dims) <= set(array.dims)
        ]
        array.attrs |= {"coordinates": " ".join(linked)} if linked else {}
        if "spatial_ref" in variables and {"y", "x"} <= set(array.dims):
            array.attrs["grid_mapping"] = "spatial_ref"
    attrs = {key: value for key, value in sorted(tile.attrs.items()) if type(value) in (str, int, float)}
    attrs = {key: _printable(value) for key, value in attrs.items() if re.fullmatch(r"[A-Za-z]\w*", key)}
    attrs |= {
        "Conventions": "CF-1.11",
        "title": products.product_name(tile.attrs),
        "history": f"Made by enmap-nb {__version__}. This is not a DLR product.",
        LISTING: extras.to_json(listing),
    }
    return xr.Dataset(variables, attrs=attrs)


def _printable(value: Any) -> Any:
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def _cf_variable(name: str, array: xr.Variable) -> xr.Variable:
    """The variable as it is stored: packed, with booleans as bytes and only attributes that CF allows."""
    plain = {
        key: value for key, value in array.attrs.items() if isinstance(value, str | int | float | np.ndarray)
    }
    attrs: dict[str, Any] = {
        key: int(value) if isinstance(value, bool) else value for key, value in plain.items()
    }
    if name != "spatial_ref":
        attrs.setdefault("long_name", name.replace("_", " "))
    if name in ("longitude", "latitude", "corner_longitude", "corner_latitude"):
        axis = name.removeprefix("corner_")
        attrs |= {"standard_name": axis, "units": "degrees_east" if axis == "longitude" else "degrees_north"}
    values = array.data
    if array.dtype.kind == "M":
        values = (array.values - np.datetime64("2000-01-01", "ns")) / np.timedelta64(1, "us")
        attrs |= {"units": _TIME_UNITS, "calendar": "standard", "units_metadata": "leap_seconds: none"}
    elif array.dtype.kind == "b":
        values = values.astype(np.uint8)
    elif array.chunks and (step := array.encoding.get("scale_factor")):
        values = np.where(np.isnan(values), products.REFLECTANCE_NODATA, np.rint(values / step)).astype(
            np.int16
        )
        attrs |= {"scale_factor": np.float32(step), "_FillValue": np.int16(products.REFLECTANCE_NODATA)}
    elif array.dtype.kind == "f" and array.dims != (name,):
        attrs["_FillValue"] = array.dtype.type(np.nan)
    for key in attrs.keys() & {"flag_values", "flag_masks"}:
        attrs[key] = np.asarray(attrs[key], values.dtype)
    return xr.Variable(array.dims, values, attrs, {} if "_FillValue" in attrs else {"_FillValue": None})


def _write_netcdf(dataset: xr.Dataset, images: list[str], path: Path) -> None:
    """Blocks are written one after the other, since their order decides the file's bytes."""
    import netCDF4

    dataset.drop_vars(images).to_netcdf(path, engine="netcdf4")
    with netCDF4.Dataset(path, "a") as file:
        for name in images:
            array, attrs = dataset.variables[name], dict(dataset.variables[name].attrs)
            for dim in (dim for dim in array.dims if dim not in file.dimensions):
                file.createDimension(str(dim), array.sizes[dim])
            stored = file.createVariable(
                name,
                array.dtype,
                tuple(map(str, array.dims)),
                compression="zlib",
                complevel=1,
                chunksizes=_plane(array),
                fill_value=attrs.pop("_FillValue", False),
                chunk_cache=2**20,
            )
            stored.set_auto_maskandscale(False)
            stored.setncatts(attrs)
            step = model.BANDS_PER_BLOCK if array.ndim > 2 else array.shape[0]
            for start in range(0, array.shape[0], step):
                stored[start : start + step] = (
                    array[start : start + step].compute(scheduler="synchronous").values
                )


def _write_zarr(dataset: xr.Dataset, images: list[str], path: Path) -> None:
    """Version 2, which GDAL and older readers open."""
    import dask
    from numcodecs import Zstd

    for name, array in dataset.variables.items():
        array.encoding["compressors"] = [Zstd(level=1)]
        if name in images:
            array.encoding["chunks"] = _plane(array)
    with dask.config.set(scheduler="synchronous"):
        dataset.to_zarr(path, zarr_format=2, consolidated=True)


def _plane(array: xr.Variable) -> tuple[int, ...]:
    return (1,) * (array.ndim - 2) + array.shape[-2:]


def find(folder: Sequence[Member]) -> Iterator[ProductRef]:
    """Our netCDF files and Zarr stores, each with the files that share its name."""
    stores = {file: [file] for file in folder if file.name.lower().endswith(".nc")}
    for file in (file for file in folder if not file.inside):
        beside = file.origin.with_name(file.name.removesuffix("-METADATA.XML") + ".zarr")
        root = file.origin.parents[1] if file.origin.parts[-2:] == ("band", "0") else beside
        if root.suffix == ".zarr" and root.is_dir():
            stores[Member(root)] = [Member(path) for path in sorted(root.rglob("*")) if path.is_file()]
    for store, parts in stores.items():
        stem = store.name.rpartition(".")[0]
        named = re.search(r"\dZ$", stem) and products.parse_name(stem)
        if attrs := named or _attributes(store):
            files = dict.fromkeys(
                [store, *parts, *(file for file in folder if file.name.startswith(f"{stem}-"))]
            )
            identity = attrs["level"].lower(), attrs["datatake"], attrs["tile"], attrs["processor_version"]
            yield ProductRef(*identity, tuple(files), partial(_open, store))


def _attributes(store: Member) -> dict[str, Any]:
    """Those of a renamed store; none for anyone else's file."""
    try:
        with _stored(store) as dataset:
            return json.loads(dataset.attrs[LISTING])["attributes"]
    except (OSError, ValueError, KeyError):
        return {}


def _stored(store: Member) -> xr.Dataset:
    engine = "zarr" if store.local().is_dir() else "netcdf4"
    return xr.open_dataset(store.local(), engine=engine, decode_timedelta=False, cache=False)


def _open(store: Member, _: EnviParameters) -> xr.Dataset:
    try:
        dataset = _stored(store)
        listing = extras.from_json(dataset.attrs[LISTING])
    except (OSError, ValueError, KeyError) as error:
        raise ProductError(f"{store} is cut off, damaged or not ours. Copy or process it again.") from error
    if listing["format_version"] > FORMAT_VERSION:
        raise ProductError(f"{store} was written by a newer enmap-nb. Upgrade enmap-nb.")
    grid = set(model.grid_dims(dataset))
    variables = {
        name: dataset.variables[name].load()
        for name in ("y", "x", "spatial_ref")
        if name in dataset.variables
    }
    coordinates = list(variables)
    for name, entry in listing["variables"].items():
        array = dataset.variables.get(f"{name}{_LABELS}", dataset.variables.get(name))
        if array is None:
            continue
        if grid <= set(array.dims):
            blocks = {dim: -1 if dim in grid else model.BANDS_PER_BLOCK for dim in array.dims}
            values = dataset[name].reset_coords(drop=True).chunk(blocks).data
        else:
            values = np.array(array.values.tolist()) if array.dtype.kind in "OT" else array.values
        variables[name] = xr.Variable(array.dims, values.astype(entry["dtype"]), entry["attrs"])
        coordinates += [name] * entry["coordinate"]
    return xr.Dataset(variables, attrs=listing["attributes"]).set_coords(coordinates)
