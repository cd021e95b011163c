"""The explorer: two products side by side, the spectrum under a click, and the detector's view."""

import io
from collections.abc import Callable, Mapping
from functools import cache

import holoviews as hv
import numpy as np
import pandas as pd
import panel as pn
import xarray as xr
from scipy.ndimage import median_filter

from enmap_nb.model import band_index, cube, grid_dims
from enmap_nb.plots.charts import CHART, COLOURS, label_of, table
from enmap_nb.plots.images import TRUE_COLOUR, rgb, stretch_of, to_rgba
from enmap_nb.plots.mosaic import mosaic
from enmap_nb.scene.grid import grid_shape

COMPOSITES = {
    "true colour": TRUE_COLOUR,
    "near infrared": (850.0, 670.0, 550.0),
    "short-wave infrared": (2200.0, 1650.0, 1050.0),
    "one band": None,
}
NO_MASK = "none"
PIXELS = 1400
SPECTRUM = CHART | {"frame_width": 480}  # leaves room for the pixel's layers
MASK_COLOUR = (255, 0, 255)


class Explorer:
    """Widgets over lazy products, given by name. Only what is shown is read."""

    def __init__(self, products: Mapping[str, xr.Dataset]) -> None:
        self.products = products
        self.picked: dict[str, pd.DataFrame] = {}
        names = list(products)
        wavelengths = np.concatenate([tile["wavelength"].values for tile in products.values()])
        masks = sorted({mask for tile in products.values() for mask in _masks(tile)})
        select, narrow = pn.widgets.Select, {"width": 190}
        self.sides = [
            select(label="Left", options=names, value=names[0], **narrow),
            select(label="Right", options=names, value=names[min(1, len(names) - 1)], **narrow),
        ]
        self.composite = select(label="Colours", options=list(COMPOSITES), **narrow)
        self.mask = select(label="Mask", options=[NO_MASK, *masks], **narrow)
        low, high = int(wavelengths.min()), int(wavelengths.max()) + 1
        self.band = pn.widgets.IntSlider(label="Band near (nm)", start=low, end=high, value=low, width=810)
        self.band.param.watch(lambda _: self.composite.param.update(value="one band"), "value")
        self.heading = pn.pane.Str("Click a pixel to see its spectrum.")
        self.spectrum = pn.Column()
        self.layers = pn.pane.HTML()

    def layout(self) -> pn.viewable.Viewable:
        """What a notebook shows."""
        save = pn.widgets.FileDownload(callback=self.csv, filename="spectra.csv", label="Save spectra")
        images = [pn.pane.HoloViews(pn.bind(self._image, side)) for side in self.sides]
        controls = pn.Row(self.composite, self.mask), self.band
        scene = pn.Column(*controls, pn.Row(*images), self.heading, pn.Row(self.spectrum, self.layers), save)
        detector = pn.pane.HoloViews()
        tabs = pn.Tabs(("Scene", scene), ("Detector", detector))
        view = cache(lambda name: detector_view(self.products[name]))

        def show_detector(tab: int, name: str) -> None:
            if tab == 1:
                detector.object = view(name)

        pn.bind(show_detector, tabs.param.active, self.sides[0], watch=True)
        return pn.Column(pn.Row(*self.sides), tabs)

    def pick(self, name: str, row: int, column: int) -> None:
        """Show a pixel's spectrum, and that of the same place in the other product if they share a grid."""
        tile = self.products[name]
        pixels = {name: tile.isel(dict(zip(grid_dims(tile), (row, column))))}
        for other in {side.value for side in self.sides} - {name}:
            if (same := _same_place(tile, self.products[other], row, column)) is not None:
                pixels[other] = same
        frames = {key: _spectrum(pixel) for key, pixel in pixels.items()}
        self.picked |= {f"{key}, from {name} row {row} column {column}": f for key, f in frames.items()}
        charts = [_chart(frames[key], key, label_of(cube(pixel))) for key, pixel in pixels.items()]
        # A pane each: Bokeh draws a grid of plots without a frame if it is added to a live page.
        self.spectrum.objects = [pn.pane.HoloViews(chart, linked_axes=False) for chart in charts]
        self.layers.object = table(_layers_at(pixels[name])).data
        self.heading.object = f"{name}, row {row}, column {column}"

    def csv(self) -> io.StringIO:
        """Every spectrum picked so far, one row a band."""
        rows = pd.concat(self.picked, names=["pixel", "band"]) if self.picked else pd.DataFrame()
        return io.StringIO(rows.to_csv(float_format="%.6g"))

    def _image(self, name: str) -> hv.DynamicMap:
        tile = self.products[name]
        rows, columns = grid_shape(tile)
        frame = mosaic([cube(tile)[0]], PIXELS)

        def draw(composite: str, wavelength: float, mask: str) -> hv.RGB:
            bands = [band_index(tile, near) for near in COMPOSITES[composite] or [wavelength] * 3]
            values = mosaic([cube(tile).isel(band=bands)], PIXELS).values
            colours = to_rgba(values, stretch_of(values))
            if mask in (masks := _masks(tile)):
                colours[mosaic([masks[mask]()], PIXELS).values > 0, :3] = MASK_COLOUR
            centres = ", ".join(dict.fromkeys(f"{centre:.0f}" for centre in tile["wavelength"].values[bands]))
            return rgb(frame, colours, f"{name}: {centres} nm").opts(
                default_tools=["pan", "wheel_zoom", "reset"]
            )

        def clicked(x: float, y: float) -> None:
            row = (y - frame.top) / (frame.bottom - frame.top) * rows
            column = (x - frame.left) / (frame.right - frame.left) * columns
            if 0 <= row < rows and 0 <= column < columns:
                self.pick(name, int(row), int(column))

        view = hv.DynamicMap(pn.bind(draw, self.composite, self.band.param.value_throttled, self.mask))
        hv.streams.Tap(source=view).add_subscriber(clicked)
        return view


def detector_view(tile: xr.Dataset) -> hv.Layout:
    """Stripes and defects by band and column."""
    if "column" not in tile.dims:
        advice = "A map has no detector columns: choose an L0 or L1B product on the left"
        return hv.Layout([hv.Curve([]).opts(title=advice, **CHART)])
    means = cube(tile).mean("line").values
    with np.errstate(divide="ignore", invalid="ignore"):
        stripes = 100 * (means / median_filter(means, size=(1, 9), mode="mirror") - 1)
        # The scene shows in neighbouring bands alike, and a stripe does not.
        stripes -= median_filter(stripes, size=(5, 1), mode="mirror")
    views = [(stripes, "Column mean against neighbouring columns and bands (%)", "RdBu_r", (-2, 2))]
    if "pixel_mask" in tile:
        views.append(
            (100 * (tile["pixel_mask"] == 1).mean("line").values, "Defective lines (%)", "Greys", (0, 100))
        )
    axes = np.arange(tile.sizes["column"]), tile["band"].values
    return hv.Layout(
        [
            hv.Image((*axes, values), ["column", "band"], "value").opts(
                title=title, cmap=cmap, clim=clim, colorbar=True, clabel="%", tools=["hover"], **CHART
            )
            for values, title, cmap, clim in views
        ]
    ).cols(1)


def _masks(tile: xr.Dataset) -> dict[str, Callable[[], xr.DataArray]]:
    """Each meaning of each flag layer but the first, which is the usual case."""
    masks: dict[str, Callable[[], xr.DataArray]] = {}
    for name, layer in tile.data_vars.items():
        if layer.dims == grid_dims(tile):
            for meaning, test in _meanings(layer).items():
                masks[f"{name}: {meaning}"] = test
    return masks


def _meanings(layer: xr.DataArray) -> dict[str, Callable[[], xr.DataArray]]:
    """For each meaning in a layer's CF attributes, a function that gives where it holds."""
    meanings = layer.attrs.get("flag_meanings", "").split()
    codes = np.atleast_1d(layer.attrs.get("flag_values", layer.attrs.get("flag_masks", [])))
    bits = np.atleast_1d(layer.attrs.get("flag_masks", [None] * len(codes)))

    def test(code: int, mask: int | None) -> Callable[[], xr.DataArray]:
        return lambda: (layer if mask is None else layer & mask) == code

    return {meaning: test(code, mask) for meaning, code, mask in zip(meanings, codes, bits) if code}


def _layers_at(pixel: xr.Dataset) -> dict[str, object]:
    values: dict[str, object] = {}
    for name, layer in pixel[[name for name in pixel.data_vars if not pixel[name].dims]].load().items():
        if "flag_meanings" not in layer.attrs:
            values[label_of(layer)] = layer.item()
        elif holding := [meaning for meaning, test in _meanings(layer).items() if test()]:
            values[str(name)] = ", ".join(holding)
    return values


def _same_place(tile: xr.Dataset, other: xr.Dataset, row: int, column: int) -> xr.Dataset | None:
    dims = grid_dims(tile)
    if dims != grid_dims(other) or (dims[0] == "y" and tile.rio.crs != other.rio.crs):
        return None
    if dims[0] == "line":
        same = tile.attrs["tile"] == other.attrs["tile"] and cube(tile)[0].shape == cube(other)[0].shape
        return other.isel(line=row, column=column) if same else None
    try:
        place = {"y": tile["y"].values[row], "x": tile["x"].values[column]}
        return other.sel(place, method="nearest", tolerance=abs(other.rio.resolution()[0]))
    except KeyError:
        return None


def _spectrum(pixel: xr.Dataset) -> pd.DataFrame:
    values = cube(pixel)
    columns = {"wavelength_nm": "wavelength", "fwhm_nm": "fwhm", "value": values.name}
    columns |= {
        "uncertainty": f"{values.name}_uncertainty",
        "pixel_mask": "pixel_mask",
        "good_band": "good_band",
    }
    frame = pd.DataFrame(
        {column: pixel[name].values for column, name in columns.items() if name in pixel.variables},
        index=pixel["band"].values,
    )
    return frame.assign(quantity=label_of(values)).sort_values("wavelength_nm")


def _chart(frame: pd.DataFrame, title: str, ylabel: str) -> hv.Overlay:
    wavelength = frame["wavelength_nm"]
    values = frame["value"].where(frame["good_band"]) if "good_band" in frame else frame["value"]
    parts = [hv.Curve((wavelength, values)).opts(color=COLOURS[0], tools=["hover"])]
    if "uncertainty" in frame:
        spread = hv.Spread((wavelength, values, frame["uncertainty"]), label="± 1 σ")
        parts.insert(0, spread.opts(color=COLOURS[5], line_alpha=0))
    if "pixel_mask" in frame and (flagged := frame["pixel_mask"] == 1).any():
        parts.append(
            hv.Scatter((wavelength[flagged], values[flagged]), label="defective").opts(color=COLOURS[1])
        )
    return hv.Overlay(parts).opts(title=title, xlabel="wavelength (nm)", ylabel=ylabel, **SPECTRUM)
