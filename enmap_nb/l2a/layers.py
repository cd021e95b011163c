"""Maps that L2A estimates once and uses often. They wait on disk, so memory stays flat with the tiles."""

import uuid
from collections.abc import Iterable

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb.errors import OutputError
from enmap_nb.formats import scratch
from enmap_nb.model import BACKGROUND, LAND, good_bands, grid_dims
from enmap_nb.scene.grid import grid_shape

SMALL = 200_000  # bytes; these stay in memory


class _OnDisk:
    """An array in a temporary file that lives as long as this object."""

    def __init__(self, values: np.ndarray) -> None:
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim
        self.path = scratch.file_of(self, "l2a", ".npy")
        try:
            np.save(self.path, values)
        except OSError as error:
            raise OutputError(
                f"{self.path.parent} cannot take L2A's working maps ({error}). "
                f"Set {scratch.VARIABLE} to a folder with free space."
            ) from error

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return np.load(self.path)[key]

    def __reduce__(self) -> tuple:
        # A worker on another machine cannot see the file, and gets the values.
        return np.asarray, (np.load(self.path),)


def stored(values: np.ndarray, name: str) -> da.Array:
    """The values as one lazy block."""
    source = values if values.nbytes < SMALL else _OnDisk(values)
    meta = np.empty((0,) * values.ndim, values.dtype)
    return da.from_array(source, chunks=-1, name=f"{name}-{uuid.uuid4().hex}", meta=meta)


def put(tile: xr.Dataset, name: str, values: np.ndarray | float, **attrs: object) -> xr.Dataset:
    """The tile with a layer of these values; one number stands for all pixels."""
    if np.ndim(values) == 0:
        data = da.full(grid_shape(tile), values, dtype="f4", chunks=-1)
    else:
        values = np.asarray(values)
        values = values.astype("f4", copy=False) if values.dtype.kind == "f" else values
        data = stored(values, name)
    previous = tile[name].attrs if name in tile else {}
    return tile.assign({name: (grid_dims(tile), data, previous | attrs)})


def compute(tile: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """Compute those of the named lazy layers that the tile has, together and once."""
    computed = tile[[name for name in names if name in tile]].compute()
    for name, layer in computed.data_vars.items():
        tile = put(tile, str(name), layer.transpose(*grid_dims(tile)).values)
    return tile


def has_data(tile: xr.Dataset) -> np.ndarray:
    """Where the tile has data."""
    return tile["classes"].values != BACKGROUND


def clear_land(tile: xr.Dataset) -> np.ndarray:
    """Land that is neither under a cloud nor in its shadow."""
    return (tile["classes"].values == LAND) & (tile["cloud_shadow"].values == 0)


def bands_between(tile: xr.Dataset, low: float, high: float) -> np.ndarray:
    """Positions of the good bands whose centres lie between two wavelengths [nm]."""
    wavelength = tile["wavelength"].values
    return np.flatnonzero((wavelength >= low) & (wavelength <= high) & good_bands(tile))
