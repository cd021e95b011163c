"""Time, place and angles of an ENVI cube: from parameters, its obs and loc files, its header and its name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb import model, records
from enmap_nb.errors import ProductError
from enmap_nb.formats import envi
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.raster import grids, images
from enmap_nb.formats.raster.images import Image, Scaling
from enmap_nb.formats.text import parse_time
from enmap_nb.geometry import sun
from enmap_nb.geometry.earth import EQUATORIAL_RADIUS

FILL = -9999.0
# How far the stated sun may lie from the one computed for the time and place [degree]. Flight lines are named
# by their start and last up to an hour.
SUN_TOLERANCE = 15.0


@dataclass(frozen=True)
class _Band:
    position: int
    """In the order of AVIRIS and PRISM, which holds where the bands have no names."""
    name_pattern: str
    low: float
    high: float
    units: str = "degree"


OBS_BANDS = {
    "path_length": _Band(0, "path", 1, 2e6, "m"),
    "view_azimuth": _Band(1, "(sensor|view).*azimuth", -360, 360),
    "view_zenith": _Band(2, "(sensor|view).*zenith", 0, 89),
    "sun_azimuth": _Band(3, "(sun|solar).*azimuth", -360, 360),
    "sun_zenith": _Band(4, "(sun|solar).*zenith", 0, 180),
    "slope": _Band(6, "slope", 0, 85),
    "aspect": _Band(7, "aspect", -360, 360),
    "utc_hours": _Band(9, "utc", 1e-6, 24, "h"),
    "sun_distance": _Band(10, "distance", 0.98, 1.02, "au"),
}
LOC_BANDS = {
    "longitude": _Band(0, "lon", -180, 360, "degrees_east"),
    "latitude": _Band(1, "lat", -90, 90, "degrees_north"),
    "elevation": _Band(2, "elev|height|alt", -450, 9000, "m"),
}
_LAYERS = ("sun_zenith", "sun_azimuth", "view_zenith", "view_azimuth", "slope", "aspect", *LOC_BANDS)


class _Facts:
    """What is known so far: lazy layers, a typical value of each, and what the report should say."""

    def __init__(self, tile: xr.Dataset) -> None:
        self.tile = tile
        self.shape = tuple(tile.sizes[dim] for dim in model.grid_dims(tile))
        self.layers: dict[str, Any] = {}
        self.typical: dict[str, float] = {}

    def set_everywhere(self, name: str, value: float | None) -> None:
        if value is not None:
            self.layers[name], self.typical[name] = da.full(self.shape, float(value), chunks=-1), float(value)

    def note(self, text: str) -> None:
        self.tile = records.note(self.tile, text)

    def has(self, *names: str) -> bool:
        return all(name in self.typical for name in names)


def attach(
    tile: xr.Dataset, cube: Image, obs: Sequence[Image], loc: Sequence[Image], given: EnviParameters
) -> tuple[xr.Dataset, float]:
    """Add the geometry to a tile's grid. Also returns a typical sun zenith [degree], 0 if there is none."""
    facts = _Facts(tile)
    _read(facts, cube, obs, OBS_BANDS)
    # An orthorectified cube is delivered with the loc file of its raw grid, which its map makes needless.
    if grids.georeference(tile)[1] is None or any(image.shape[1:] == facts.shape for image in loc):
        _read(facts, cube, loc, LOC_BANDS)
    header = envi.Header(str(cube.file), cube.tags)
    if not facts.has("sun_zenith") and (sun_elevation := header.number("sun elevation")) is not None:
        facts.set_everywhere("sun_zenith", 90 - sun_elevation)
        facts.set_everywhere("sun_azimuth", header.number("sun azimuth"))
    for name in ("sun_zenith", "sun_azimuth", "view_zenith", "view_azimuth", "longitude", "latitude"):
        facts.set_everywhere(name, getattr(given, name))
    facts.set_everywhere("elevation", given.ground_elevation)
    _place_from_map(facts)
    _settle_sun(facts, _time(facts, header, cube.file.name, given), cube)
    if facts.typical.get("sun_zenith", 0) >= 90:
        raise ProductError(
            f"{cube.file} has the sun below the horizon, {facts.typical['sun_zenith']:.0f}° from the zenith. "
            "Use a daytime scene, or check the obs file, that the time is UTC and that west is negative."
        )
    _settle_view(facts)
    _settle_heights(facts, given)
    if not facts.has("slope", "aspect"):
        facts.layers = {
            name: values for name, values in facts.layers.items() if name not in ("slope", "aspect")
        }
    layers = {name: _layer(facts, name) for name in _LAYERS if name in facts.layers}
    return facts.tile.assign(layers), facts.typical.get("sun_zenith", 0.0)


def _layer(facts: _Facts, name: str) -> tuple:
    values = facts.layers[name]
    if name.endswith(("azimuth", "aspect")):
        values = values % 360
    if name == "longitude" and facts.typical[name] > 180:
        values = values - 360
    attrs = {"long_name": name.replace("_", " "), "units": (OBS_BANDS | LOC_BANDS)[name].units}
    dtype = np.float64 if name in ("longitude", "latitude") else np.float32
    return model.grid_dims(facts.tile), values.astype(dtype), attrs


def _read(facts: _Facts, cube: Image, candidates: Sequence[Image], bands: dict[str, _Band]) -> None:
    """Take each band of a companion file in which most values are possible."""
    if not candidates:
        return
    image = next((image for image in candidates if image.shape[1:] == facts.shape), None)
    if image is None:
        rows, columns = candidates[0].shape[1:]
        raise ProductError(
            f"{candidates[0].file} has {rows} × {columns} pixels, but {cube.file.name} has "
            f"{facts.shape[0]} × {facts.shape[1]}. Use the file of the same grid, or cut both alike."
        )
    names = envi.Header("", image.tags).strings("band names")
    positions = {
        name: next(
            (index for index, label in enumerate(names) if re.search(band.name_pattern, label.lower())), None
        )
        for name, band in bands.items()
    }
    if len(names) != image.shape[0] or sum(position is not None for position in positions.values()) < 2:
        positions = {name: band.position for name, band in bands.items() if band.position < image.shape[0]}
    sample = images.sample(image, Scaling(np.ones(image.shape[0]), np.zeros(image.shape[0]), image.nodata))
    junk = []
    for name, position in positions.items():
        if position is None:
            continue
        band, values = bands[name], sample[position]
        values = values[np.isfinite(values) & (values != FILL) & sample.any(axis=0)]
        possible = values[(values >= band.low) & (values <= band.high)]
        if len(possible) <= len(values) / 2:
            junk.append(name.replace("_", " "))
            continue
        layer = images.lazy(image, order=[position])[0]
        valid = (layer >= band.low) & (layer <= band.high) & (layer != (image.nodata or FILL))
        facts.layers[name] = da.where(valid, layer, np.nan)
        facts.typical[name] = float(np.percentile(possible, 50, method="nearest"))
    if junk:
        facts.note(f"{image.file.name} holds impossible values of {', '.join(junk)}, which were ignored.")


def _place_from_map(facts: _Facts) -> None:
    rows, columns = facts.shape
    centre = grids.geographic(facts.tile, np.array(rows / 2), np.array(columns / 2))
    if centre is None or facts.has("longitude", "latitude"):
        return
    facts.typical["longitude"], facts.typical["latitude"] = map(float, centre)
    if "line" in facts.tile.dims:  # A rotated map has no x and y to give the place.
        grid = facts.tile
        places = da.map_blocks(
            lambda index: np.stack(grids.geographic(grid, *index) or ()),
            da.indices(facts.shape, chunks=-1).rechunk(-1),
            meta=np.empty((0, 0, 0)),
        )
        facts.layers["longitude"], facts.layers["latitude"] = places


def _time(facts: _Facts, header: envi.Header, name: str, given: EnviParameters) -> np.datetime64 | None:
    if given.time:
        return parse_time(given.time.isoformat())
    if stated := header.fields.get("acquisition time"):
        try:
            return parse_time(stated)
        except ValueError:
            raise header.fault(f"has the acquisition time {stated[:40]!r}, which is not ISO 8601") from None
    # AVIRIS-NG and PRISM are named by date and time, the first AVIRIS by its date alone.
    pattern = r"((?:19|20)\d{6})t(\d{6})|(?<![a-z])f(\d{6})t\d\dp"
    found = re.search(pattern, name.lower()) or re.search(
        pattern, header.fields.get("description", "").lower()
    )
    if not found or not (found[2] or facts.has("utc_hours")):
        return None
    try:
        day = found[1] or ("19" if found[3] > "8" else "20") + found[3]
        start = parse_time(f"{day}T{found[2] or '000000'}")
    except ValueError:
        return None
    if not facts.has("utc_hours"):
        return start
    time = start.astype("datetime64[D]") + np.timedelta64(round(facts.typical["utc_hours"] * 3600), "s")
    # A flight line may run past midnight.
    return time + np.timedelta64(int(start - time > np.timedelta64(12, "h")), "D")


def _settle_sun(facts: _Facts, time: np.datetime64 | None, cube: Image) -> None:
    typical = facts.typical
    if time is not None and facts.has("longitude", "latitude"):
        zenith, azimuth = sun.position(time, typical["longitude"], typical["latitude"])
        if facts.has("sun_zenith", "sun_azimuth"):
            _check_sun(facts, time)
        else:
            facts.note("The position of the sun was computed from the time and the centre of the cube.")
            facts.set_everywhere("sun_azimuth", typical.get("sun_azimuth", float(azimuth)))
            facts.set_everywhere("sun_zenith", typical.get("sun_zenith", float(zenith)))
    elif facts.has("sun_zenith") and not facts.has("sun_azimuth"):
        facts.note("No azimuth of the sun is stated: it was taken as south. Set envi.sun_azimuth.")
        facts.set_everywhere("sun_azimuth", 180)
    if time is None and facts.has("sun_zenith"):
        time = _likely_day(facts)
    if time is not None:
        stamp = f"{np.datetime_as_string(time.astype('datetime64[s]'))}Z"
        facts.tile = facts.tile.assign_attrs(start_time=stamp, stop_time=stamp, processing_time=stamp)
    if not facts.has("sun_zenith"):
        problem = (
            f"{cube.file.name} has no position of the sun. Put its obs file beside it, or set "
            "envi.sun_zenith and envi.sun_azimuth, or envi.time, envi.latitude and envi.longitude."
        )
        facts.tile = records.warn(facts.tile, problem)


def _check_sun(facts: _Facts, time: np.datetime64) -> None:
    typical = facts.typical

    def misfit(longitude: float) -> float:
        zenith, azimuth = np.radians(sun.position(time, longitude, typical["latitude"]))
        stated, turn = np.radians(typical["sun_zenith"]), np.radians(typical["sun_azimuth"]) - azimuth
        cosine = np.cos(zenith) * np.cos(stated) + np.sin(zenith) * np.sin(stated) * np.cos(turn)
        return float(np.degrees(np.arccos(min(cosine, 1))))

    if (error := misfit(typical["longitude"])) <= SUN_TOLERANCE:
        return
    if "longitude" in facts.layers and misfit(-typical["longitude"]) <= SUN_TOLERANCE:
        facts.layers["longitude"], typical["longitude"] = -facts.layers["longitude"], -typical["longitude"]
        facts.note(
            "Longitudes were taken as degrees west, since only that fits the time and the sun's position."
        )
    else:
        doubt = (
            f"The stated sun lies {error:.0f}° from where time and place put it, and was used all the same."
        )
        facts.tile = records.warn(facts.tile, f"{doubt} Check the obs file and envi.time.")


def _likely_day(facts: _Facts) -> np.datetime64:
    """The day whose distance and declination of the sun fit best; without a distance, one at 1 au."""
    days = np.datetime64("2000-01-01T12:00") + np.arange(366) * np.timedelta64(1, "D")
    misfit = np.abs(sun.distance(days) - facts.typical.get("sun_distance", 1.0)) / 0.0003
    if facts.has("sun_distance", "latitude"):
        latitude, zenith, azimuth = np.radians(
            [facts.typical[key] for key in ("latitude", "sun_zenith", "sun_azimuth")]
        )
        sine = np.sin(latitude) * np.cos(zenith) + np.cos(latitude) * np.sin(zenith) * np.cos(azimuth)
        declination = 90 - sun.position(days, 0.0, 90.0)[0]
        # The distance decides; the declination only chooses between its two days.
        misfit = misfit + np.abs(declination - np.degrees(np.arcsin(sine))) / 2
    day = days[misfit.argmin()]
    basis = "fits the obs file's Earth–Sun distance" if facts.has("sun_distance") else "puts the sun at 1 au"
    facts.note(f"No date is stated: {day.astype('datetime64[D]')} stands in, which {basis}. Set envi.time.")
    return day


def _settle_view(facts: _Facts) -> None:
    if not facts.has("view_zenith"):
        facts.note("No view angle is stated: the view was taken as nadir. Set envi.view_zenith.")
        facts.set_everywhere("view_zenith", 0)
    if not facts.has("view_azimuth"):
        facts.set_everywhere("view_azimuth", 0)
        if facts.typical["view_zenith"] > 0:
            facts.note("No view azimuth is stated: it was taken as north. Set envi.view_azimuth.")


def _settle_heights(facts: _Facts, given: EnviParameters) -> None:
    ground = facts.typical.get("elevation", 0.0)
    attrs = {"mean_ground_elevation": ground}
    if not facts.has("elevation"):
        facts.note("No ground height is stated: without a DEM, it is sea level. Set envi.ground_elevation.")
    if given.sensor_altitude is not None:
        if given.sensor_altitude <= ground:
            raise ProductError(
                f"envi.sensor_altitude is not above the ground ({ground:.0f} m). "
                "Give it in metres above sea level."
            )
        attrs["sensor_altitude"] = given.sensor_altitude
    elif facts.has("path_length"):
        path, zenith = facts.typical["path_length"], np.radians(facts.typical["view_zenith"])
        from_centre = np.hypot(EQUATORIAL_RADIUS + path * np.cos(zenith), path * np.sin(zenith))
        above = float(from_centre - EQUATORIAL_RADIUS)
        attrs |= {"sensor_altitude": round(ground + above, 1), "sensor_above_ground": round(above, 1)}
        facts.note(f"The path length in the obs file puts the sensor {above:.0f} m above the ground.")
    else:
        facts.note(
            "No sensor height is stated: it was taken as above the atmosphere. Set envi.sensor_altitude."
        )
    facts.tile = facts.tile.assign_attrs(attrs)
