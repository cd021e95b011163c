"""Pictures of distortion between bands, and of keystone."""

from collections.abc import Mapping

import holoviews as hv
import numpy as np
import xarray as xr

from enmap_nb.plots.charts import arranged, curves
from enmap_nb.plots.images import image
from enmap_nb.validation.distortion.assessment import Field, Keystone
from enmap_nb.validation.distortion.points import Shifts

SHOWN_BANDS = 4  # of each detector


def profiles(points: Shifts, fields: Mapping[str, Field]) -> hv.Layout:
    """dy down the image and dx across it: the tie points, and each model's mean over the other axis."""
    panels = []
    for axis, (name, along) in enumerate((("dy", "row"), ("dx", "column"))):
        means = {model: field[axis].mean(axis=1 - axis) for model, field in fields.items()}
        lines = {model: (np.arange(len(mean)), mean) for model, mean in means.items()}
        dots = hv.Scatter((points.position[axis], points.shift[axis]), "x", "y", label="tie points")
        chart = curves(lines, along, f"{name} (pixel)", f"{name} by {along}")
        options = chart.opts.get("plot").kwargs | {
            "ylim": _limits(points.shift[axis], np.array(list(means.values())))
        }
        panels.append((dots.opts(color="#BBBBBB", size=3) * chart).opts(**options))
    return arranged(panels)


def _limits(points: np.ndarray, models: np.ndarray) -> tuple[float, float]:
    low, high = min(np.percentile(points, 2), models.min()), max(np.percentile(points, 98), models.max())
    return low - (high - low) / 4 - 1e-3, high + (high - low) / 4 + 1e-3


def maps(like: xr.DataArray, field: Field) -> hv.Layout:
    """Both axes of a field on the grid of `like`."""
    panels = [image(like.copy(data=part), name, label="pixel") for name, part in zip(("dy", "dx"), field)]
    return arranged(panels, 2)


def keystone(shift: xr.DataArray, title: str) -> hv.Overlay:
    """A few bands of each detector, from its first to its last."""
    lines = {}
    for detector in dict.fromkeys(shift["detector"].values):
        own = shift.isel(band=shift["detector"].values == detector)
        for band in own[np.linspace(0, len(own) - 1, SHOWN_BANDS).astype(int)]:
            lines[f"{detector} {float(band['wavelength']):.0f} nm"] = (np.arange(len(band)), band.values)
    return curves(lines, "column", "keystone (pixel)", title)


def keystone_check(found: Keystone | None) -> hv.Layout | None:
    """The result of `assessment.check_keystone`."""
    if found is None:
        return None
    return arranged(
        [keystone(found.measured, "Keystone"), keystone(found.left, "Measured again after its removal")]
    )
