"""One flight line: both cameras, and the ground under them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import xarray as xr

from enmap_nb import records
from enmap_nb.airborne.parameters import Parameters
from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.errors import ProductError
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.sensors import hyspex, hyspex_flight
from enmap_nb.geometry import geoid
from enmap_nb.geometry.projection import Projection
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.scene import footprint, terrain
from enmap_nb.scene.parameters import Parameters as Dem

Located = TypeVar("Located", hyspex.Navigation, hyspex.ControlPoints)
LOWEST_GROUND = -450.0  # m
CLEARANCE = 20.0  # m


@dataclass(frozen=True, eq=False)
class Scan:
    """A camera's cube and its geometry. Heights are above the ellipsoid."""

    name: str
    cube: xr.Dataset
    sensor: AirborneSensor

    def with_boresight(self, angles: np.ndarray | Sequence[float]) -> "Scan":
        return replace(self, sensor=self.sensor.with_boresight(angles))


def open_scan(files: hyspex_flight.CameraFiles, parameters: Parameters, envi: EnviParameters) -> Scan:
    """A camera's lazy cube with its navigation and look angles."""
    sensor = AirborneSensor.read(files.navigation, files.sensor_model, parameters.crs, parameters.convention)
    track = sensor.navigation
    sensor = replace(sensor, navigation=_above_ellipsoid(track, track.longitude, track.latitude, parameters))
    cube = hyspex_flight.open_cube(files.header, track, envi)
    for size, dim, file in zip(sensor.shape, ("line", "column"), (files.navigation, files.sensor_model)):
        if size != cube.sizes[dim]:
            raise ProductError(
                f"{file} describes {size} {dim}s, but {files.header.name} has {cube.sizes[dim]}. "
                "Give the files of the same camera, binning and flight line."
            )
    return Scan(files.header.name, cube, sensor)


def read_control_points(path: Path, sensor: AirborneSensor, parameters: Parameters) -> hyspex.ControlPoints:
    """With heights above the ellipsoid, like those of a `Scan`."""
    points = hyspex.read_control_points(path, sensor.crs)
    place = Projection.near(sensor.crs, sensor.navigation.longitude[0]).inverse(
        points.easting, points.northing
    )
    return _above_ellipsoid(points, *place, parameters)


def _above_ellipsoid(located: Located, lon: np.ndarray, lat: np.ndarray, parameters: Parameters) -> Located:
    if parameters.height_datum == "ellipsoid":
        return located
    return replace(located, height=located.height + geoid.undulation(lon, lat))


@dataclass(frozen=True, eq=False)
class Ground:
    """The terrain under a flight line, and what the report should say of it."""

    terrain: Terrain
    findings: Sequence[records.Finding] = ()


def given_ground(sensor: AirborneSensor, dem: Dem, elevation: float | None) -> Ground | None:
    """The DEM; else level ground at `elevation` [m above sea level]; else None."""
    if not terrain.is_given(dem):
        if elevation is None:
            return None
        text = f"No DEM: the ground is taken to be level at {elevation:g} m."
        finding = records.Finding("level_ground", "note", text, {"elevation": elevation})
        ground = Ground(Terrain.flat(elevation), [finding])
    else:
        # The swath is widest over the lowest ground; once the DEM is read, its true width is known.
        widest = terrain.load(_swath(sensor, LOWEST_GROUND), dem)
        swath = _swath(sensor, mean_height(sensor, widest))
        (described,) = terrain.prepare([swath], dem)
        ground = Ground(terrain.load(swath, dem), records.findings(described))
    track = sensor.navigation
    if (track.height - ground.terrain.height_at(track.longitude, track.latitude)).min() < CLEARANCE:
        raise ProductError(
            f"The aircraft, at {track.height.min():.0f} m, is not above the ground. "
            "Give the navigation's heights in metres above the ellipsoid or sea level, and check the DEM."
        )
    return ground


def mean_height(sensor: AirborneSensor, ground: Terrain) -> float:
    """Of the ground under the aircraft, above the ellipsoid [m]."""
    return float(ground.height_at(sensor.navigation.longitude, sensor.navigation.latitude).mean())


def _swath(sensor: AirborneSensor, height: float) -> xr.Dataset:
    below = min(height, sensor.navigation.height.min() - CLEARANCE)
    lon, lat = sensor.model.to_ground(*footprint.spread_over(sensor.shape), below)
    layers = {"longitude": (("line", "column"), lon), "latitude": (("line", "column"), lat)}
    return xr.Dataset(layers, attrs={"datatake": "", "level": "L1B", "tile": 1})
