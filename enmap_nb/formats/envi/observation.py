"""Time, place and angles of an ENVI cube: from parameters, its obs and loc files, its header and its name."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from enmap_nb import model
from enmap_nb.errors import ProductError
from enmap_nb.formats import envi
from enmap_nb.formats.envi import acquisition, geolocation, layers
from enmap_nb.formats.envi.acquisition import Acquisition
from enmap_nb.formats.envi.layers import ANGLES, LOC_BANDS, OBS_BANDS, Facts
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.raster.images import Image
from enmap_nb.geometry import sun
from enmap_nb.geometry.earth import EQUATORIAL_RADIUS

Companions = Mapping[str, Sequence[Image]]

# Two statements of one height may differ by this much [m], or by a fifth: feet differ from metres by more.
HEIGHT_TOLERANCE = 200.0
# No imaging spectrometer has pixels wider than this [rad].
WIDEST_PIXEL = 0.2
_LAYERS = ("sun_zenith", "sun_azimuth", "view_zenith", "view_azimuth", "slope", "aspect", *LOC_BANDS)


def attach(
    tile: xr.Dataset, cube: Image, beside: Companions, given: EnviParameters
) -> tuple[xr.Dataset, float]:
    """Add the geometry to a tile's grid. Also returns a typical sun zenith [degree], 0 if there is none."""
    facts = _gather(tile, cube, beside, given)
    header = envi.Header(str(cube.file), cube.tags)
    if not facts.has("sun_zenith") and (sun_elevation := header.number("sun elevation")) is not None:
        if not abs(sun_elevation) <= 90:
            raise header.fault(f"has a sun elevation of {sun_elevation:g}, which is no angle in degrees")
        facts.set_everywhere("sun_zenith", 90 - sun_elevation)
        if not facts.has("sun_azimuth") and abs(azimuth := header.number("sun azimuth") or 0) <= 360:
            facts.set_everywhere("sun_azimuth", azimuth if header.fields.get("sun azimuth") else None)
    geolocation.place_from_map(facts)
    if not abs(facts.typical.get("latitude", 0)) <= 90:
        raise ProductError(f"{cube.file} has a map that lies off the Earth. Correct it, or set envi.crs.")
    _complete_sun(facts, _when(facts, cube, given, needed=not facts.has("sun_zenith")), cube)
    if facts.typical.get("sun_zenith", 0) >= 90:
        raise ProductError(
            f"{cube.file} has the sun below the horizon, {facts.typical['sun_zenith']:.0f}° from the zenith. "
            "Use a daytime scene, or check the obs file, that the time is UTC and that west is negative."
        )
    geolocation.check_against_map(facts)
    _complete_view(facts)
    _complete_heights(facts, cube, given)
    return _with_layers(facts), facts.typical.get("sun_zenith", 0.0)


def attach_known(tile: xr.Dataset, cube: Image, beside: Companions, given: EnviParameters) -> xr.Dataset:
    """Add only what is stated. Reflectance needs no sun, so nothing is assumed and nothing is missed."""
    facts = _gather(tile, cube, beside, given)
    if "start time" in cube.tags and not given.time and "acquisition date" not in cube.tags:
        return _with_layers(facts).assign_attrs(start_time=cube.tags["start time"])
    when = _when(facts, cube, given, needed=False)
    return _with_layers(facts).assign_attrs(
        {"start_time": _stamp(when.time)} if when and when.has_clock else {}
    )


def _when(facts: Facts, cube: Image, given: EnviParameters, *, needed: bool) -> Acquisition | None:
    header = envi.Header(str(cube.file), cube.tags)
    try:
        return acquisition.find(header, cube.file.name, facts.typical.get("utc_hours"), given)
    except ProductError as error:
        if needed:
            raise
        facts.note(str(error).replace(header.name, cube.file.name), "time_unclear")
        return None


def _gather(tile: xr.Dataset, cube: Image, beside: Companions, given: EnviParameters) -> Facts:
    facts, tables = Facts(tile), beside.get("glt", ())
    if beside.get("obs"):
        image = layers.choose(facts, cube, beside["obs"])
        layers.adopt(facts, image, layers.read_obs(facts, image), OBS_BANDS, tables)
    geolocation.read_loc(facts, cube, beside.get("loc", ()), tables, given)
    for name in (*ANGLES[:4], "longitude", "latitude"):
        facts.set_everywhere(name, getattr(given, name))
    _compare(facts, "envi.ground_elevation", given.ground_elevation, "loc", facts.typical.get("elevation"))
    facts.set_everywhere("elevation", given.ground_elevation)
    return facts


def _with_layers(facts: Facts) -> xr.Dataset:
    unpaired = () if facts.has("slope", "aspect") else ("slope", "aspect")
    names = [name for name in _LAYERS if name in facts.layers and name not in unpaired]
    return facts.tile.assign({name: _layer(facts, name) for name in names})


def _layer(facts: Facts, name: str) -> tuple:
    values = facts.layers[name]
    if name.endswith(("azimuth", "aspect")):
        values = values % 360
    if name == "longitude" and facts.typical[name] > 180:
        values = values - 360
    attrs = {"long_name": name.replace("_", " "), "units": (OBS_BANDS | LOC_BANDS)[name].units}
    dtype = np.float64 if name in ("longitude", "latitude") else np.float32
    return model.grid_dims(facts.tile), values.astype(dtype), attrs


def _stamp(time: np.datetime64) -> str:
    return f"{np.datetime_as_string(time.astype('datetime64[s]'))}Z"


def _complete_sun(facts: Facts, when: Acquisition | None, cube: Image) -> None:
    typical, located = facts.typical, facts.has("longitude", "latitude")
    time = when.time if when and when.has_clock else None
    if when and not when.has_clock:
        if facts.has("sun_zenith"):
            time = _likely_hour(facts, when.time)
        elif "acquisition time" in cube.tags:
            day = when.time.astype("datetime64[D]")
            raise ProductError(
                f"{cube.file} has the date {day} but no time of day, which the sun's position needs. "
                f"Set envi.time, such as {day}T18:42 (UTC)."
            )
    if when and time is not None and located:
        if facts.has("sun_zenith"):
            _check_sun(facts, time, when.tolerance)
        if not facts.has("sun_zenith", "sun_azimuth"):
            zenith, azimuth = sun.position(time, typical["longitude"], typical["latitude"])
            computed = "The position of the sun was computed from the time and the centre of the cube."
            facts.note(computed, "sun_computed")
            for name, angle in (("sun_azimuth", azimuth), ("sun_zenith", zenith)):
                facts.set_everywhere(name, None if facts.has(name) else float(angle))
    elif facts.has("sun_zenith") and not facts.has("sun_azimuth"):
        facts.note(
            "No azimuth of the sun is stated: it was taken as south. Set envi.sun_azimuth.", "no_sun_azimuth"
        )
        facts.set_everywhere("sun_azimuth", 180)
    if time is None and facts.has("sun_zenith"):
        time = _likely_day(facts)
    if time is not None:
        stamp = _stamp(time)
        facts.tile = facts.tile.assign_attrs(start_time=stamp, stop_time=stamp, processing_time=stamp)
    if not facts.has("sun_zenith"):
        facts.warn(
            f"{cube.file.name} has no position of the sun. Name its obs file as envi.obs, or set "
            "envi.sun_zenith and envi.sun_azimuth, or envi.time, envi.latitude and envi.longitude.",
            "no_sun",
        )


def _sun_misfit(facts: Facts, time: np.ndarray | np.datetime64, longitude: float) -> np.ndarray:
    """Between the stated sun and the computed one [degree]; without a stated azimuth, of their zeniths."""
    zenith, azimuth = np.radians(sun.position(time, longitude, facts.typical["latitude"]))
    stated = np.radians(facts.typical["sun_zenith"])
    turn = np.radians(facts.typical["sun_azimuth"]) - azimuth if facts.has("sun_azimuth") else 0.0
    cosine = np.cos(zenith) * np.cos(stated) + np.sin(zenith) * np.sin(stated) * np.cos(turn)
    return np.degrees(np.arccos(np.minimum(cosine, 1)))


def _check_sun(facts: Facts, time: np.datetime64, tolerance: float) -> None:
    longitude = facts.typical["longitude"]
    if (error := float(_sun_misfit(facts, time, longitude))) <= tolerance:
        return
    may_be_west = "longitude" in facts.layers and facts.has("sun_azimuth")
    if may_be_west and _sun_misfit(facts, time, -longitude) <= tolerance:
        facts.layers["longitude"], facts.typical["longitude"] = -facts.layers["longitude"], -longitude
        facts.note(
            "Longitudes were taken as degrees west, since only that fits the time and the sun's position.",
            "longitude_west",
        )
    else:
        facts.warn(
            f"The stated sun lies {error:.0f}° from where time and place put it, and was used all the same. "
            "Check the obs file and envi.time.",
            "sun_mismatch",
            angle=round(error, 1),
        )


def _likely_hour(facts: Facts, day: np.datetime64) -> np.datetime64:
    """The minute of a date at which the sun stands nearest to where it is said to; without a place, noon."""
    minutes = day.astype("datetime64[m]") + np.arange(24 * 60)
    located = facts.has("longitude", "latitude")
    time = minutes[_sun_misfit(facts, minutes, facts.typical["longitude"]).argmin() if located else 12 * 60]
    facts.note(f"No time of day is stated: {time} stands in. Set envi.time.", "no_time_of_day")
    return time


def _likely_day(facts: Facts) -> np.datetime64:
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
    facts.note(
        f"No date is stated: {day.astype('datetime64[D]')} stands in, which {basis}. Set envi.time.",
        "no_date",
    )
    return day


def _complete_view(facts: Facts) -> None:
    if not facts.has("view_zenith"):
        facts.note(
            "No view angle is stated: the view was taken as nadir. Set envi.view_zenith.", "no_view_angle"
        )
        facts.set_everywhere("view_zenith", 0)
    if not facts.has("view_azimuth"):
        facts.set_everywhere("view_azimuth", 0)
        if facts.typical["view_zenith"] > 0:
            facts.note(
                "No view azimuth is stated: it was taken as north. Set envi.view_azimuth.", "no_view_azimuth"
            )


def _complete_heights(facts: Facts, cube: Image, given: EnviParameters) -> None:
    ground = facts.typical.get("elevation", 0.0)
    attrs = {"mean_ground_elevation": ground}
    if not facts.has("elevation"):
        text = "No ground height is stated: without a DEM, it is sea level. Set envi.ground_elevation."
        facts.note(text, "no_ground_height")
    above = None
    if facts.has("path_length"):
        path, zenith = facts.typical["path_length"], np.radians(facts.typical["view_zenith"])
        from_centre = np.hypot(EQUATORIAL_RADIUS + path * np.cos(zenith), path * np.sin(zenith))
        above = float(from_centre - EQUATORIAL_RADIUS)
    if given.sensor_altitude is not None:
        if given.sensor_altitude <= ground:
            raise ProductError(
                f"envi.sensor_altitude is not above the ground ({ground:.0f} m). "
                "Give it in metres above sea level."
            )
        attrs["sensor_altitude"] = given.sensor_altitude
        if above and facts.has("elevation"):
            _compare(facts, "envi.sensor_altitude", given.sensor_altitude, "obs", ground + above)
    elif above is not None:
        attrs |= {"sensor_altitude": round(ground + above, 1), "sensor_above_ground": round(above, 1)}
        text = f"The path length in the obs file puts the sensor {above:.0f} m above the ground."
        if _pixel_size(cube) > WIDEST_PIXEL * above:
            doubt = "That is too low for pixels of this size: is it in km? Set envi.sensor_altitude."
            facts.warn(f"{text} {doubt}", "heights_disagree", height=round(above, 1))
        else:
            facts.note(text, "sensor_height_from_path", height=round(above, 1))
    else:
        text = "No sensor height is stated: it was taken as above the atmosphere. Set envi.sensor_altitude."
        facts.note(text, "no_sensor_height")
    facts.tile = facts.tile.assign_attrs(attrs)


def _pixel_size(cube: Image) -> float:
    """[m]; 0 unless the cube lies on a projected map."""
    if cube.transform is None or not cube.crs or not cube.crs.is_projected:
        return 0.0
    return float(abs(cube.transform.determinant) ** 0.5 * cube.crs.linear_units_factor[1])


def _compare(facts: Facts, parameter: str, given: float | None, file: str, stated: float | None) -> None:
    if given is not None and stated and abs(given - stated) > max(HEIGHT_TOLERANCE, abs(given) / 5):
        facts.warn(
            f"{parameter} is {given:.0f} m and was used, but the {file} file gives {stated:.0f} m. "
            "Check that both are metres above sea level.",
            "heights_disagree",
            given=given,
            stated=round(stated, 1),
        )
