"""Curves, spectra and tables, and ways to combine views."""

from collections.abc import Iterable, Mapping
from itertools import cycle

import holoviews as hv
import holoviews.plotting.bokeh
import numpy as np
import pandas as pd
import xarray as xr
from bokeh.models import BasicTickFormatter
from IPython.display import HTML
from numpy.typing import ArrayLike

hv.Store.set_current_backend("bokeh")

# Okabe and Ito's palette, which people with any kind of colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
CHART = {"frame_width": 640, "frame_height": 260, "show_grid": True, "shared_axes": False}


def label_of(values: xr.DataArray) -> str:
    """An axis label with its unit, from the CF attributes."""
    name = str(values.attrs.get("long_name") or values.name or "value").replace("_", " ")
    units = values.attrs.get("units", "1")
    return name if units in ("1", "") else f"{name} ({units})"


def literal(title: str) -> str:
    """HoloViews takes a title for a template, and a site's name may hold braces."""
    return title.replace("{", "{{").replace("}", "}}")


def curves(
    lines: Mapping[str, tuple[ArrayLike, ArrayLike]],
    xlabel: str,
    ylabel: str,
    title: str = "",
    *,
    points: bool = False,
    logy: bool = False,
) -> hv.Overlay:
    """Named (x, y) series on one pair of axes, as lines or as points."""
    kind, style = (hv.Scatter, {"size": 4}) if points else (hv.Curve, {"line_width": 1.5})
    ticks = {} if logy else {"yformatter": BasicTickFormatter(power_limit_low=-6)}  # 0.006, not 6.000e-3
    series = [
        kind((np.asarray(x), np.asarray(y)), "x", "y", label=name).opts(
            color=colour, tools=["hover"], logy=logy, **style
        )
        for (name, (x, y)), colour in zip(lines.items(), cycle(COLOURS))
    ]
    return hv.Overlay(series or [hv.Curve([])]).opts(
        title=literal(title), xlabel=xlabel, ylabel=ylabel, legend_position="right", **ticks, **CHART
    )


def spectra(named: Mapping[str, xr.DataArray], title: str = "", ylabel: str = "") -> hv.Overlay:
    """Spectra over wavelength; bands whose `good_band` is false are left out.

    One spectrum of a lazy cube computes every block: take spectra from a written product, or a small crop.
    """
    lines = {}
    for name, spectrum in named.items():
        ylabel = ylabel or label_of(spectrum)
        ordered = spectrum.sortby("wavelength")
        if "good_band" in ordered.coords:
            ordered = ordered.where(ordered["good_band"])
        lines[name] = (ordered["wavelength"].values, ordered.values)
    return curves(lines, "wavelength (nm)", ylabel, title)


def together(chart: hv.Overlay, more: hv.Overlay | hv.Curve) -> hv.Overlay:
    """Draw more into a chart. A plain product of overlays would lose its size, title and labels."""
    return (chart * more).opts(**chart.opts.get("plot").kwargs)


def arranged(views: Iterable[hv.core.Dimensioned], columns: int = 1) -> hv.Layout:
    """Views in rows of `columns`, each with axes of its own."""
    return hv.Layout(list(views)).cols(columns).opts(shared_axes=False)


def table(rows: Mapping[str, object] | pd.DataFrame) -> HTML:
    """A table of a data frame, or of names and values. Text stays text."""
    if isinstance(rows, pd.DataFrame):
        return HTML(rows.map(_cell).to_html(index=not isinstance(rows.index, pd.RangeIndex), border=0))
    return HTML(pd.Series(rows, dtype=object).map(_cell).to_frame().to_html(header=False, border=0))


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "–" if np.isnan(value) else f"{value:.0f}" if abs(float(value)) >= 1000 else f"{value:.4g}"
    return "–" if value is None else str(value)
