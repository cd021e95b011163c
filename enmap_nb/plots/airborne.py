"""Pictures of a flight line and of its boresight."""

import holoviews as hv
import numpy as np
import xarray as xr

from enmap_nb.airborne.boresight import Boresight
from enmap_nb.airborne.check import Agreement
from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.matching.matches import Matches
from enmap_nb.plots.charts import arranged, curves
from enmap_nb.plots.tiepoints import close_up_centre, crop, magenta_and_green

MOST_POINTS = 1500


def attitude(sensor: AirborneSensor) -> hv.Overlay:
    track = sensor.navigation
    line = np.arange(len(track))[:: len(track) // MOST_POINTS + 1]
    angles = {
        "roll": track.roll,
        "pitch": track.pitch,
        "heading − mean": track.heading - track.heading.mean(),
    }
    series = {name: (line, values[line]) for name, values in angles.items()}
    return curves(series, "VNIR line", "angle (°)", "The aircraft's attitude")


def profile(sensor: AirborneSensor, terrain: Terrain) -> hv.Overlay:
    track = sensor.navigation
    line = np.arange(len(track))[:: len(track) // MOST_POINTS + 1]
    below = terrain.height_at(track.longitude[line], track.latitude[line])
    series = {"aircraft": (line, track.height[line]), "ground": (line, below)}
    return curves(series, "VNIR line", "height above the ellipsoid (m)", "The ground under the aircraft")


def matches(found: Matches) -> hv.Overlay:
    shown = found.reference[:: len(found) // MOST_POINTS + 1]
    title = f"Where the {len(found)} matches lie"
    return curves({"match": (shown[:, 0], shown[:, 1])}, "VNIR line", "VNIR pixel", title, points=True)


def residuals(result: Boresight, title: str) -> hv.Overlay:
    """How far from its point each ray comes down; the few that miss by far are left out."""
    north, east = result.residuals
    near = np.hypot(north, east) < 50 * result.rmse
    near[np.arange(len(near)) % (len(near) // MOST_POINTS + 1) > 0] = False
    groups = {"used": near & result.inliers, "rejected": near & ~result.inliers}
    series = {name: (east[own], north[own]) for name, own in groups.items() if own.any()}
    return curves(series, "east (m)", "north (m)", title, points=True).opts(frame_width=360, frame_height=360)


def cameras_overlaid(before: Agreement, after: Agreement) -> hv.Layout:
    """Close-ups of SWIR in magenta over VNIR in green; they are grey where the cameras agree."""
    pairs = [_on_map(agreement) for agreement in (before, after)]
    x, y = close_up_centre(pairs[1][1])
    panels = [
        magenta_and_green(crop(pair[1], x, y), crop(pair[0], x, y), f"{when}: SWIR in magenta, VNIR in green")
        for pair, when in zip(pairs, ("Before", "After"))
    ]
    return arranged(panels, 2)


def _on_map(agreement: Agreement) -> xr.DataArray:
    rows, columns = (np.arange(size) for size in agreement.grid.shape)
    coords = {"y": agreement.grid.to_map(rows, 0)[1], "x": agreement.grid.to_map(0, columns)[0]}
    return xr.DataArray(np.stack(agreement.orthoimages), coords, ("band", "y", "x"))
