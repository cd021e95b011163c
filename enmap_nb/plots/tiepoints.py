"""Pictures of tie points, and of how an orthoimage fits its reference."""

from collections.abc import Sequence
from typing import TypeVar

import holoviews as hv
import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.formats.auxiliary.reference import Reference
from enmap_nb.l1c.tiepoints import reference_image
from enmap_nb.l1c.tiepoints.grid import MatchingGrid, clear_pixels
from enmap_nb.model import cube
from enmap_nb.plots.charts import COLOURS, arranged
from enmap_nb.plots.images import composite

OnMap = TypeVar("OnMap", xr.Dataset, xr.DataArray)

MOST_ARROWS = 400
DETAIL = 130  # pixels along a side of the close-up


def arrows(ortho: xr.Dataset | Sequence[xr.Dataset], points: xr.Dataset, title: str = "") -> hv.Overlay:
    """Arrows from (`x`, `y`) towards (`x_ref`, `y_ref`), enlarged, on the orthoimage's last band.

    A variable `role` of short strings, such as "control" and "check", colours them.
    """
    first = ortho if isinstance(ortho, xr.Dataset) else ortho[0]
    background = composite(ortho, [float(first["wavelength"][-1])] * 3)
    frame = {key: value for key, value in background.opts.get("plot").kwargs.items() if key != "title"}
    left, bottom, right, top = background.bounds.lbrt()
    to_axis = 1.0 if first.rio.crs.is_geographic else 1e-3
    x, y = points["x"].values * to_axis, points["y"].values * to_axis
    shown = np.flatnonzero((x > left) & (x < right) & (y > bottom) & (y < top))
    shown = shown[:: len(shown) // MOST_ARROWS + 1]
    if not len(shown):
        return hv.Overlay([background]).opts(title=f"{title or 'Tie points'}: none", **frame)

    step = (points["x_ref"].values + 1j * points["y_ref"].values) * to_axis - (x + 1j * y)
    typical = max(np.percentile(np.abs(step[shown]), 90), 1e-12)
    factor = float(f"{max(0.04 * max(right - left, top - bottom) / typical, 1):.1g}")
    roles = points["role"].values if "role" in points else np.full(len(x), "tie point")
    layers = [background]
    for role, colour in zip(np.unique(roles[shown]), (COLOURS[7], COLOURS[5], COLOURS[1], COLOURS[4])):
        own = shown[roles[shown] == role]
        tail, tip = (x + 1j * y)[own], (x + 1j * y + factor * step)[own]
        barbs = [tip - 0.3 * (tip - tail) * np.exp(1j * turn) for turn in (0.45, -0.45)]
        line = np.column_stack(
            [tail, tip, barbs[0], tip, barbs[1], np.full(len(own), np.nan + 1j * np.nan)]
        ).ravel()
        layers.append(hv.Curve((line.real, line.imag), label=str(role)).opts(color=colour, line_width=1.2))
    return hv.Overlay(layers).opts(
        title=f"{title or 'Tie points'} (arrows × {factor:.0f})",
        legend_position="right",
        show_legend="role" in points,
        xlim=(left, right),
        ylim=(bottom, top),
        **frame,
    )


def against_reference(before: xr.Dataset, after: xr.Dataset, references: Sequence[Reference]) -> hv.Layout:
    """Close-ups of two orthoimages of `matching_image` in magenta over the reference in green.

    Where they fit, the picture is grey; a displacement shows as coloured fringes.
    Without references the shaded DEM is green.
    """
    x, y = close_up_centre(cube(after)[-1].compute())
    panels = [
        _overlaid(crop(ortho, x, y), references, f"{when}: scene in magenta, reference in green")
        for ortho, when in ((before, "Before"), (after, "After"))
    ]
    return arranged(panels, 2)


def close_up_centre(band: xr.DataArray) -> tuple[float, float]:
    """Map x and y of `most_textured`."""
    row, column = most_textured(band.transpose("y", "x").values)
    return float(band["x"][column]), float(band["y"][row])


def most_textured(image: np.ndarray) -> tuple[int, int]:
    """Row and column of the middle of the block with the most texture over all of its area."""
    height, width = (max(min(DETAIL, size) // 2, 1) for size in image.shape)
    contrast = np.zeros(image.shape, "f4")
    contrast[:, 2:] = np.sqrt(np.nan_to_num(np.abs(image[:, 2:] - image[:, :-2])))
    rows, columns = image.shape[0] // height, image.shape[1] // width
    blocks = (
        contrast[: rows * height, : columns * width].reshape(rows, height, columns, width).mean(axis=(1, 3))
    )
    row, column = divmod(int(ndimage.uniform_filter(blocks, 3, mode="constant").argmax()), columns)
    return row * height + height // 2, column * width + width // 2


def crop(ortho: OnMap, x: float, y: float) -> OnMap:
    """The close-up around a map position."""
    centres = {dim: int(np.abs(ortho[dim].values - value).argmin()) for dim, value in (("x", x), ("y", y))}
    return ortho.isel({dim: slice(max(i - DETAIL // 2, 0), i + DETAIL // 2) for dim, i in centres.items()})


def _overlaid(ortho: xr.Dataset, references: Sequence[Reference], title: str) -> hv.RGB:
    from enmap_nb.matching.bands import best_mix  # it loads OpenCV

    reference, _ = reference_image(ortho, references, MatchingGrid.of(ortho))
    scene = best_mix(reference, clear_pixels(ortho), DETAIL // 5)
    layer = xr.DataArray(scene, {"y": ortho["y"].values, "x": ortho["x"].values}, ("y", "x"))
    return magenta_and_green(layer, layer.copy(data=reference), title)


def magenta_and_green(first: xr.DataArray, second: xr.DataArray, title: str) -> hv.RGB:
    """Two layers of one grid on top of each other, wherever the first has data."""
    channels = xr.concat([first, second.where(first.notnull()), first], "band")
    tile = xr.Dataset({"radiance": channels}, {"wavelength": ("band", [0.0, 1.0, 2.0])})
    return composite(tile, (0.0, 1.0, 2.0), title)
