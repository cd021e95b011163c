"""Lazy work on a cube, a few whole bands at a time."""

from collections.abc import Callable

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from enmap_nb.model import BANDS_PER_BLOCK, grid_dims


def in_blocks(cube: xr.DataArray) -> da.Array:
    """The cube as (band, row, column), in blocks of whole bands."""
    return da.asarray(cube.transpose("band", ...).data).rechunk((BANDS_PER_BLOCK, -1, -1))


def each_block(
    function: Callable[..., np.ndarray],
    *cubes: xr.DataArray,
    shape: tuple[int, ...] = (),
    collapse: bool = False,
    **shared: object,
) -> da.Array:
    """`function(bands, *blocks, **shared)` for each block; `bands` is the slice that the block covers.

    The result has the first cube's rows and columns unless `shape` gives others, and with `collapse` one
    image a block. Shared values may be delayed.
    """
    first = in_blocks(cubes[0])
    others = [in_blocks(cube) for cube in cubes[1:]]
    positions = da.arange(len(first), chunks=(first.chunks[0],))[:, None, None]
    once = {name: opaque(value) for name, value in {"_function": function, **shared}.items()}
    bands = (1,) * first.numblocks[0] if collapse else first.chunks[0]
    chunks = (bands, *((size,) for size in shape or first.shape[1:]))
    return da.map_blocks(
        _call, positions, first, *others, chunks=chunks, meta=np.empty((0, 0, 0), "f4"), **once
    )


def opaque(value: object) -> Delayed:
    """A value that enters a graph once, and that dask neither hashes nor searches."""
    return value if isinstance(value, Delayed) else dask.delayed(value, traverse=False, pure=False)


def values_of(named: dict[str, xr.DataArray]) -> Delayed:
    """The layers' values by name, when they are needed."""
    return dask.delayed(dict)(
        {name: layer.transpose(*grid_dims(layer)).data for name, layer in named.items()}
    )


def _call(
    positions: np.ndarray, *blocks: np.ndarray, _function: Callable[..., np.ndarray], **shared: object
) -> np.ndarray:
    return _function(slice(int(positions.min()), int(positions.max()) + 1), *blocks, **shared)
