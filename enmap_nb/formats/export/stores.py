"""A whole dataset, with any dimensions, as one netCDF file or Zarr store that follows the CF conventions."""

import json
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb import __version__, model, portable, records
from enmap_nb.errors import ProductError
from enmap_nb.formats.export.spool import spooled
from enmap_nb.formats.raster import grids

FORMATS = ("netcdf", "zarr")
FORMAT_VERSION = 1
MARK = "enmap_nb_export"
# Pixels along each side of a stored block.
SIDE = 256
# They let GDAL show each band's wavelength, which it does not take from an auxiliary coordinate.
_SPECTRAL = ("wavelength", "fwhm")


def write(tile: xr.Dataset, path: Path, kind: str) -> None:
    """The folder of `path` must be free for working files."""
    dataset = _as_cf(tile)
    try:
        (_write_netcdf if kind == "netcdf" else _write_zarr)(dataset, path)
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):  # the library's word for a full disk
            raise
        raise OSError(0, str(error)) from error


def _as_cf(tile: xr.Dataset) -> xr.Dataset:
    tile = records.tidy(tile).drop_encoding().copy()
    transform, crs = (
        grids.georeference(tile) if set(model.grid_dims(tile)) <= set(tile.dims) else (None, None)
    )
    if is_map := "y" in tile.dims and crs is not None:
        tile = (
            tile.rio.write_crs(crs)
            .rio.write_transform(transform)
            .rio.write_coordinate_system()
            .drop_encoding()
        )
    for name, variable in tile.variables.items():
        attrs = {key: value for key, value in variable.attrs.items() if key not in ("_FillValue", "nodata")}
        if name in tile.data_vars and is_map and {"y", "x"} <= set(variable.dims):
            attrs["grid_mapping"] = "spatial_ref"
        if name in tile.data_vars and "band" in variable.dims and variable.ndim > 2:
            attrs |= {
                key: tile[key].values
                for key in _SPECTRAL
                if key in tile.coords and np.isfinite(tile[key].values).all()
            }
        variable.attrs = {key: _storable(value) for key, value in attrs.items()}
        variable.encoding = {"_FillValue": None} if name in tile.dims else {}
    if "time" in tile.coords:
        tile["time"].encoding |= {"units": "microseconds since 2000-01-01", "dtype": "f8"}
    attrs = {
        key: _storable(value)
        for key, value in sorted(tile.attrs.items())
        if key not in ("source", portable.TABLES)
    }
    tile.attrs = {key: value for key, value in attrs.items() if value is not None and np.size(value)}
    history = f"Made by enmap-nb {__version__}. This is not a DLR product."
    return tile.assign_attrs({"Conventions": "CF-1.11", "history": history, MARK: FORMAT_VERSION})


def _storable(value: Any) -> Any:
    if isinstance(value, dict):
        return json.dumps(value, default=lambda one: one.tolist() if hasattr(one, "tolist") else str(one))
    return int(value) if isinstance(value, bool) else value


def _images(dataset: xr.Dataset) -> list[str]:
    grid = model.grid_dims(dataset)
    return [
        str(name)
        for name, layer in dataset.data_vars.items()
        if layer.dims[-2:] == grid and layer.dtype.kind in "iuf"
    ]


def _blocks(variable: xr.Variable, bands: int, width: int) -> tuple[int, ...]:
    sizes = [1 if dim == "time" else bands for dim in variable.dims[:-2]] + [SIDE, width]
    return tuple(min(size, whole) for size, whole in zip(sizes, variable.shape))


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Planes are written one after the other, since their order decides the file's bytes."""
    import netCDF4

    images = _images(dataset)
    dataset.drop_vars(images).compute().to_netcdf(path, engine="netcdf4")
    with netCDF4.Dataset(path, "a") as file:
        for name in images:
            variable = dataset.variables[name]
            for dim in (dim for dim in variable.dims if dim not in file.dimensions):
                file.createDimension(str(dim), variable.sizes[dim])
            stored = file.createVariable(
                name,
                variable.dtype,
                tuple(map(str, variable.dims)),
                compression="zlib",
                complevel=1,
                chunksizes=_blocks(variable, 1, SIDE),
                fill_value=np.nan if variable.dtype.kind == "f" else False,
                chunk_cache=2**20,
            )
            stored.set_auto_maskandscale(False)
            linked = [
                str(key) for key in dataset[name].coords if key not in dataset.dims and key != "spatial_ref"
            ]
            stored.setncatts(variable.attrs | ({"coordinates": " ".join(linked)} if linked else {}))
        for date, names in _turns(dataset, images):
            for name, spool in zip(
                names, spooled([dataset.variables[name].data[date] for name in names], path.parent)
            ):
                for plane, values in spool.planes():
                    file[name][(*date, *plane, slice(None), slice(None))] = values


def _write_zarr(dataset: xr.Dataset, path: Path) -> None:
    """Version 2, which GDAL and older readers open. One date is computed at a time, so memory stays flat."""
    import zarr
    from numcodecs import Zstd

    images = _images(dataset)
    dataset = dataset.drop_vars(images).compute().assign({name: dataset.variables[name] for name in images})
    for name in images:
        variable = dataset.variables[name]
        blocks = _blocks(variable, model.BANDS_PER_BLOCK, variable.shape[-1])
        dataset[name] = variable.chunk(dict(zip(variable.dims, blocks))) if variable.chunks else variable
        dataset.variables[name].encoding = {"chunks": blocks, "compressors": [Zstd(level=1)]}
    dataset.to_zarr(path, zarr_format=2, consolidated=True, compute=False)
    stored = zarr.open_group(path, mode="r+")
    for date, names in _turns(dataset, [name for name in images if dataset[name].chunks]):
        region = tuple(slice(at, at + 1) for at in date)
        parts = [dataset.variables[name].data[region] for name in names]
        if parts:
            da.store(parts, [stored[name] for name in names], regions=region or None, lock=False)


def _turns(dataset: xr.Dataset, images: list[str]) -> list[tuple[tuple[int, ...], list[str]]]:
    """The images without a date, then those of each date, with the index that selects it."""
    dated = [name for name in images if dataset[name].dims[0] == "time"]
    undated = [name for name in images if name not in dated]
    return [((), undated), *(((at,), dated) for at in range(dataset.sizes.get("time", 0)))]


def open_export(path: Path) -> xr.Dataset | None:
    """A file that `write` made, or a stack that xarray stored; None for products and all other files."""
    is_zarr = any((path / name).is_file() for name in (".zgroup", "zarr.json")) if path.is_dir() else False
    if not is_zarr and not (path.is_file() and path.suffix.lower() in (".nc", ".nc4")):
        return None
    try:
        dataset = xr.open_dataset(
            path, engine="zarr" if is_zarr else "netcdf4", decode_timedelta=False, cache=False
        )
    except (OSError, ValueError, KeyError) as error:
        raise ProductError(f"{path} is cut off or damaged. Copy or export it again.") from error
    if "enmap_nb_dataset" in dataset.attrs or not (MARK in dataset.attrs or "findings" in dataset.attrs):
        dataset.close()
        return None
    if dataset.attrs.get(MARK, FORMAT_VERSION) > FORMAT_VERSION:
        raise ProductError(f"{path} was written by a newer enmap-nb. Upgrade enmap-nb.")
    dataset = dataset.set_coords([name for name in ("spatial_ref",) if name in dataset])
    for name in _images(dataset):
        variable = dataset.variables[name]
        blocks = _blocks(variable, model.BANDS_PER_BLOCK, variable.shape[-1])
        dataset[name] = dataset[name].chunk(dict(zip(variable.dims, blocks))).variable
        dataset[name].attrs = {key: value for key, value in variable.attrs.items() if key not in _SPECTRAL}
    labels = {
        name: (one.dims, np.array(one.values.tolist(), str), one.attrs)
        for name, one in dataset.coords.items()
        if one.dtype.kind in "OT"
    }
    dataset = dataset.assign_coords(labels).drop_encoding()
    dataset.attrs = {
        key: value for key, value in dataset.attrs.items() if key not in (MARK, "Conventions", "history")
    }
    return portable.prepare(dataset.assign_attrs(source=str(path)))
