"""What L0 and L1B take from the records beside the image: temperatures, orbit and attitude."""

from typing import Literal

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.geometry.navigation import Attitude, Orbit
from enmap_nb.instrument.facts import OPTICS_REFERENCE
from enmap_nb.instrument.optics import cameras
from enmap_nb.records import note, warn
from enmap_nb.scene import georeference

# A reading further than this from the reference comes from a broken sensor [K].
PLAUSIBLE = 30.0
# Between samples further apart, or this far beyond the last, the navigation is a guess [s].
LONGEST_GAP, LONGEST_REACH = 2.5, 1.5


def temperature(
    tile: xr.Dataset, name: str, times: np.ndarray, reference: float
) -> tuple[xr.Dataset, np.ndarray]:
    """A housekeeping temperature [°C] at GPS `times`. Without readings it is `reference`, with a warning."""
    values = tile[name].values
    usable = np.abs(values - reference) < PLAUSIBLE
    if not usable.any():
        text = f"The housekeeping has no {name}; {reference:g} °C was assumed."
        tile = warn(tile, text, code="temperature_assumed", reading=name, celsius=reference)
        return tile, np.full(np.shape(times), reference)
    measured, values = tile["housekeeping_time"].values[usable], values[usable]
    order = np.argsort(measured)
    return tile, np.interp(times, measured[order], values[order])


def geolocate(
    tile: xr.Dataset,
    tables: xr.Dataset,
    *,
    elevation: float = 0.0,
    method: Literal["spline", "chebyshev", "lagrange"] = "spline",
) -> xr.Dataset:
    """Give a tile with L0's annotations its sensor models, from the lines of sight in `tables`.

    The boresight is that of the optics' mean temperature over the datatake, so that tiles join.
    elevation : of the ground above sea level [m], for the corners
    """
    times = tile["line_time"].values
    for channel in ("orbit", "attitude"):
        _check_cover(tile, channel, tile[f"{channel}_time"].values)
    orbit = Orbit(*(tile[f"orbit_{name}"].values for name in ("time", "position", "velocity")))
    attitude = Attitude(tile["attitude_time"].values, tile["attitude_quaternion"].values, method)
    # Again, for the samples that are usable: a blinded star tracker still sends packets.
    tile = _check_cover(_check_cover(tile, "orbit", orbit.times), "attitude", attitude.times)
    if attitude.method != method:
        text = f"The attitude does not suit {method} interpolation; {attitude.method} was used."
        tile = note(tile, text, code="attitude_interpolation_changed", method=attitude.method)
    seconds = tile["housekeeping_time"].values if tile["housekeeping_time"].size else times
    tile, optics = temperature(tile, "optics_temperature", seconds, OPTICS_REFERENCE)
    tile = tile.assign_attrs(optics_temperature=round(float(optics.mean()), 3))
    line_times = dict(zip(tile["camera"].values.tolist(), times))
    return georeference.attach(tile, orbit, attitude, cameras(tables, optics.mean()), line_times, elevation)


def _check_cover(tile: xr.Dataset, channel: str, samples: np.ndarray) -> xr.Dataset:
    samples, first, last = np.sort(samples), tile["line_time"].values.min(), tile["line_time"].values.max()
    if samples.size < 2 or samples[0] > first + LONGEST_REACH or samples[-1] < last - LONGEST_REACH:
        raise ProductError(
            f"{tile.attrs['source']}: the {channel} does not cover tile {tile.attrs['tile']}. "
            f"Supply the datatake with its complete {channel}.pkt."
        )
    gaps = np.diff(samples)[(samples[1:] > first) & (samples[:-1] < last)]
    if gaps.max(initial=0) > LONGEST_GAP:
        text = f"The {channel} has a gap of {gaps.max():.0f} s; geolocation there is interpolated."
        return warn(tile, text, code="navigation_gap", channel=channel, seconds=float(gaps.max()))
    if samples[0] > first or samples[-1] < last:
        text = f"The {channel} ends within the image; geolocation there is extrapolated."
        return warn(tile, text, code="navigation_extrapolated", channel=channel)
    return tile
