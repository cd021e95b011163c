"""Brings layers of one or more tiles to the size of a picture."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from enmap_nb.model import grid_dims

# A picture of a whole order would be a thin strip, and would cost a pass over every tile.
MOST_TILES = 3


@dataclass(frozen=True)
class Mosaic:
    """Pixels with the first row at the top, and where they lie."""

    values: np.ndarray
    left: float
    right: float
    top: float
    bottom: float
    labels: tuple[str, str]
    caption: str


def mosaic(layers: Sequence[xr.DataArray], size: int) -> Mosaic:
    """Join the first tiles' layers, (row, column) or (band, row, column), within `size` pixels a side."""
    shown = layers[:MOST_TILES]
    rows, columns = grid_dims(shown[0])
    on_map = rows == "y" and all(min(layer.sizes["y"], layer.sizes["x"]) > 1 for layer in shown)
    if on_map:
        dy, dx = (float(shown[0][dim][1] - shown[0][dim][0]) for dim in (rows, columns))
        origins = np.array([(float(layer["y"][0]) / dy, float(layer["x"][0]) / dx) for layer in shown])
    else:
        dy = dx = 1.0
        origins = np.array([(sum(above.sizes[rows] for above in shown[:i]), 0) for i in range(len(shown))])
    first = origins.min(axis=0)
    offsets = np.rint(origins - first).astype(int)
    shape = (offsets + [(layer.sizes[rows], layer.sizes[columns]) for layer in shown]).max(axis=0)
    step = -(-int(shape.max()) // size)

    canvas = np.full((*shown[0].transpose(..., rows, columns).shape[:-2], *-(-shape // step)), np.nan, "f4")
    for layer, offset in zip(shown, offsets):
        row, column = -(-offset // step)
        skip_rows, skip_columns = -offset % step
        part = layer.transpose(..., rows, columns)[..., skip_rows::step, skip_columns::step].values
        window = canvas[..., row : row + part.shape[-2], column : column + part.shape[-1]]
        np.copyto(window, part, where=np.isfinite(part), casting="unsafe")

    scale, labels = _axes(abs(dx)) if on_map else (1.0, ("column", "line"))
    top, left = (first - 0.5) * (dy, dx) * scale
    bottom, right = (first + shape - 0.5) * (dy, dx) * scale
    caption = f" (first {MOST_TILES} of {len(layers)} tiles)" if len(layers) > MOST_TILES else ""
    return Mosaic(canvas, left, right, top, bottom, labels, caption)


def _axes(pixel_size: float) -> tuple[float, tuple[str, str]]:
    if pixel_size < 0.02:  # no sensor of ours resolves 2 cm, so these are degrees
        return 1.0, ("longitude (°)", "latitude (°)")
    return 1e-3, ("easting (km)", "northing (km)")
