"""Views of how products agree with a reference. Each says so in words where there is nothing to show."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import holoviews as hv
import numpy as np
import xarray as xr
from IPython.display import Markdown

from enmap_nb.plots.charts import arranged, curves, spectra, together
from enmap_nb.validation.radiometry.agreement import in_windows
from enmap_nb.validation.radiometry.vicarious import KINDS, Matchup

View: TypeAlias = hv.Overlay | hv.Layout | Markdown
NOTHING = Markdown("*The inputs hold nothing for this comparison.*")


def agreement(statistics: xr.Dataset | None, title: str, quantity: str = "reflectance") -> View:
    """Accuracy, precision and uncertainty by band."""
    if statistics is None:
        return NOTHING
    ordered = statistics.sortby("wavelength")
    names = [name for name in ("accuracy", "precision", "uncertainty", "noise") if name in ordered]
    lines = {name: (ordered["wavelength"], ordered[name]) for name in names}
    return curves(lines, "wavelength (nm)", f"difference in {quantity}", title)


def gains(named: Mapping[str, xr.Dataset], title: str, *, kinds: Collection[str] | None = None) -> View:
    """By how much each band is too bright, for all names or some `kinds`. Nearly black bands are left out."""
    lines = {}
    for name, statistics in named.items():
        if kinds is not None and name not in kinds:
            continue
        ordered = statistics.sortby("wavelength")
        lit = (
            ordered["reference"]
            > 0.05 * ordered["reference"].rolling(band=31, center=True, min_periods=1).max()
        )
        lines[name] = ordered["wavelength"], 100 * (ordered["gain"].where(lit) - 1)
    return (
        curves(lines, "wavelength (nm)", "measured over reference, less 1 (%)", title) if lines else NOTHING
    )


def displacements(named: Mapping[str, xr.Dataset], title: str) -> View:
    """Errors of position along and across the track."""
    lines = {name: (points["across"], points["along"]) for name, points in named.items()}
    return curves(lines, "across (pixels)", "along (pixels)", title, points=True) if lines else NOTHING


def retrieved(boxes: xr.Dataset | None, name: str, label: str) -> View:
    """A retrieved quantity against its true value, over land."""
    if boxes is None or not (land := np.flatnonzero((boxes["water"] == 0) & boxes[name].notnull())).size:
        return NOTHING
    shown = boxes.isel(sample=land[:: 1 + land.size // 1500])
    true = shown[f"true_{name}"]
    points = curves({"retrieved": (true, shown[name])}, f"true {label}", f"retrieved {label}", points=True)
    ends = [float(true.min()), float(true.max())]
    return together(points, hv.Curve((ends, ends), "x", "y").opts(color="black", line_width=1))


def pairs(matchups: Sequence[Matchup], most: int = 8, *, kinds: Collection[str] = KINDS) -> View:
    """Measured and expected spectra of a few comparisons of these `kinds`, one chart each."""
    matchups = [matchup for matchup in matchups if matchup.kind in kinds]
    charts = []
    for matchup in matchups[:: -(-len(matchups) // most)] if matchups else ():
        sides = {"measured": matchup.measured, "reference": matchup.expected}
        quantity = "reflectance" if matchup.kind == "reflectance" else "reflectance at the sensor"
        charts.append(spectra(sides, f"{matchup.site} {matchup.product}", quantity))
    return arranged(charts) if charts else NOTHING


def time_series(trend: xr.Dataset) -> View:
    """The site's brightness by date, without the effects of geometry, and the line through it."""
    start = np.datetime_as_string(trend["time"].values[0], "D")
    points = curves(
        {"views": (trend["years"], trend["level"])}, f"years since {start}", "change (%)", points=True
    )
    return together(
        points, hv.Curve((trend["years"].values, trend["line"].values), "x", "y").opts(color="black")
    )


def drift(trend: xr.Dataset) -> View:
    """Drift by band, in the bands where the air is clear, between its limits of two standard errors."""
    ordered = trend.sortby("wavelength")
    centre = ordered["drift"].where(in_windows(ordered["wavelength"].values))
    offsets = {"drift": 0, "upper limit": 2, "lower limit": -2}
    lines = {
        name: (ordered["wavelength"], centre + k * ordered["drift_error"]) for name, k in offsets.items()
    }
    return curves(lines, "wavelength (nm)", "drift (% a year)", "Drift by band")


def shift_profiles(points: xr.Dataset, relative: bool, title: str) -> View:
    """The tie points of a geometric calibration over the columns, all scenes together."""
    chosen = np.flatnonzero(points["relative"].values == relative)
    shown = points.isel(point=chosen[:: 1 + chosen.size // 1500])
    lines = {way: (shown["column"], shown[way]) for way in ("along", "across")}
    return curves(lines, "column", "error of the line of sight (″)", title, points=True)
