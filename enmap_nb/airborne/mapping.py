"""A camera's image on a map grid, with the satellite's geolayer and resampler."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from affine import Affine

from enmap_nb.airborne.flight import mean_height
from enmap_nb.airborne.sensor import AirborneSensor
from enmap_nb.errors import ParameterError
from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.projection import Projection
from enmap_nb.geometry.resample import Method, Plan
from enmap_nb.geometry.terrain import Terrain

MOST_PIXELS = 60e6


def natural_size(sensor: AirborneSensor, ground: Terrain) -> float:
    """The longer side of the camera's pixels on the ground [m], to two digits."""
    return float(f"{max(sensor.spacing(mean_height(sensor, ground))):.2g}")


def grid_under(sensors: list[AirborneSensor], ground: Terrain, pixel_size: float, margin: int = 0) -> MapGrid:
    """A north-up grid on the sensors' map that holds all they saw; `pixel_size` in metres."""
    outlines = []
    for sensor in sensors:
        lines, pixels = sensor.shape
        columns = np.linspace(0, pixels - 1, 5)
        outlines.append(np.array(sensor.model.to_terrain(np.arange(lines)[:, None], columns, ground)[:2]))
    lon, lat = np.concatenate(outlines, axis=1)
    size = pixel_size / sensors[0].crs.axis_info[0].unit_conversion_factor
    projection = Projection.near(sensors[0].crs, float(sensors[0].navigation.longitude[0]))
    grid = MapGrid(projection, Affine(size, 0, 0, 0, -size, 0), (0, 0)).covering(lon, lat, margin)
    if np.prod(grid.shape) > MOST_PIXELS:
        raise ParameterError(
            f"A map of {grid.shape[0]} × {grid.shape[1]} pixels is too large. "
            "Raise airborne.pixel_size, or cut the turns from the line."
        )
    return grid


@dataclass(frozen=True, eq=False)
class Mapper:
    """Takes a camera's bands to a grid. Pixels finer than the grid's are first averaged in `bins`."""

    plan: Plan
    bins: tuple[int, int]

    @classmethod
    def of(cls, sensor: AirborneSensor, ground: Terrain, grid: MapGrid) -> "Mapper":
        size = grid.transform.a * sensor.crs.axis_info[0].unit_conversion_factor
        down, across = (
            max(int(size / max(step, 1e-3)), 1) for step in sensor.spacing(mean_height(sensor, ground))
        )
        lines, columns = (
            np.arange(n // step) * step + (step - 1) / 2 for n, step in zip(sensor.shape, (down, across))
        )
        x, y, _ = geolayer(sensor.model, lines, columns, ground, grid.projection)
        return cls(Plan.from_geolayer(*grid.to_pixel(x, y), grid.shape), (down, across))

    @property
    def line(self) -> np.ndarray:
        """The scan line that saw each pixel of the grid."""
        return (self.plan.line + 0.5) * self.bins[0] - 0.5

    def apply(self, bands: np.ndarray, method: Method = "bilinear") -> np.ndarray:
        """(band, line, pixel) to (band, row, column)."""
        down, across = self.bins
        lines, columns = bands.shape[1] // down, bands.shape[2] // across
        rows = bands[:, : lines * down, : columns * across].reshape(len(bands), lines, down, -1).mean(axis=2)
        return self.plan.apply(rows.reshape(len(bands), lines, columns, across).mean(axis=3), method)


def orthoimages(
    sensors: list[AirborneSensor], images: Sequence[np.ndarray], ground: Terrain
) -> tuple[MapGrid, list[np.ndarray]]:
    """One image of each camera on a grid as fine as the coarser camera's pixels."""
    grid = grid_under(sensors, ground, max(natural_size(sensor, ground) for sensor in sensors))
    mappers = (Mapper.of(sensor, ground, grid) for sensor in sensors)
    return grid, [mapper.apply(image[None], "cubic")[0] for mapper, image in zip(mappers, images)]
