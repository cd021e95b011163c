"""Counts are tied to the detector's pixels and to the frames before them, so L0 and L1B refuse a crop."""

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError

DIMS = ("band", "line", "column")
RECORDED_SHAPE = "recorded_shape"


def as_whole(tile: xr.Dataset) -> xr.Dataset:
    """State that the tile's present bands, lines and columns are all that it has."""
    return tile.assign_attrs({RECORDED_SHAPE: [tile.sizes[dim] for dim in DIMS]})


def require_whole(tile: xr.Dataset, caller: str) -> None:
    """Refuse a tile that has lost bands, lines or columns since `as_whole`, or whose bands were sorted."""
    recorded = [int(size) for size in tile.attrs.get(RECORDED_SHAPE, ())]
    present = [tile.sizes.get(dim, 1) for dim in DIMS]
    if (recorded and present != recorded) or (np.diff(np.atleast_1d(tile["band"].values)) < 0).any():
        whole = "all {} bands, {} lines and {} columns".format(*(recorded or present))
        raise ProductError(
            f"{caller} needs {whole} of {tile.attrs.get('datatake', 'the tile')} in their recorded order: "
            "tables, stray light and blooming are tied to them. Crop or select in the finished L1B tile, "
            "or make shorter tiles with l0.tile_lines."
        )
