"""A few lines of a tile, to look at what each correction does without computing the whole tile."""

import numpy as np
import pandas as pd
import xarray as xr

from enmap_nb.formats.raw.l0 import LINES_PER_BLOCK
from enmap_nb.instrument.facts import FULL_SCALE, LOST
from enmap_nb.l1b import flags


def of(tiles: list[xr.Dataset]) -> xr.DataArray:
    """The counts, signal or radiance (band, line, column) in the middle block of the middle tile, loaded."""
    tile = _middle(tiles)
    for name in ("radiance", "signal"):
        if name in tile:
            return tile[name].compute()
    samples = tile["counts"].compute()
    return (samples & FULL_SCALE).where(samples != LOST)


def flag_counts(tiles: list[xr.Dataset]) -> pd.DataFrame:
    """How many samples of that block carry each flag, by detector."""
    block = _middle(tiles)["flags"].compute()
    bits = {
        "lost": flags.LOST,
        "defective": flags.DEFECTIVE,
        "saturated": flags.SATURATED,
        "bloomed": flags.BLOOMED,
    }
    rows = {
        str(name): {"samples": part.size} | {flag: np.count_nonzero(part & bit) for flag, bit in bits.items()}
        for name, part in block.groupby("detector")
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def _middle(tiles: list[xr.Dataset]) -> xr.Dataset:
    tile = tiles[len(tiles) // 2]
    first = tile.sizes["line"] // 2 // LINES_PER_BLOCK * LINES_PER_BLOCK
    return tile.isel(line=slice(first, first + LINES_PER_BLOCK))
