"""Views of the measured wavelengths, and of the step between the detectors."""

from collections.abc import Sequence

import holoviews as hv
import numpy as np
import xarray as xr
from IPython.display import HTML

from enmap_nb.l2a.bands import evidence, features, overlap, smile
from enmap_nb.model import band_index
from enmap_nb.plots.charts import COLOURS, arranged, curves, table, together


def wavelengths(tiles: Sequence[xr.Dataset]) -> hv.Layout | HTML:
    """What `correct_wavelengths` measured across the track, beside the stated and the applied smile."""
    tile, measured = tiles[0], features.stored(tiles[0]).dropna("feature", how="all", subset=["shift"])
    if not measured.sizes["feature"]:
        return HTML("<p><em>The wavelengths could not be measured.</em></p>")
    if measured.sizes["strip"] == 1:
        rows = measured[["shift", "width"]].isel(strip=0).drop_vars("detector").to_dataframe()
        names = {"shift": "true − labelled wavelength (nm)", "width": "true / labelled width"}
        return table(rows.rename(columns=names).rename_axis("gas band (nm)"))
    stated, panels, widths = smile.stated(tile), [], {}
    for centre in measured["feature"].values:
        own = measured.sel(feature=centre).dropna("strip", subset=["shift"])
        column, shift, applied = (own[name].values for name in ("column", "shift", "applied"))
        lines = {}
        if stated is not None:
            # Over part of the swath a smile has a mean of its own, which the measured points have lost.
            values = evidence.at_columns(stated, band_index(tile, centre), column)
            lines["the product's smile"] = values - np.mean(values - applied)
        if applied.any():
            lines["applied"] = applied
        mean = float(np.mean(shift - applied))
        title = f"Shift at {centre} nm, about its mean of {mean:+z.2f} nm"
        chart = curves(
            {"measured": (column, shift - mean)},
            "detector column",
            "true − labelled (nm)",
            title,
            points=True,
        )
        for (name, values), colour, dash in zip(lines.items(), COLOURS[1:], ("solid", "dashed")):
            line = hv.Curve((column, values), "x", "y", label=name)
            chart = together(chart, line.opts(color=colour, line_dash=dash))
        panels.append(chart.opts(frame_height=160))
        if np.isfinite(own["width"]).any():
            widths[f"{centre} nm"] = column, own["width"].values
    if widths:
        chart = curves(widths, "detector column", "true / labelled", "Band width", points=True)
        panels.append(chart.opts(frame_height=160))
    return arranged(panels)


def detector_step(tiles: Sequence[xr.Dataset]) -> hv.Overlay | HTML:
    """The step that `compare_detectors` measured, in each band of the overlap."""
    if (step := overlap.stored(tiles[0])) is None:
        return HTML("<p><em>No two detectors saw bright ground at the same wavelengths.</em></p>")
    title = f"Step between the detectors: {100 * step.size:+.1f} %"
    lines = {f"median of {step.pixels} pixels": (step.wavelength, 100 * np.array(step.by_band))}
    return curves(lines, "wavelength (nm)", "SWIR / VNIR − 1 (%)", title, points=True)
