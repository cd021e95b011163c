"""How a correction runs lazily over a tile: on blocks of all bands and a few whole lines."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakValueDictionary

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from enmap_nb.formats.raw.extent import DIMS
from enmap_nb.formats.raw.l0 import LINES_PER_BLOCK


@dataclass(eq=False)
class _Constants:
    values: tuple


# The tiles of a datatake use the same tables and dark signal, and shall not each hold a copy.
_shared: WeakValueDictionary[str, _Constants] = WeakValueDictionary()


def in_blocks(tile: xr.Dataset) -> xr.Dataset:
    """The tile with its cubes cut as the counts of an L0 product are, wherever it came from."""
    chunks = {"band": -1, "line": LINES_PER_BLOCK, "column": -1}
    cubes = [name for name in ("counts", "flags", "signal", "radiance") if name in tile]
    return tile.assign({name: tile.variables[name].chunk(chunks) for name in cubes})


def over_blocks(
    kernel: Callable[..., np.ndarray], *cubes: da.Array, using: tuple = (), dtype: type = np.float32
) -> xr.Variable:
    """`kernel(*blocks, *using)` as a lazy cube. `using` enters the graph once, not once a block."""
    token = tokenize(using)
    shared = dask.delayed(
        _shared.setdefault(token, _Constants(using)), name=f"tables-{token}", traverse=False
    )
    meta: np.ndarray = np.empty((0, 0, 0), dtype)
    label = kernel.__name__.strip("_")
    lazy = da.map_blocks(_call, kernel, shared, *cubes, chunks=cubes[0].chunks, meta=meta, token=label)
    return xr.Variable(DIMS, lazy)


def _call(kernel: Callable[..., np.ndarray], using: _Constants, *blocks: np.ndarray) -> np.ndarray:
    return kernel(*(np.ascontiguousarray(block) for block in blocks), *using.values)


def by_line(tile: xr.Dataset, values: np.ndarray) -> da.Array:
    """Values of each (band, line), cut into the blocks of the tile."""
    chunks = (-1, tile["counts"].chunks[1], 1)  # type: ignore[index]
    return da.from_array(values.astype(np.float32)[:, :, None], chunks)


def line_times(tile: xr.Dataset) -> np.ndarray:
    """GPS seconds of each (band, line)."""
    return tile["line_time"].sel(camera=tile["detector"].values).values


def scale(tile: xr.Dataset, factor: np.ndarray) -> xr.Dataset:
    """Multiply the signal by a factor for each (band, column)."""
    using = (factor.astype(np.float32)[:, None],)
    return tile.assign(signal=over_blocks(np.multiply, tile["signal"].data, using=using))
