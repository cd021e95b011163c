"""Weighted sums of bands, and the plumbing that all spectral tools share."""

from collections.abc import Callable, Mapping
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb import model
from enmap_nb.analysis import combining, layers, selection, uncertainty
from enmap_nb.analysis.inputs import Tiles

BLOCK_BYTES = 32 * 2**20


def spectra(tile: Tiles, caller: str) -> xr.Dataset:
    """The usable bands and samples. Flagged pixels stay, and so do their flags."""
    one = combining.as_one(tile)
    layers.require_wavelengths(one, caller)
    return selection.with_usable_samples(one)


def each_pixel(function: Callable[..., np.ndarray], count: int, *cubes: xr.Variable) -> xr.Variable:
    """Apply a function that takes arrays (band, pixel) and returns (`count`, pixel). Lazy if a cube is."""
    ordered = [cube.transpose("band", *(dim for dim in cubes[0].dims if dim != "band")) for cube in cubes]
    flat = partial(_flat, function, count)
    if lazy := [cube.data for cube in ordered if cube.chunks]:
        blocks = [-1, *lazy[0].chunks[1:]]
        if lazy[0].ndim > 2:
            row_bytes = 4 * lazy[0].shape[0] * lazy[0].chunksize[-1]
            if row_bytes * lazy[0].chunksize[-2] > BLOCK_BYTES:
                blocks[-2] = 2 ** int(np.log2(max(BLOCK_BYTES // row_bytes, 1)))
        arrays = [da.asarray(cube.data).rechunk(tuple(blocks)) for cube in ordered]
        meta = np.empty((0,) * arrays[0].ndim, "f4")
        data = da.map_blocks(flat, *arrays, chunks=((count,), *arrays[0].chunks[1:]), meta=meta)
    else:
        data = flat(*(cube.values for cube in ordered))
    return xr.Variable(ordered[0].dims, data).transpose(*cubes[0].dims)


def _flat(function: Callable[..., np.ndarray], count: int, *blocks: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        result = function(*(block.reshape(len(block), -1) for block in blocks))
    return result.astype("f4", copy=False).reshape(count, *blocks[0].shape[1:])


def weighted(
    tile: xr.Dataset, weights: np.ndarray, may_lack: np.ndarray | None = None
) -> tuple[xr.Variable, xr.Variable | None]:
    """Σ w·ρ for each row of `weights` (new band, band), and its sigma. A row of zeros gives NaN.

    may_lack : for each row that is a mean, the share of its weight that a pixel may lack
    """
    name = layers.quantity(tile)
    cube, sigma = tile.variables[name], layers.uncertainty_of(tile, name)
    slack = np.zeros(len(weights)) if may_lack is None else may_lack
    values, sigmas = [], []
    for start in range(0, len(weights), model.BANDS_PER_BLOCK):
        rows = slice(start, start + model.BANDS_PER_BLOCK)
        used = np.flatnonzero(weights[rows].any(axis=0)) if weights[rows].any() else np.zeros(1, int)
        own = weights[rows][:, used].astype("f4")
        sums = partial(_sums, own, slack[rows, None])
        values.append(each_pixel(sums, len(own), cube.isel(band=used)))
        if sigma is not None:
            sigmas.append(each_pixel(sums, len(own), cube.isel(band=used), sigma.isel(band=used)))
    return xr.Variable.concat(values, "band"), xr.Variable.concat(sigmas, "band") if sigmas else None


def _sums(
    weights: np.ndarray, slack: np.ndarray, values: np.ndarray, sigma: np.ndarray | None = None
) -> np.ndarray:
    missing = ~np.isfinite(values)
    lacks = missing.astype("f4")
    is_known = (np.abs(weights) @ lacks <= slack) & weights.any(axis=1, keepdims=True)
    scale = np.where(is_known, 1 / (1 - weights @ lacks), np.nan)
    if sigma is None:
        return weights @ np.where(missing, 0, values) * scale
    is_unknown = ~np.isfinite(sigma) & ~missing
    sigma = np.where(missing | is_unknown, 0, sigma)
    total = uncertainty.of_sum(weights @ sigma, weights**2 @ sigma**2) * scale
    return np.where(np.abs(weights) @ is_unknown > 0, np.nan, total)


def result(
    tile: xr.Dataset,
    new: Mapping[str, tuple[xr.Variable, xr.Variable | None, Mapping[str, object]]],
    bands: Mapping[str, xr.Variable] | None = None,
) -> xr.Dataset:
    """New variables with their sigmas and attributes, in place of all that the tile has for each band.

    The first becomes the main variable. The flags and other layers stay.
    """
    variables = {}
    for name, (values, sigma, attrs) in new.items():
        variables[name] = xr.Variable(values.dims, values.data, attrs)
        if sigma is not None:
            label = {"long_name": f"uncertainty of the {attrs.get('long_name', name)}, one sigma"}
            label |= {"units": str(attrs["units"])} if "units" in attrs else {}
            variables[f"{name}_uncertainty"] = xr.Variable(sigma.dims, sigma.data, label)
    rest = tile.drop_dims("band")
    kept = {name: layer for name, layer in rest.data_vars.variables.items() if name not in variables}
    made = xr.Dataset(variables | kept, {**rest.coords.variables, **(bands or {})}, tile.attrs)
    return made.assign_attrs({layers.QUANTITY: next(iter(new))})


def own_bands(tile: xr.Dataset) -> dict[str, xr.Variable]:
    return {name: tile[name].variable for name in ("band", *layers.BAND_COORDS) if name in tile.coords}
