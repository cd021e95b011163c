"""The view of stripe removal."""

from collections.abc import Sequence

import holoviews as hv
import xarray as xr

from enmap_nb.plots.images import FRAME, image
from enmap_nb.records import findings
from enmap_nb.scene import stripes

WAVELENGTH = 1245.0  # nm


def effect(before: Sequence[xr.Dataset], after: Sequence[xr.Dataset]) -> hv.Layout | None:
    """A corner of one band before and after, and what was removed; None if nothing ran."""
    changed = [
        (old, found)
        for old, new in zip(before, after)
        for found in findings(new)
        if found.code == stripes.REMOVED and "line" in old.dims
    ]
    if not changed:
        return None
    old, done = changed[0]
    # The later tile may have been through more: its SWIR may lie on another grid.
    cleaned = stripes.remove(old, enabled="auto" if "percent" in done.values else True)
    distance = abs(old["wavelength"] - WAVELENGTH)
    if "detectors" in done.values and "detector" in old.variables:
        distance = distance.where(old["detector"].isin(done.values["detectors"]))
    corner = {"band": int(distance.argmin("band")), "line": slice(FRAME), "column": slice(FRAME)}  # type: ignore[arg-type]
    striped, clean = (tile["radiance"].isel(corner).load() for tile in (old, cleaned))
    panels = {"With stripes": striped, "Without": clean, "Removed": striped.copy(data=striped - clean)}
    return hv.Layout([image(layer, title, cmap="gray") for title, layer in panels.items()]).cols(2)
