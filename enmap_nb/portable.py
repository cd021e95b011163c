"""The form in which a tile survives its user's tools: pickle, `to_netcdf`, and rioxarray's clip and merge.

rioxarray refuses data variables without `y` and `x`, and drops coordinates on dimensions that no image has.
So on a map every table (`rpc`, `smile`, `corner_*`, ...) is a coordinate, and the attribute `tables` holds
a copy of those that rioxarray drops. `prepare` gives a tile this form; `restore` also repairs what other
tools did to it.
"""

import base64
import json
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb import model, records
from enmap_nb.errors import ProductError

TABLES = "tables"
# A larger table, or a lazy one, is only listed, so that its loss is noticed.
LARGEST_COPY_BYTES = 2**20

# What a layer of integers holds outside the swath. All others hold 0 there, as in DLR's products, so that a
# merge keeps a flag that any of the tiles has raised. Bit 0 of `quality_flags` means no data.
NODATA = {"classes": model.BACKGROUND, "pixel_mask": 255, "land_water": 255, "quality_flags": 1}
# It describes the instrument, so it holds for a mosaic too.
_OF_THE_INSTRUMENT = ("smile",)
# Quality control makes it anew for each product.
_NOT_COPIED = ("detector_map",)
# rioxarray reads both. We set `nodata`, since xarray would turn flags with a `_FillValue` into floats.
_NODATA_KEYS = ("nodata", "_FillValue")


class _Copy(str):
    def __repr__(self) -> str:
        return "'<a copy of the tables that rioxarray drops>'"


def prepare(tile: xr.Dataset) -> xr.Dataset:
    """The tile with plain attributes and, on a map, with no-data values and its tables as coordinates."""
    tile = records.tidy(tile)
    tile.attrs = {key: _plain(value) for key, value in tile.attrs.items()}
    listed = json.loads(tile.attrs.pop(TABLES, "{}"))
    if not _on_map(tile):
        return tile
    images = _images(tile)
    tile = tile.set_coords([name for name in tile.data_vars if name not in images]).copy()
    for name in images:
        variable = tile.variables[name]
        nodata = np.nan if variable.dtype.kind == "f" else NODATA.get(name, 0)
        variable.attrs = _without_nodata(variable.attrs) | {"nodata": nodata}
    if entries := {name: _entry(tile, name, listed.get(name, {})) for name in _foreign(tile)}:
        tile.attrs[TABLES] = _Copy(json.dumps(entries))
    return tile


def restore(tile: xr.Dataset) -> xr.Dataset:
    """A tile as steps expect it, after it was clipped, merged, computed, or read from plain netCDF."""
    if "wavelength" in tile.dims and "band" in tile.coords and tile["band"].dims == ("wavelength",):
        tile = tile.swap_dims(wavelength="band").drop_indexes("wavelength", errors="ignore")
    tile = tile.copy()
    for name, variable in list(tile.variables.items()):
        if (repaired := _repaired(variable, tile)) is not variable:
            tile[name] = repaired
    return prepare(_with_tables(tile))


def bare(tile: xr.Dataset) -> xr.Dataset:
    """The tile without what `prepare` added, which products do not store."""
    tile = tile.reset_coords(
        [name for name in _foreign(tile) if name in tile.coords and name not in tile.dims]
    )
    tile = tile.copy()
    tile.attrs.pop(TABLES, None)
    for name in _images(tile):
        tile.variables[name].attrs = _without_nodata(tile.variables[name].attrs)
    return tile


def require(tile: xr.Dataset, *names: str, caller: str) -> None:
    """Refuse a tile that lacks one of these tables, which `restore` could not bring back."""
    if lost := [name for name in names if name not in tile.variables]:
        raise ProductError(
            f"{caller} needs {', '.join(lost)}, which this tile lost when it was clipped or merged. "
            "Crop it with isel or sel, or clip and merge the finished products."
        )


def _on_map(tile: xr.Dataset) -> bool:
    return all(dim in tile.coords and tile.sizes.get(dim) for dim in ("y", "x"))


def _images(tile: xr.Dataset) -> list[str]:
    grid = set(model.grid_dims(tile))
    return [str(name) for name in tile.data_vars if grid <= set(tile.variables[name].dims)]


def _foreign(tile: xr.Dataset) -> list[str]:
    """The variables on a dimension that no image has."""
    known = {dim for name in _images(tile) for dim in tile.variables[name].dims}
    return sorted(str(name) for name, variable in tile.variables.items() if set(variable.dims) - known)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, dict):
        return records.Nested(value)
    return int(value) if isinstance(value, bool) else value


def _without_nodata(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: _plain(value) for key, value in attrs.items() if key not in (*_NODATA_KEYS, "grid_mapping")}


def _repaired(variable: xr.Variable, tile: xr.Dataset) -> xr.Variable:
    """Undo what reading plain netCDF does to types, and cut a cube into blocks of whole bands."""
    encoding, step = variable.encoding, variable.encoding.get("scale_factor")
    if "source" in encoding:
        kind = np.dtype(encoding.get("dtype", variable.dtype))
        if variable.dtype.kind == "f" and kind.kind in "iu" and step is None and "_FillValue" in encoding:
            variable = _in_blocks(variable, tile).fillna(encoding["_FillValue"]).astype(kind)
        elif variable.dtype.kind in "OT":
            variable = variable.copy(data=np.array(variable.values.tolist(), str))
        elif step is not None and kind == np.float32:
            variable = _in_blocks(variable, tile).astype(kind)
        variable = variable.copy(deep=False)
        variable.encoding = {"scale_factor": step} if step else {}
    return _in_blocks(variable, tile)


def _in_blocks(variable: xr.Variable, tile: xr.Dataset) -> xr.Variable:
    if variable.dims[1:] != model.grid_dims(tile) or tile.attrs.get("level") == "L0" or not variable.size:
        return variable
    blocks = (model.BANDS_PER_BLOCK, -1, -1)
    if variable.chunks:
        is_cut = _on_map(tile) and any(len(sizes) > 1 for sizes in variable.chunks[1:])
        return variable.chunk(dict(zip(variable.dims, blocks))) if is_cut else variable
    if "source" in variable.encoding:
        return variable.chunk(dict(zip(variable.dims, blocks)))
    return variable.copy(deep=False, data=da.from_array(variable.values, blocks, name=False))  # not hashed


def _extent(tile: xr.Dataset) -> list[float]:
    x, y = tile["x"].values, tile["y"].values
    return [float(value) for value in (x.min(), y.min(), x.max(), y.max())]


def _covers(entry: Mapping[str, Any], tile: xr.Dataset) -> bool:
    """Whether the tile lies within the one that a table was made for."""
    beyond = (np.array(_extent(tile)) - entry["extent"]) * [-1, -1, 1, 1]
    return bool((beyond < 1e-6).all())


def _entry(tile: xr.Dataset, name: str, earlier: Mapping[str, Any]) -> dict[str, Any]:
    variable = tile.variables[name]
    entry: dict[str, Any] = {"extent": _extent(tile)}
    is_small = not variable.chunks and variable.nbytes <= LARGEST_COPY_BYTES
    if is_small and name not in _NOT_COPIED and not {"y", "x"} & set(variable.dims):
        values = variable.values.astype(str) if variable.dtype.kind in "OT" else variable.values
        entry |= {
            "dims": variable.dims,
            "shape": values.shape,
            "dtype": values.dtype.str,
            "attrs": {key: np.asarray(value).tolist() for key, value in sorted(variable.attrs.items())},
            "bytes": base64.b64encode(values.tobytes()).decode(),
        }
        if "band" in variable.dims:
            entry["bands"] = tile["band"].values.tolist()
        if entry["bytes"] == earlier.get("bytes") and _covers(earlier, tile):
            entry["extent"] = earlier["extent"]
    return entry


def _from_entry(entry: Mapping[str, Any], tile: xr.Dataset) -> xr.Variable | None:
    """A copied table, for the bands that the tile has now."""
    if "bytes" not in entry:
        return None
    values = np.frombuffer(base64.b64decode(entry["bytes"]), entry["dtype"]).reshape(entry["shape"])
    table = xr.Variable(entry["dims"], values.copy(), entry["attrs"])
    if "bands" not in entry:
        return table
    if "band" not in tile.dims or not np.isin(tile["band"].values, entry["bands"]).all():
        return None
    return table.isel(band=[entry["bands"].index(number) for number in tile["band"].values.tolist()])


def _with_tables(tile: xr.Dataset) -> xr.Dataset:
    """rioxarray drops all tables. If only some are gone, that was meant."""
    listed = json.loads(tile.attrs.get(TABLES, "{}"))
    if not listed or not _on_map(tile) or any(name in tile.variables for name in listed):
        return tile
    outgrown = [name for name in listed if name not in _OF_THE_INSTRUMENT and not _covers(listed[name], tile)]
    tables = {name: _from_entry(entry, tile) for name, entry in listed.items() if name not in outgrown}
    tile = tile.assign_coords({name: table for name, table in tables.items() if table is not None})
    if "corner_sun_zenith" in outgrown and "radiance" in tile and "sun_zenith" not in tile:
        text = (
            "The tile was merged or reprojected, so the sun's and the sensor's angles and the RPCs of its "
            "product no longer fit it and are not used. Correct each tile first, and merge the results."
        )
        return records.warn(tile, text, code="geometry_lost", tables=outgrown)
    return tile
