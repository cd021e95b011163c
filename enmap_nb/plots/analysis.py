"""Time series and the spectra of plots."""

from itertools import cycle

import holoviews as hv
import numpy as np
import pandas as pd
import xarray as xr

from enmap_nb.analysis import band_sets, flags, inputs, layers, selection, uncertainty
from enmap_nb.errors import ParameterError
from enmap_nb.formats.raster.grids import widths_from_spacing
from enmap_nb.plots.charts import CHART, COLOURS, curves, label_of, literal

MOST_PLACES = len(COLOURS)
# The columns of a table from `extract` that are not its values.
_LABELS = ("place", "time", "band", "band_name", "wavelength", "spread", "uncertainty", "pixels", "flags")


def series(
    result: xr.Dataset | pd.DataFrame, title: str = "", *, mask: flags.Mask = flags.MASKED
) -> hv.Overlay:
    """An index over time, with bars of one sigma: the mean of a stack's clear pixels, or a table's places."""
    if isinstance(result, pd.DataFrame):
        table, label = result, _value_column(result)
    else:
        table, label = _means(result, mask), label_of(result[layers.quantity(result)])
    if "wavelength" in table:
        raise ParameterError("A series needs one value a date, and these are spectra. Take an index first.")
    views, value = [], _value_column(table)
    for (name, rows), colour in zip(_first_places(table).groupby("place", sort=False), cycle(COLOURS)):
        rows = rows.dropna(subset=[value, "time"])
        points = rows["time"].to_numpy(), rows[value].to_numpy()
        sigma = rows["uncertainty"].to_numpy()
        views += [
            hv.Curve(points, "time", "y", label=name).opts(color=colour),
            hv.Scatter(points, "time", "y", label=name).opts(color=colour, size=7, tools=["hover"]),
            hv.Segments(
                (points[0], points[1] - sigma, points[0], points[1] + sigma), ["time", "y", "end", "top"]
            ).opts(color=colour),
        ]
    options = {"xlabel": "date (UTC)", "ylabel": label, "legend_position": "right", "padding": 0.1}
    if table["time"].nunique() == 1:  # or the axis would count milliseconds
        options["xlim"] = tuple(table["time"].max() + pd.Timedelta(days=days) for days in (-5, 5))
    return hv.Overlay(views).opts(title=literal(title + _shown(table)), **options, **CHART)


def place_spectra(table: pd.DataFrame, title: str = "") -> hv.Overlay:
    """The spectra in a table from `extract`, each on the last date that saw its place."""
    value, lines = _value_column(table), {}
    seen = table[table.groupby(["place", "time"], dropna=False)["pixels"].transform("max") > 0]
    for name, rows in _first_places(seen).groupby("place", sort=False):
        rows = rows[rows["time"].isna() | (rows["time"] == rows["time"].max())]
        x = rows["wavelength"].to_numpy()
        gaps = np.flatnonzero(~band_sets.is_joined(x, widths_from_spacing(x))) + 1
        lines[name] = np.insert(x, gaps, np.nan), np.insert(rows[value].to_numpy(), gaps, np.nan)
    return curves(lines, "wavelength (nm)", value, title + _shown(seen))


def _value_column(table: pd.DataFrame) -> str:
    return next(name for name in table.columns if name not in _LABELS)


def _first_places(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["place"].isin(table["place"].unique()[:MOST_PLACES])]


def _shown(table: pd.DataFrame) -> str:
    count = table["place"].nunique()
    return f" (first {MOST_PLACES} of {count} places)" if count > MOST_PLACES else ""


def _means(result: xr.Dataset, mask: flags.Mask) -> pd.DataFrame:
    name, rows = layers.quantity(result), []
    if "band" in result[name].dims:
        return pd.DataFrame(columns=["wavelength"])
    for date in inputs.each_date(selection.clean(result, mask=mask)):
        date = date[[key for key in (name, f"{name}_uncertainty") if key in date]].compute()
        known = np.isfinite(date[name].values)
        sigma = date.get(f"{name}_uncertainty", date[name] * np.nan).values[known]
        with np.errstate(invalid="ignore"):
            mean = date[name].values[known].sum(dtype=float) / known.sum()
            rows.append(
                ("clear pixels", inputs.time_of(date), mean, uncertainty.of_mean(sigma.sum(), known.sum()))
            )
    return pd.DataFrame(rows, columns=["place", "time", "mean", "uncertainty"])
