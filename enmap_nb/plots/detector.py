"""Pictures of what happens on the detectors."""

from collections.abc import Sequence

import holoviews as hv
import numpy as np
import xarray as xr

from enmap_nb.instrument.bands import detector_slices, row_groups
from enmap_nb.model import band_index
from enmap_nb.plots.charts import CHART, curves
from enmap_nb.plots.images import flags


def focal_plane(values: xr.DataArray, title: str, label: str, *, cmap: str = "viridis") -> hv.Image:
    """A value of each (band, column). Pairs of columns are averaged, to keep the report small."""
    column = values.dims[-1]
    step = 2 if values.sizes[column] > 500 else 1
    pixels = values.coarsen({column: step}, boundary="trim").mean().values.astype("f4")  # type: ignore[attr-defined]
    low, high = np.nanpercentile(pixels, (1, 99)) if np.isfinite(pixels).any() else (0, 1)
    bounds = (-0.5, 0.5, values.sizes[column] - 0.5, len(pixels) + 0.5)
    return hv.Image(pixels[::-1], bounds=bounds, vdims="value").opts(
        title=title,
        xlabel="column",
        ylabel="band",
        cmap=cmap,
        clim=(low, high if high > low else low + 1),
        colorbar=True,
        clabel=label,
        **CHART | {"show_grid": False},
    )


def by_detector(values: xr.DataArray, title: str, ylabel: str, *, logy: bool = False) -> hv.Overlay:
    """A value of each band, as one curve for each detector, broken where no bands are recorded."""
    bands = values.to_dataset(name="value")
    lines = {}
    for name, rows in detector_slices(bands).items():
        gaps = np.flatnonzero(np.diff(row_groups(bands)[rows])) + 1
        x, y = (np.insert(v.values[rows].astype(float), gaps, np.nan) for v in (bands["wavelength"], values))
        lines[name] = x, y
    return curves(lines, "wavelength (nm)", ylabel, title, logy=logy)


def change(before: xr.DataArray, after: xr.DataArray, title: str, *, relative: bool = False) -> hv.Overlay:
    """What a correction adds to each band of a block of lines: the median, in counts or per cent."""
    before, after = before[:, ::4, ::3], after[:, ::4, ::3]
    added = after - before.values
    if relative:
        added = 100 * added / before.where(before > 0).values
    return by_detector(added.median(added.dims[1:]), title, "change (%)" if relative else "change (counts)")


def across_track(
    named: dict[str, xr.DataArray], wavelength: float, title: str, columns: slice = slice(None)
) -> hv.Overlay:
    """The mean over the lines of the band nearest to `wavelength` [nm], for each of some blocks."""
    lines = {}
    for name, block in named.items():
        band = block.isel(band=band_index(block, wavelength))
        lines[name] = np.arange(band.sizes["column"])[columns], band.mean("line").values[columns]
    label = block.attrs.get("units", "counts")
    return curves(lines, "column", label, f"{title}, {float(band['wavelength']):.0f} nm")


def factor(
    before: xr.DataArray, after: xr.DataArray, wavelength: float, title: str, columns: slice = slice(None)
) -> hv.Overlay:
    """By what a correction multiplies each column of the band nearest to `wavelength` [nm]."""
    band = [band_index(after, wavelength)]
    ratio = (after[band] / before[band]).assign_attrs(units="factor")
    return across_track({"factor": ratio}, wavelength, title, columns)


def smile(tile: xr.Dataset, wavelengths: Sequence[float] = (500, 760, 900, 1600, 2300)) -> hv.Overlay:
    """Each column's wavelength against its band's, for a few bands."""
    lines = {}
    for index in sorted({band_index(tile, wavelength) for wavelength in wavelengths}):
        centre = float(tile["wavelength"][index])
        pixels = tile["pixel_wavelength"].values[index] if "pixel_wavelength" in tile else centre
        column = np.arange(tile.sizes["column"])
        lines[f"{centre:.0f} nm"] = column, pixels - centre + 0 * column
    return curves(lines, "column", "wavelength minus the band's (nm)", "Smile")


def filled_spectrum(before: xr.DataArray, after: xr.DataArray) -> hv.Overlay:
    """The spectrum that filling changed the most, before and after."""
    changed = np.nan_to_num(np.abs(after.values - before.values)).sum(axis=0)
    line, column = np.unravel_index(changed.argmax(), changed.shape)
    lines = {
        name: (np.sort(block["wavelength"].values), block[:, line, column].sortby("wavelength").values)
        for name, block in (("as measured", before), ("filled", after))
    }
    return curves(lines, "wavelength (nm)", after.attrs["units"], f"Column {column}")


def layer(tiles: Sequence[xr.Dataset], name: str, title: str = "") -> hv.Image | None:
    """A layer of flags over all tiles; nothing if one of them lacks it."""
    if not all(name in tile for tile in tiles):
        return None
    return flags([tile[name] for tile in tiles], title)


def quicklooks(tile: xr.Dataset) -> hv.Layout:
    """The two quicklooks of an L0 tile."""
    titles = {"vnir": "VNIR: 850, 670 and 550 nm", "swir": "SWIR: 2200, 1650 and 1050 nm"}
    lines, columns = tile.sizes["line"], tile.sizes["column"]
    step = -(-max(lines, columns) // 512)
    frame = {"frame_width": 400, "frame_height": round(400 * np.clip(lines / columns, 0.25, 1.4))}
    panels = [
        hv.RGB(tile[f"quicklook_{name}"].values[::step, ::step][::-1], bounds=(0, 0, columns, lines)).opts(
            title=title, xlabel="column", ylabel="line", invert_yaxis=True, **frame
        )
        for name, title in titles.items()
    ]
    return hv.Layout(panels).opts(shared_axes=False)
