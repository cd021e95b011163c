"""A tile's sensor models: giving them to an L1B tile, and finding them again.

The stored models describe the whole image as it was recorded. Those that are handed out count from the tile's
first pixel, so they also serve a crop, whose `line` and `column` coordinates tell where it was taken.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from enmap_nb.errors import ProductError
from enmap_nb.formats.enmap import navigation
from enmap_nb.formats.enmap.metadata import CORNERS
from enmap_nb.geometry import displacement, earth, geoid, orientation, sun
from enmap_nb.geometry.navigation import Attitude, Orbit
from enmap_nb.geometry.pushbroom import Camera, Pushbroom
from enmap_nb.geometry.rpc import Rpc
from enmap_nb.geometry.sensor import SensorModel
from enmap_nb.geometry.timescales import gps_to_utc
from enmap_nb.instrument.facts import DETECTORS
from enmap_nb.scene.grid import grid_shape

# RPCs are made before any DEM is known, so they span all land [m].
HEIGHTS = (-600.0, 9000.0)
# The rigorous model is stored on these dimensions, for one band of each detector.
RIGOROUS_DIMS = ("sensor_line", "sensor_column")
# The metadata gets the attitude as it was interpolated, at this step [s], so that it gives the same model.
ATTITUDE_STEP = 1 / 16


def attach(
    tile: xr.Dataset,
    orbit: Orbit,
    attitude: Attitude,
    cameras: Mapping[str, Camera],
    line_times: Mapping[str, np.ndarray],
    elevation: float,
) -> xr.Dataset:
    """Give an L1B tile its geometry: rigorous model, each band's RPCs, navigation, corners, angles, times.

    cameras, line_times : by detector; times are GPS seconds, one for each line of the tile
    elevation : of the ground above sea level [m], for the corners
    """
    shape = tile.sizes["line"], tile.sizes["column"]
    rpc = np.empty((tile.sizes["band"], 90))
    variables: dict[str, xr.Variable] = {}
    models = {}
    for detector, bands in detector_bands(tile).items():
        camera = cameras[detector]
        model = Pushbroom.from_samples(orbit, attitude, line_times[detector], camera.band(len(bands) // 2))
        each_band = [replace(model, camera=camera.band(index)) for index in range(len(bands))]
        rpc[bands] = [fitted.vector for fitted in Rpc.fit_bands(each_band, shape, HEIGHTS)]
        variables |= _stored(model, detector.lower())
        variables[f"sensor_rpc_{detector.lower()}"] = xr.Variable("rpc_term", rpc[bands[len(bands) // 2]])
        variables[f"frame_time_{detector.lower()}"] = xr.Variable("frame", gps_to_utc(line_times[detector]))
        interior, estimated = orientation.from_camera(camera, detector, tile["wavelength"].values[bands])
        variables |= navigation.camera(detector, np.array([np.zeros(3), estimated]), interior)
        models[detector] = model

    variables |= _platform(orbit, attitude, np.concatenate([line_times[detector] for detector in models]))
    leading = next(iter(models))
    corners, altitude = _corners(models[leading], gps_to_utc(line_times[leading]), shape, elevation)
    start, stop = gps_to_utc(line_times[leading][[0, -1]])
    tile = tile.assign_coords(corner=list(CORNERS), line=np.arange(shape[0]), column=np.arange(shape[1]))
    tile = tile.assign(variables | corners)
    return tile.assign(rpc=(("band", "rpc_term"), rpc)).assign_attrs(
        start_time=f"{np.datetime_as_string(start, 'us')}Z",
        stop_time=f"{np.datetime_as_string(stop, 'us')}Z",
        scene_lines=shape[0],
        scene_columns=shape[1],
        mean_ground_elevation=float(elevation),
        sensor_altitude=altitude,
    )


def first_pixel(tile: xr.Dataset) -> tuple[int, int]:
    """The line and column of the recorded image at which a tile starts; (0, 0) on a map."""
    if "line" not in tile.dims or "map_transform" in tile.attrs:
        return 0, 0
    return _start(tile, "line"), _start(tile, "column")


def recorded_shape(tile: xr.Dataset) -> tuple[int, int]:
    """Lines and columns of the recorded image of which a tile in sensor geometry may be a crop."""
    lines, columns = (
        max(int(tile.attrs.get(f"scene_{dim}s", 0)), start + tile.sizes[dim])
        for dim, start in zip(("line", "column"), first_pixel(tile))
    )
    return lines, columns


def numbered(tile: xr.Dataset) -> xr.Dataset:
    """The tile with `line` and `column` coordinates, so that a crop of it keeps its sensor models."""
    if "rpc" not in tile or "line" not in tile.dims:
        return tile
    starts = zip(("line", "column"), first_pixel(tile))
    return tile.assign_coords(
        {dim: start + np.arange(tile.sizes[dim]) for dim, start in starts if dim not in tile.coords}
    )


def _start(tile: xr.Dataset, dim: str) -> int:
    size, source = tile.sizes[dim], tile.attrs.get("source", "The tile")
    whole = tile.attrs.get(f"scene_{dim}s")
    if dim not in tile.coords:
        if whole not in (None, size):
            raise ProductError(
                f"{source} was cut from {whole} {dim}s to {size}, and has no coordinate '{dim}' to tell its "
                f"sensor model which. Before cropping, call tile.assign_coords({dim}=range({whole}))."
            )
        return 0
    if (np.diff(tile[dim].values) != 1).any():
        raise ProductError(
            f"{source}: its {dim}s were thinned or reordered, so its sensor model no longer fits. "
            f"Crop with a plain slice, such as isel({dim}=slice(100, 300))."
        )
    return 0 if size == whole else int(tile[dim].values[0])


def detector_bands(tile: xr.Dataset) -> dict[str, np.ndarray]:
    """Positions of the bands of each detector that the tile has, VNIR first."""
    bands = {name: np.flatnonzero(tile["detector"].values == name) for name in DETECTORS}
    return {name: positions for name, positions in bands.items() if len(positions)}


def without_rigorous_model(tile: xr.Dataset) -> xr.Dataset:
    """The tile with its RPCs alone."""
    return _without(tile, "sensor_", navigation.PREFIX)


def detector_models(tile: xr.Dataset) -> dict[str, tuple[SensorModel, Rpc]]:
    """For each detector, the best model of one of its bands, and that band's RPCs.

    The best is the rigorous model, if the tile has one: it follows jitter, which RPCs cannot.
    Another band's RPCs differ from the returned ones by its keystone.
    """
    models: dict[str, tuple[SensorModel, Rpc]] = {}
    first = first_pixel(tile)
    for detector, bands in detector_bands(tile).items():
        name = detector.lower()
        if f"sensor_position_{name}" in tile:
            rpc = Rpc(tile[f"sensor_rpc_{name}"].values).counted_from(*first)
            models[detector] = _restored(tile, name), rpc
        else:
            rpc = Rpc(tile["rpc"].values[bands[len(bands) // 2]]).counted_from(*first)
            models[detector] = rpc, rpc
    return models


def keystone(tile: xr.Dataset) -> np.ndarray:
    """How each band is displaced from its detector's model, as `displacement` coefficients (band, 2, 6)."""
    coefficients = np.zeros((tile.sizes["band"], 2, displacement.TERMS))
    shape, height, first = grid_shape(tile), tile.attrs.get("mean_ground_elevation", 0.0), first_pixel(tile)
    for bands, (_, rpc) in zip(detector_bands(tile).values(), detector_models(tile).values()):
        distinct, which = np.unique(tile["rpc"].values[bands], axis=0, return_inverse=True)
        others: list[SensorModel] = [Rpc(vector).counted_from(*first) for vector in distinct]
        coefficients[bands] = displacement.between(rpc, others, shape, height)[which]
    return coefficients


def with_model(tile: xr.Dataset, detector: str, model: SensorModel) -> xr.Dataset:
    """The tile with a detector's model replaced by a corrected one, and its bands' RPCs fitted anew.

    The navigation in DLR's form is dropped, since it would contradict them.
    """
    name, bands = detector.lower(), detector_bands(tile)[detector]
    old = detector_models(tile)[detector][1]
    distinct, which = np.unique(keystone(tile)[bands], axis=0, return_inverse=True)
    own = Rpc.fit(model, grid_shape(tile), old.heights)
    displaced = [displacement.Displaced(own, coefficients) for coefficients in distinct]
    rpc = tile["rpc"].values.copy()
    line, column = first_pixel(tile)
    fits = Rpc.fit_bands(displaced, grid_shape(tile), old.heights)
    rpc[bands] = np.array([fit.counted_from(-line, -column).vector for fit in fits])[which]
    tile = _without(tile, navigation.PREFIX).assign(rpc=tile["rpc"].variable.copy(data=rpc))
    if "corner_longitude" in tile and detector == next(iter(detector_bands(tile))):
        lon, lat = tile["corner_longitude"].variable, tile["corner_latitude"].variable
        height = tile.attrs.get("mean_ground_elevation", 0.0)
        moved = own.to_ground(*old.to_image(lon.values, lat.values, height), height)
        tile = tile.assign(corner_longitude=lon.copy(data=moved[0]), corner_latitude=lat.copy(data=moved[1]))
    if isinstance(model, Pushbroom):
        # The columns left of a crop are never asked for again.
        along, across = (
            np.pad(angles, (column, 0), "edge") for angles in (model.camera.along, model.camera.across)
        )
        camera = Camera(along, across, model.camera.mounting)
        whole = replace(model, camera=camera, first_line=model.first_line + line)
        vector = xr.Variable("rpc_term", own.counted_from(-line, -column).vector)
        return tile.assign(_stored(whole, name) | {f"sensor_rpc_{name}": vector})
    return tile.drop_vars([key for key in tile.variables if re.fullmatch(f"sensor_.*_{name}", str(key))])


def _without(tile: xr.Dataset, *prefixes: str) -> xr.Dataset:
    return tile.drop_vars([name for name in tile.variables if str(name).startswith(prefixes)])


def _platform(orbit: Orbit, attitude: Attitude, line_times: np.ndarray) -> dict[str, xr.Variable]:
    first, last = line_times.min(), line_times.max()
    start, stop = np.searchsorted(orbit.times, [first, last])
    states = np.column_stack([orbit.times, orbit.position, orbit.velocity])[max(start - 5, 0) : stop + 5]
    times = np.arange(np.floor(first / ATTITUDE_STEP) - 8, last / ATTITUDE_STEP + 8) * ATTITUDE_STEP
    quaternions = np.roll(Rotation.from_matrix(attitude.at(times)).as_quat(), 1, axis=1)
    return navigation.platform(states, np.column_stack([times, quaternions]))


def _stored(model: Pushbroom, name: str) -> dict[str, xr.Variable]:
    line, column = RIGOROUS_DIMS
    quaternions = Rotation.from_matrix(model.rotation).as_quat()
    camera = model.camera
    return {
        f"sensor_position_{name}": xr.Variable(
            (line, "sensor_axis"), model.position, {"units": "m", "first_line": model.first_line}
        ),
        f"sensor_velocity_{name}": xr.Variable((line, "sensor_axis"), model.velocity, {"units": "m s-1"}),
        f"sensor_attitude_{name}": xr.Variable((line, "sensor_quaternion"), quaternions),
        f"sensor_mounting_{name}": xr.Variable(
            "sensor_axis", np.array(camera.mounting, float), {"units": "degree"}
        ),
        f"sensor_along_{name}": xr.Variable(column, np.array(camera.along, float), {"units": "degree"}),
        f"sensor_across_{name}": xr.Variable(column, np.array(camera.across, float), {"units": "degree"}),
    }


def _restored(tile: xr.Dataset, name: str) -> Pushbroom:
    position, velocity, attitude, mounting, along, across = (
        np.array(tile[f"sensor_{part}_{name}"].values, float)
        for part in ("position", "velocity", "attitude", "mounting", "along", "across")
    )
    line, column = first_pixel(tile)
    first_line = int(tile[f"sensor_position_{name}"].attrs["first_line"]) - line
    camera = Camera(along[column:], across[column:], tuple(mounting))
    return Pushbroom(position, Rotation.from_quat(attitude).as_matrix(), camera, velocity, first_line)


def _corners(
    model: Pushbroom, utc: np.ndarray, shape: tuple[int, int], elevation: float
) -> tuple[dict[str, xr.Variable], float]:
    """The angles that DLR's metadata states, and the sensor's altitude above sea level [m]."""
    line = np.array([0, 0, 1, 1, 0.5]) * (shape[0] - 1)
    column = np.array([0, 1, 1, 0, 0.5]) * (shape[1] - 1)
    lon, lat = model.to_elevation(line, column, elevation)
    height = elevation + geoid.undulation(lon, lat)

    sensor = model.position_at(line)
    below_lon, below_lat, sensor_height = earth.to_geodetic(sensor)
    up = earth.local_axes(below_lon, below_lat)[:, 2]
    right = np.cross(model.position_at(line + 1) - sensor, up)
    right /= np.linalg.norm(right, axis=1, keepdims=True)
    sight = earth.to_cartesian(lon, lat, height) - sensor
    forward, sideways, down = ((sight * axis).sum(axis=1) for axis in (np.cross(up, right), right, -up))
    earlier = earth.to_cartesian(*model.to_ground(line - 1, column, height), height) - sensor

    angles = {"longitude": lon, "latitude": lat}
    angles["sun_zenith"], angles["sun_azimuth"] = sun.position(utc[line.astype(int)], lon, lat)
    angles["view_zenith"], angles["view_azimuth"] = model.view_angles(line, column, height)
    angles["across_off_nadir"] = np.degrees(np.arctan2(sideways, down))
    angles["along_off_nadir"] = np.degrees(np.arctan2(forward, down))
    angles["scene_azimuth"] = earth.zenith_azimuth(earlier - sight, lon, lat)[1]
    variables = {
        f"corner_{name}": xr.Variable("corner", values, {"units": "degree"})
        for name, values in angles.items()
    }
    return variables, float((sensor_height - geoid.undulation(below_lon, below_lat))[-1])
