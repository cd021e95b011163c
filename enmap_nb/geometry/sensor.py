"""What every sensor model answers: pixel to ground at a height, pixel to terrain, ground to pixel."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb.geometry import earth, geoid
from enmap_nb.geometry.earth import Pair, Triple
from enmap_nb.geometry.terrain import Terrain, along_ray


class SensorModel(ABC):
    """Lines and columns are zero-based pixel centres, heights metres above the ellipsoid.

    Longitudes and latitudes are WGS 84 degrees. All arguments broadcast.
    """

    @abstractmethod
    def to_ground(self, line: ArrayLike, column: ArrayLike, height: ArrayLike) -> Pair:
        """Longitude and latitude at which a pixel's line of sight passes a height."""

    @abstractmethod
    def to_image(self, lon: ArrayLike, lat: ArrayLike, height: ArrayLike) -> Pair:
        """Line and column whose line of sight passes through a point."""

    @property
    def smooth_over(self) -> tuple[int, int]:
        """Over how many lines and columns the lines of sight may be interpolated linearly."""
        return 8, 8

    def to_elevation(self, line: ArrayLike, column: ArrayLike, elevation: ArrayLike) -> Pair:
        """Like `to_ground`, for an elevation above sea level [m]."""
        lon, lat = self.to_ground(line, column, elevation)
        return self.to_ground(line, column, elevation + geoid.undulation(lon, lat))

    def rays(self, line: ArrayLike, column: ArrayLike, terrain: Terrain) -> Pair:
        """Longitude and latitude, (3, ...), of lines of sight at the terrain's three levels."""
        undulation = geoid.undulation(*self.to_ground(line, column, terrain.levels[1]))
        lon, lat = self.to_ground(line, column, np.add.outer(terrain.levels, undulation))
        return earth.wrap(lon, lon[1]), lat

    def to_terrain(self, line: ArrayLike, column: ArrayLike, terrain: Terrain) -> Triple:
        """Longitude, latitude and height at which a pixel's line of sight first meets the ground."""
        lon, lat = self.rays(line, column, terrain)
        depth = terrain.intersect(*terrain.to_cell(lon, lat))
        undulation = geoid.undulation(lon[1], lat[1])
        height = along_ray(terrain.levels, depth) + undulation
        return earth.wrap(along_ray(lon, depth)), along_ray(lat, depth), height

    def view_angles(self, line: ArrayLike, column: ArrayLike, height: ArrayLike) -> Pair:
        """Zenith angle and azimuth [degree] from the ground to the sensor."""
        lon, lat = self.to_ground(line, column, height)
        higher = np.asarray(height) + 50.0
        above = earth.to_cartesian(*self.to_ground(line, column, higher), higher)
        return earth.zenith_azimuth(above - earth.to_cartesian(lon, lat, height), lon, lat)
