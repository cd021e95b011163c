"""Pictures of where tiles lie, and of how their geometry was corrected."""

from collections.abc import Sequence
from pathlib import Path

import holoviews as hv
import numpy as np
import pandas as pd
import xarray as xr
from IPython.display import HTML

from enmap_nb.formats.auxiliary.reference import Reference, open_reference
from enmap_nb.geometry import displacement, earth
from enmap_nb.l1c import coregistration, evidence, pointing, tiepoints
from enmap_nb.l1c.coregistration import Alignment
from enmap_nb.l1c.pointing import Pointing
from enmap_nb.model import band_index, cube
from enmap_nb.plots import tiepoints as tiepoint_plots
from enmap_nb.plots.charts import arranged, curves, table
from enmap_nb.plots.images import image
from enmap_nb.scene import footprint, georeference
from enmap_nb.scene.grid import grid_shape
from enmap_nb.scene.parameters import DemLike, as_dem
from enmap_nb.scene.parameters import Parameters as Dem


def inventory(tiles: Sequence[xr.Dataset]) -> HTML:
    """Each tile's size, place and kind of geometry."""
    rows = []
    for tile in tiles:
        points = footprint.points(tile)
        lon, lat = footprint.centre(*points) if points else (np.nan, np.nan)
        kinds = {
            "map grid": footprint.map_grid(tile) is not None,
            "rigorous model": any(str(name).startswith("sensor_position") for name in tile),
            "RPCs": "rpc" in tile,
            "each pixel's position": points is not None,
        }
        rows.append(
            {
                "tile": tile.attrs["tile"],
                "bands": tile.sizes["band"],
                "pixels": " × ".join(map(str, grid_shape(tile))),
                "latitude (°)": f"{lat:.3f}",
                "longitude (°)": f"{lon:.3f}",
                "mean elevation (m)": tile.attrs.get("mean_ground_elevation"),
                "geometry": next((kind for kind, present in kinds.items() if present), "none"),
            }
        )
    return table(pd.DataFrame(rows))


def outcomes(results: Sequence[Pointing | Alignment]) -> HTML:
    """One row for each run of adjacent tiles."""
    return table(pd.DataFrame([result.summary() for result in results] or [{"step": "switched off"}]))


def adjustments(pointed: Sequence[xr.Dataset]) -> HTML:
    """What the stage `adjust_pointing` found."""
    return outcomes(pointing.outcomes_of(pointed))


def alignments(aligned: Sequence[xr.Dataset]) -> HTML:
    """What the stage `align_detectors` found."""
    return outcomes(coregistration.outcomes_of(aligned))


def elevation_and_view(tiles: Sequence[xr.Dataset]) -> hv.Layout:
    elevation = image([tile["elevation"] for tile in tiles], "Elevation", cmap="cividis")
    return elevation + image([tile["view_zenith"] for tile in tiles], "View zenith")


def geolayer(layers: Sequence[xr.Dataset]) -> hv.Layout | HTML:
    """The height that each detector sees in the first tile."""
    if not layers:
        return HTML("<p>No geolayer was asked for (<code>l1c.geolayer</code>).</p>")
    heights = {str(name): layer for name, layer in layers[0].items() if str(name).startswith("height")}
    return arranged(
        [image(layer, f"Height, {name[-4:].upper()}", cmap="cividis") for name, layer in heights.items()]
    )


def tie_point_residuals(products: Sequence[xr.Dataset], pointed: Sequence[xr.Dataset]) -> hv.Layout | HTML:
    """`residuals` of the tie points that the stage `adjust_pointing` left in `pointed`."""
    return residuals(products, pointing.outcomes_of(pointed))


def close_up(
    before: Sequence[xr.Dataset], after: Sequence[xr.Dataset], *, dem: DemLike, reference: Sequence[Path]
) -> hv.Layout | HTML:
    """`against_reference` of the tiles before and after the stage `adjust_pointing`."""
    results = pointing.outcomes_of(after, before)
    applied = any(result.applied for result in results)
    return against_reference(after, results, open_reference(reference) if applied else [], as_dem(dem))


def keystone(tile: xr.Dataset) -> hv.Overlay | HTML:
    """How far across track each band looks from its detector's middle band, at the swath's ends."""
    if "rpc" not in tile or "line" not in tile.dims:
        return HTML("<p>The input has no sensor model for each band.</p>")
    coefficients = georeference.keystone(tile)[:, 1]
    lines = {}
    for name, column in (("first column", 0), ("last column", tile.sizes["column"] - 1)):
        shift = coefficients @ displacement.terms(tile.sizes["line"] / 2, column)
        lines[name] = tile["wavelength"].values, shift.round(4)
    return curves(lines, "wavelength (nm)", "displacement (pixel)", "Keystone", points=True)


def residuals(products: Sequence[xr.Dataset], results: Sequence[Pointing]) -> hv.Layout | HTML:
    """Arrows from where the product shows each tie point to where the reference has it."""
    applied = [result.estimate.points for result in results if result.applied]
    grid = footprint.map_grid(products[0])
    if not applied or grid is None:
        return HTML("<p>The geometry was not adjusted, so there are no residuals.</p>")
    points = xr.concat(applied, "point")
    points = points.isel(point=points["role"].values != "blunder")
    lon, lat = points["longitude"].values, points["latitude"].values
    offset = np.einsum("ni,nij->nj", points["after"].values, earth.local_axes(lon, lat)[:, :2])
    x, y = grid.projection.forward(*earth.to_geodetic(earth.to_cartesian(lon, lat, 0.0) + offset)[:2])
    x_ref, y_ref = grid.projection.forward(lon, lat)
    points = points.assign(x=("point", x), y=("point", y), x_ref=("point", x_ref), y_ref=("point", y_ref))
    red = [product.isel(band=[band_index(product, 665)]) for product in products]
    roles = {
        role: tuple(points["after"].values[points["role"].values == role].T) for role in ("control", "check")
    }
    scatter = curves(roles, "east (m)", "north (m)", "Residuals", points=True)
    return arranged([tiepoint_plots.arrows(red, points, "Residuals"), scatter])


def against_reference(
    tiles: Sequence[xr.Dataset], results: Sequence[Pointing], references: Sequence[Reference], dem: Dem
) -> hv.Layout | HTML:
    """A close-up of the clearest tile over the reference, with its old and its corrected geometry."""
    result = next((result for result in results if result.applied), None)
    if result is None or (old := result.clearest) is None:
        return HTML("<p>The geometry was not adjusted, so there is nothing to compare.</p>")
    new = next(tile for tile in tiles if tile.attrs["tile"] == old.attrs["tile"])
    images = [tiepoints.matching_image(tile, references) for tile in (old, new)]
    centre = tiepoint_plots.most_textured(cube(images[0]).values[-1])
    reach = tiepoint_plots.DETAIL + int(result.estimate.largest_correction)
    window = evidence.window_around(images[0], *centre, reach, dem)
    before, after = (pointing.matching_orthoimage(image, [old], references, dem, window) for image in images)
    return tiepoint_plots.against_reference(before, after, references)
