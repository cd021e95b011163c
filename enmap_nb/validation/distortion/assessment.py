"""The steps of the notebook `registration`: both models, their check, keystone, and the figures."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from enmap_nb.validation import distortion
from enmap_nb.validation.distortion import keystone
from enmap_nb.validation.distortion.models import Model

Field = tuple[np.ndarray, np.ndarray]
MODELS: tuple[Model, ...] = ("spline", "polynomial")


class Keystone(NamedTuple):
    """Keystone (band, column) [pixel] as `measured`, and what is `left` once that is removed."""

    measured: xr.DataArray
    left: xr.DataArray


def fit_models(reference: xr.DataArray, moving: xr.DataArray) -> dict[str, Field]:
    """(dy, dx) [pixel] by each of the `MODELS`."""
    return {model: distortion.measure_distortion(reference, moving, model=model) for model in MODELS}


def check_models(
    reference: xr.DataArray, moving: xr.DataArray, fields: Mapping[str, Field]
) -> dict[str, float]:
    """The mean length of the shift that each field leaves [pixel], by the name of its metric."""
    left = {model: distortion.shift_left_over(reference, moving, *field) for model, field in fields.items()}
    return {f"{model}_left_over_px": float(np.nanmean(np.hypot(*shift))) for model, shift in left.items()}


def check_keystone(tile: xr.Dataset) -> Keystone | None:
    """None on a map, where the detector's columns are mixed."""
    if "line" not in tile.dims:
        return None
    measured = keystone.estimate(tile)
    return Keystone(measured, keystone.estimate(keystone.remove(tile, measured)))


def summary(field: Field, found: Keystone | None) -> dict[str, float]:
    """The extremes of the keystone, and the mean and the spread of a field [pixel]."""
    figures = {}
    if found:
        figures["keystone_max_px"] = float(abs(found.measured).max())
        figures["keystone_after_removal_max_px"] = float(abs(found.left).max())
    for name, shift in zip(("dy", "dx"), field):
        figures |= {f"{name}_mean_px": float(shift.mean()), f"{name}_std_px": float(shift.std())}
    return figures
