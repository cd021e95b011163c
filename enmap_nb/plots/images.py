"""Pictures of layers and cubes. Each view takes one tile or a list of tiles."""

from collections.abc import Sequence
from itertools import cycle
from typing import TypeVar

import holoviews as hv
import numpy as np
import xarray as xr

from enmap_nb.model import band_index, cube
from enmap_nb.plots.charts import COLOURS, arranged, label_of, literal
from enmap_nb.plots.mosaic import Mosaic, mosaic

TRUE_COLOUR = (640.0, 550.0, 460.0)
FRAME = 380
LONGEST_LABEL = 30  # characters that fit beside a colour bar
LABEL_HEIGHT = 22
COMPOSITE_PIXELS = 700
CLASS_COLOURS = ("#DDDDDD", *COLOURS[1:], COLOURS[0], "#882255", "#999933", "#332288")
NATURAL_COLOURS = {"land": COLOURS[2], "water": COLOURS[0], "shadow": "#000000", "snow": COLOURS[5]}

Layers = xr.DataArray | Sequence[xr.DataArray]
Tiles = xr.Dataset | Sequence[xr.Dataset]
T = TypeVar("T", xr.DataArray, xr.Dataset)


def image(
    layers: Layers,
    title: str = "",
    *,
    cmap: str = "viridis",
    clim: tuple[float, float] | None = None,
    label: str = "",
) -> hv.Image:
    """A 2-D layer with a colour bar; `clim` defaults to its 1st and 99th percentile."""
    layers = _as_list(layers)
    label = label or label_of(layers[0])
    if title and len(label) > LONGEST_LABEL:  # the title says the rest
        label = "" if (units := layers[0].attrs.get("units", "1")) == "1" else units
    return _image(mosaic(layers, FRAME), title, cmap, clim, label)


def flags(layers: Layers, title: str = "") -> hv.Image:
    """A layer of classes, with the legend from its CF `flag_values` and `flag_meanings`."""
    layers = _as_list(layers)
    meanings = layers[0].attrs["flag_meanings"].replace("_", "\N{NO-BREAK SPACE}").split(" ")
    codes = dict(zip(meanings, layers[0].attrs["flag_values"]))
    codes.pop("background", None)  # map tiles overlap, and a background must not hide its neighbour
    meanings = list(codes)
    ranks = np.full(256, np.nan, "f4")
    ranks[np.array(list(codes.values()), dtype=int)] = np.arange(len(codes))
    view = mosaic(
        [xr.apply_ufunc(ranks.take, layer.astype("u1"), dask="parallelized") for layer in layers], FRAME
    )
    spare = cycle(colour for colour in CLASS_COLOURS if colour not in map(NATURAL_COLOURS.get, meanings))
    palette = [NATURAL_COLOURS.get(meaning) or next(spare) for meaning in meanings]
    shown = _image(view, title or label_of(layers[0]), "viridis", (-0.5, len(meanings) - 0.5), "")
    # Bokeh drops the labels that would touch.
    height = max(shown.opts.get("plot").kwargs["frame_height"], LABEL_HEIGHT * len(meanings))
    return shown.opts(
        frame_height=height,
        cmap=palette,
        color_levels=len(meanings),
        cticks=list(enumerate(meanings)),
        tools=[],
    )


def composite(tiles: Tiles, wavelengths: Sequence[float] = TRUE_COLOUR, title: str = "") -> hv.RGB:
    """The bands nearest to three wavelengths [nm] as red, green and blue."""
    view = colour_bands(tiles, wavelengths)
    return _rgb(view, title, stretch_of(view.values))


def before_after(
    before: Tiles | Layers,
    after: Tiles | Layers,
    wavelengths: Sequence[float] = TRUE_COLOUR,
    titles: tuple[str, str] = ("Before", "After"),
    *,
    cmap: str = "viridis",
) -> hv.Layout:
    """Two composites of tiles, or two layers, side by side; on one scale if they are the same quantity."""
    pair = [[side] if isinstance(side, xr.Dataset | xr.DataArray) else list(side) for side in (before, after)]
    if isinstance(pair[0][0], xr.Dataset):
        views = [colour_bands(side, wavelengths) for side in pair]  # type: ignore[arg-type]
        same = cube(pair[0][0]).name == cube(pair[1][0]).name  # type: ignore[arg-type]
        scales = [stretch_of(view.values) for view in ([views[1]] * 2 if same else views)]
        panels = [_rgb(*panel) for panel in zip(views, titles, scales)]
    else:
        views = [mosaic(side, FRAME) for side in pair]  # type: ignore[arg-type]
        labels = [label_of(side[0]) for side in pair]  # type: ignore[arg-type]
        both = np.concatenate([view.values.ravel() for view in views])
        clim = _limits(both) if labels[0] == labels[1] else None
        panels = [_image(view, title, cmap, clim, label) for view, title, label in zip(views, titles, labels)]
    return arranged(panels, 2)


def colour_bands(tiles: Tiles, wavelengths: Sequence[float] = TRUE_COLOUR) -> Mosaic:
    """The three bands of a composite, unstretched."""
    picked = [cube(tile).isel(band=[band_index(tile, w) for w in wavelengths]) for tile in _as_list(tiles)]
    return mosaic(picked, COMPOSITE_PIXELS)


def stretch_of(bands: np.ndarray) -> np.ndarray:
    """Each band's darkest and brightest shown value; a few clouds do not darken the land."""
    limits = []
    for band in bands:
        low, high = _limits(band)
        finite = band[np.isfinite(band)]
        ceiling = low + 5 * (np.percentile(finite, 75) - low) if finite.size else high
        limits.append((low - 0.02 * (min(high, ceiling) - low), ceiling if low < ceiling < high else high))
    lows, highs = np.array(limits).T
    spans = highs - lows
    # Bands of like contrast, such as those of true colour, share one scale and so keep their hues.
    return np.column_stack([lows, lows + (spans.max() if spans.max() < 2.5 * spans.min() else spans)])


def to_rgba(bands: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """(3, rows, columns) values to (rows, columns, 4) bytes, transparent where there is no data."""
    low, high = stretch.T[:, :, None, None]
    scaled = np.nan_to_num(np.clip((bands - low) / (high - low), 0, 1)) ** 0.7
    opaque = np.isfinite(bands).any(axis=0, keepdims=True)
    return np.moveaxis(np.concatenate([scaled, opaque]) * 255, 0, -1).round().astype("u1")


def _as_list(items: T | Sequence[T]) -> Sequence[T]:
    return items if isinstance(items, Sequence) else [items]


def _limits(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 1.0
    low, high = np.percentile(finite, (1, 99))
    if low == high:
        low, high = finite.min(), finite.max()
    margin = 0.0 if high - low > 1e-5 * abs(high) else 0.05 * abs(high) or 1.0
    return float(low - margin), float(high + margin)


def _image(view: Mosaic, title: str, cmap: str, clim: tuple[float, float] | None, label: str) -> hv.Image:
    element = hv.Image(_upright(view, view.values), bounds=_bounds(view), vdims="value")
    return element.opts(
        cmap=cmap,
        clim=clim or _limits(view.values),
        colorbar=True,
        clabel=label,
        colorbar_opts={"width": 12},
        tools=["hover"],
        **_frame(view, title),
    )


def _rgb(view: Mosaic, title: str, stretch: np.ndarray) -> hv.RGB:
    return rgb(view, to_rgba(view.values, stretch), title)


def rgb(view: Mosaic, colours: np.ndarray, title: str) -> hv.RGB:
    """(rows, columns, 4) bytes in the place of a mosaic."""
    return hv.RGB(_upright(view, colours), bounds=_bounds(view), vdims=list("RGBA")).opts(
        **_frame(view, title)
    )


def _upright(view: Mosaic, pixels: np.ndarray) -> np.ndarray:
    # HoloViews puts an array's first row at the largest y.
    return pixels if view.top > view.bottom else pixels[::-1]


def _bounds(view: Mosaic) -> tuple[float, float, float, float]:
    return view.left, min(view.top, view.bottom), view.right, max(view.top, view.bottom)


def _frame(view: Mosaic, title: str) -> dict[str, object]:
    rows, columns = view.values.shape[-2:]
    aspect = float(np.clip(rows / columns, 0.25, 3.0))
    return {
        "title": literal(title + view.caption),
        "xlabel": view.labels[0],
        "ylabel": view.labels[1],
        "invert_yaxis": view.labels[1] == "line",
        "frame_width": round(FRAME / max(1.0, aspect / 1.4)),
        "frame_height": round(FRAME * min(aspect, 1.4)),
        "shared_axes": False,
    }
