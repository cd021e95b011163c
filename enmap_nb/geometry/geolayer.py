"""The geolayer: where on the ground each pixel of an image lies."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from enmap_nb import threads
from enmap_nb.geometry.earth import Triple
from enmap_nb.geometry.lattice import Lattice
from enmap_nb.geometry.projection import WGS84, Projection
from enmap_nb.geometry.sensor import SensorModel
from enmap_nb.geometry.terrain import Terrain, along_ray

STRIP_LINES = 129


def geolayer(
    model: SensorModel, lines: ArrayLike, columns: ArrayLike, terrain: Terrain, crs: Any = WGS84
) -> Triple:
    """Map x and y and elevation above sea level [m] of every pixel, (lines, columns).

    `lines` and `columns` are evenly spaced pixel coordinates; `crs` is a CRS or a `Projection`. Every
    pixel's ray is intersected with the terrain, but the rays themselves are smooth, and are interpolated.
    """
    lines, columns = np.asarray(lines, float), np.asarray(columns, float)
    if not isinstance(crs, Projection):
        middle = lines[len(lines) // 2], columns[len(columns) // 2], terrain.levels[1]
        crs = Projection.near(crs, float(model.to_ground(*middle)[0]))
    line_step, column_step = (
        max(1, int(span * (len(axis) - 1) / (np.ptp(axis) or 1)))
        for span, axis in zip(model.smooth_over, (lines, columns))
    )
    layers = np.empty((3, len(lines), len(columns)))

    def fill(start: int) -> None:
        strip = lines[start : start + STRIP_LINES]
        lattice = Lattice((len(strip), len(columns)), (line_step, column_step))
        lon, lat = model.rays(strip[lattice.nodes(0), None], columns[lattice.nodes(1)], terrain)
        depth = terrain.intersect(*lattice.spread(np.array(terrain.to_cell(lon, lat), np.float32)))
        x, y = lattice.spread(np.array(crs.forward(lon, lat)))
        layers[:, start : start + STRIP_LINES] = [along_ray(part, depth) for part in (x, y, terrain.levels)]

    threads.each(fill, range(0, len(lines), STRIP_LINES))
    return layers[0], layers[1], layers[2]
