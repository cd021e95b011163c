"""The view of stripe removal."""

from collections.abc import Sequence

import holoviews as hv
import xarray as xr

from enmap_nb.model import band_index
from enmap_nb.plots.images import FRAME, image

WAVELENGTH = 1245.0  # nm


def effect(before: Sequence[xr.Dataset], after: Sequence[xr.Dataset]) -> hv.Layout | None:
    """A corner of one band before and after, and what was removed; None if nothing ran."""
    if before[0]["radiance"].data is after[0]["radiance"].data:
        return None
    corner = {"band": band_index(before[0], WAVELENGTH), "line": slice(FRAME), "column": slice(FRAME)}
    striped, clean = (tiles[0]["radiance"].isel(corner).load() for tiles in (before, after))
    panels = {"With stripes": striped, "Without": clean, "Removed": striped.copy(data=striped - clean)}
    return hv.Layout([image(layer, title, cmap="gray") for title, layer in panels.items()]).cols(2)
