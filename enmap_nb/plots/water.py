"""Views of L2A over water."""

from collections.abc import Sequence

import holoviews as hv
import numpy as np
import xarray as xr
from IPython.display import HTML

from enmap_nb.l2a import water
from enmap_nb.l2a.water import constituents as water_constituents
from enmap_nb.model import WATER, grid_dims
from enmap_nb.plots.charts import COLOURS, curves
from enmap_nb.plots.correction import maps as any_maps
from enmap_nb.records import has_finding

Tiles = Sequence[xr.Dataset]


def maps(tiles: Tiles, *names: str) -> hv.Layout | HTML:
    """The named layers, if the water method was asked for and there is water."""
    return _absent(tiles) or any_maps(tiles, *names)


def constituents(tiles: Tiles) -> hv.Layout | HTML:
    """Each constituent beside its uncertainty."""
    return maps(tiles, *(name + part for name in water_constituents.NAMES for part in ("", "_uncertainty")))


def fits(tiles: Tiles, written: Tiles) -> hv.Overlay | HTML:
    """Measured π·Rrs and the fitted model: at low, middle and high chlorophyll, and the worst fit."""
    if absent := _absent(tiles):
        return absent
    if not all("water_reflectance" in one for one in written):
        return HTML("<p>The tiles lie on different grids, so their fits are not drawn.</p>")
    products = [_on_grid_of(tile, written) for tile in tiles]
    wet = [
        np.isfinite(tile["chlorophyll"].values + one["chlorophyll"].values)
        for tile, one in zip(tiles, products)
    ]
    wettest = int(np.argmax([where.sum() for where in wet]))
    tile = tiles[wettest]
    chlorophyll, misfit = tile["chlorophyll"].values, tile["water_misfit"].values
    fitted = np.flatnonzero(wet[wettest])
    if not fitted.size:
        return HTML("<p>No water pixel could be fitted.</p>")
    ranked = fitted[np.argsort(chlorophyll.flat[fitted], kind="stable")]
    chosen = [ranked[round(rank * (len(ranked) - 1))] for rank in (0.05, 0.5, 0.95)]
    places = [
        np.unravel_index(at, misfit.shape)
        for at in dict.fromkeys([*chosen, fitted[misfit.flat[fitted].argmax()]])
    ]

    measured, models = {}, []
    for (row, column), colour in zip(places, COLOURS):
        model = water.modelled(tile, int(row), int(column))
        name = f"({row}, {column}): {chlorophyll[row, column]:.2g} mg m⁻³, misfit {misfit[row, column]:.1f}"
        measured[name] = (
            products[wettest]["water_wavelength"].values,
            products[wettest]["water_reflectance"][:, row, column].values,
        )
        line = hv.Curve((model["wavelength"].values, model.values), "x", "y")
        models.append(line.opts(color=colour, line_width=1.5))
    points = curves(measured, "wavelength (nm)", "π·Rrs", "Measured (dots) and fitted (lines)", points=True)
    return hv.Overlay([*points, *models]).opts(**points.opts.get("plot").kwargs)


def _on_grid_of(tile: xr.Dataset, written: Tiles) -> xr.Dataset:
    """The tile's product. That of a study area is clipped, and may be joined from several tiles."""
    own = next((one for one in written if one.attrs["tile"] == tile.attrs["tile"]), written[0])
    own = own[["chlorophyll", "water_reflectance"]]
    if not has_finding(own, "study_area"):
        return own
    return own.reindex({dim: tile[dim].values for dim in grid_dims(tile)}, method="nearest", tolerance=1e-6)


def _absent(tiles: Tiles) -> HTML | None:
    if tiles[0].attrs["correction_mode"] == "land":
        return HTML("<p>Not used: <code>l2a.mode</code> is <code>land</code>.</p>")
    if not any((tile["classes"].values == WATER).any() for tile in tiles):
        return HTML("<p>These tiles show no water.</p>")
    return None
