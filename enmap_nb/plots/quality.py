"""Views of quality control."""

from collections.abc import Sequence

import holoviews as hv
import numpy as np
import pandas as pd
import xarray as xr
from IPython.display import HTML

from enmap_nb import model
from enmap_nb.plots import charts, images
from enmap_nb.plots.mosaic import MOST_TILES
from enmap_nb.scene import quality

# A pixel is drawn by the first of its flags in this list. Nearly every spectrum has an interpolated band.
_SHOWN = (
    "saturated",
    "implausible",
    "incomplete",
    "defective",
    "low_quality",
    "cloud",
    "cloud_shadow",
    "cirrus",
)


def overview(tiles: Sequence[xr.Dataset]) -> hv.Element | hv.Layout | None:
    """The flag image of written tiles and, where it was measured, the first tile's noise."""
    if not tiles or "quality_flags" not in tiles[0]:
        return None
    view = images.flags([_first_flag(tile["quality_flags"]) for tile in tiles[:MOST_TILES]], "Quality flags")
    noise = tiles[0].get("band_noise")
    if noise is None or not (noise > 0).any():
        return view
    noise = noise.where(noise > 0).sortby("wavelength")
    lines = {"noise": (noise["wavelength"].values, noise.values)}
    ylabel = f"one sigma ({noise.attrs['units']})".removesuffix(" (1)")
    return (view + charts.curves(lines, "wavelength (nm)", ylabel, "Noise in the image")).cols(1)


def _first_flag(flags: xr.DataArray) -> xr.DataArray:
    values = flags.values
    raised = [quality.is_raised(values, name) for name in ("no_data", *_SHOWN)]
    codes = np.select(raised, [len(_SHOWN) + 1, *range(1, len(_SHOWN) + 1)], 0).astype(np.uint8)
    shown = flags.copy(data=codes)
    shown.attrs = model.flag_attrs("quality flags", ["none_of_these", *_SHOWN, "background"])
    return shown


def tables(tiles: Sequence[xr.Dataset]) -> HTML | None:
    """The flags' legend and shares, the metrics, and the first tile's uncertainty budget."""
    if not tiles or not (verdict := quality.verdict_of(tiles[0])):
        return None
    shares = quality.summarise(tiles)
    legend = pd.DataFrame(
        {
            "bit": bit,
            "flag": name,
            "meaning": meaning,
            "% of pixels with data": shares.get(f"{name}_percent", np.nan),
        }
        for bit, (name, meaning) in enumerate(quality.FLAGS.items())
    )
    parts = [charts.table(legend).data]
    measured = {
        name: value for name, value in shares.items() if name.removesuffix("_percent") not in quality.FLAGS
    }
    parts += ["<p><b>Metrics</b></p>", charts.table(measured).data]
    if verdict["budget"]:
        heading = f"<p><b>Uncertainty budget of tile {int(tiles[0].attrs['tile'])}</b></p>"
        parts += [heading, charts.table(pd.DataFrame(verdict["budget"])).data]
    return HTML("".join(parts))
