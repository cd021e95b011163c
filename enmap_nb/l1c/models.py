"""Choosing a tile's sensor model, and building the rigorous one from the navigation in DLR's metadata."""

from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from enmap_nb.errors import ProcessingError, ProductError
from enmap_nb.formats.enmap import navigation
from enmap_nb.geometry import earth, orientation
from enmap_nb.geometry.navigation import Attitude, Orbit, smoothed
from enmap_nb.geometry.pushbroom import Pushbroom
from enmap_nb.geometry.sensor import SensorModel
from enmap_nb.geometry.timescales import utc_to_gps
from enmap_nb.records import note, warn
from enmap_nb.scene import footprint, georeference
from enmap_nb.scene.grid import grid_shape

# Navigation and RPCs describe the same geometry. Further apart than this [m RMS], one of them is doubtful,
# or plainly wrong.
DOUBTFUL, WRONG = 15.0, 90.0

Choice = Literal["auto", "rpc", "rigorous"]


def choose(tile: xr.Dataset, sensor_model: Choice) -> xr.Dataset:
    """The tile with the model that is asked for. `auto` keeps the rigorous one that our own L1B stores."""
    if sensor_model == "auto":
        return tile
    if "rpc" not in tile or "line" not in tile.dims:
        raise ProductError(
            f"{_name(tile)} is no L1B with sensor models, so l1c.sensor_model={sensor_model} cannot apply. "
            "Leave it at auto."
        )
    if sensor_model == "rpc":
        return georeference.without_rigorous_model(tile)
    stated = {name: model for name, (model, _) in georeference.detector_models(tile).items()}
    built = {name: rigorous(tile, name) for name, model in stated.items() if not isinstance(model, Pushbroom)}
    if not built:
        return tile
    apart = float(np.max([distance(tile, model, stated[name]) for name, model in built.items()]))
    if not apart <= WRONG:
        how_far = f"{apart:.0f} m from its RPCs" if np.isfinite(apart) else "beside the Earth"
        raise ProductError(
            f"{_name(tile)}: its orbit and attitude put the image {how_far}, so they cannot be trusted. "
            "Use l1c.sensor_model=rpc."
        )
    for name, model in built.items():
        tile = georeference.with_model(tile, name, model)
    text = f"The geometry was built from orbit and attitude. It lies {apart:.1f} m RMS from the RPCs."
    if apart > DOUBTFUL:
        return warn(tile, f"{text} Prefer l1c.sensor_model=rpc.", code="navigation_disagrees", rms_m=apart)
    return note(tile, text, code="rigorous_model", rms_m=apart)


def rigorous(tile: xr.Dataset, detector: str, *, wavelength: float | None = None) -> Pushbroom:
    """A detector's lines of sight from the orbit, attitude, mounting and interior orientation of an L1B.

    It is the model of Storch et al. (2008), with aberration and light time and without refraction. The
    attitude is `smoothed`; the mounting's `variationValues`, which were zero wherever seen, are not used.
    wavelength : of the band [nm]; by default that of the detector's middle band
    """
    names = navigation.mounting_name(detector), navigation.interior_name(detector)
    needed = navigation.ORBIT, navigation.ATTITUDE, *names, f"frame_time_{detector.lower()}"
    if missing := [name for name in needed if name not in tile]:
        what = missing[0].removeprefix(navigation.PREFIX).replace("_", " ")
        raise ProductError(
            f"{_name(tile)} has no usable {what} for the time of its image, which the rigorous model needs. "
            "Use l1c.sensor_model=rpc."
        )
    states, samples, (initial, estimated), interior, utc = (tile[name].values for name in needed)
    if wavelength is None:
        bands = georeference.detector_bands(tile)[detector]
        wavelength = float(tile["wavelength"][bands[len(bands) // 2]])
    (line, column), (lines, columns) = georeference.first_pixel(tile), grid_shape(tile)
    camera = orientation.to_camera(
        interior, estimated, detector, wavelength, column + np.arange(max(columns, 2))
    )
    try:
        if len(utc) < max(line + lines, 2):
            raise ProcessingError(f"It has times for {len(utc)} lines only.")
        orbit = Orbit(states[:, 0], states[:, 1:4], states[:, 4:])
        measured = Attitude(samples[:, 0], np.roll(samples[:, 1:], -1, axis=1))
        body = orientation.body_quaternions(smoothed(measured.times, measured.quaternions), initial)
        model = Pushbroom.from_samples(orbit, Attitude(measured.times, body), utc_to_gps(utc), camera)
    except ProcessingError as error:
        raise ProductError(f"{_name(tile)}: {error} Or use l1c.sensor_model=rpc.") from None
    return replace(model, first_line=model.first_line - line)


def distance(tile: xr.Dataset, model: SensorModel, other: SensorModel) -> float:
    """How far apart [m RMS] two models put the tile's pixels, at its mean elevation."""
    pixels, height = footprint.spread_over(grid_shape(tile)), tile.attrs.get("mean_ground_elevation", 0.0)
    with np.errstate(invalid="ignore"):
        here, there = (earth.to_cartesian(*one.to_ground(*pixels, height), height) for one in (model, other))
    return float(np.sqrt(((here - there) ** 2).sum(axis=-1).mean()))


def _name(tile: xr.Dataset) -> str:
    return str(tile.attrs.get("source", "The tile"))
