"""The demo's landscape: invented land cover on the real relief of the Jacksboro fault, Tennessee.

The relief is matplotlib's sample DEM (3″, 30 × 32 km), mirrored without end beyond its edges. Its valleys are
flooded to `LAKE_LEVEL`. Forest takes the slopes, fields and towns the gentle land.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

from enmap_nb.instrument.tables import ARCSECOND
from enmap_nb.simulate.ground import materials
from enmap_nb.simulate.ground.materials import MATERIALS
from enmap_nb.simulate.patterns import (
    METRES_PER_DEGREE,
    Noise,
    Parcels,
    Plane,
    edge,
    grid_distance,
    path_distance,
    ribbon,
    sample_endless,
)

LAKE_LEVEL = 318.0
_BATCH = 16_000  # points that are drawn at once, so that their layers stay in the cache

# Longitude and latitude of the DEM's first cell, of a swath's centre that keeps to the DEM, and of a spot
# where lake, town, fields and mountains meet.
_ORIGIN = (-84.41375 + 1.5 * ARCSECOND, 36.73291667 - 1.5 * ARCSECOND)
CENTRE = (-84.24, 36.575)
SHORE = (-84.2, 36.585)

_CELL_NORTH = METRES_PER_DEGREE * ARCSECOND
_CELL_EAST = _CELL_NORTH * np.cos(np.radians(CENTRE[1]))

# Kilometres east and south of the DEM's first cell. Towns have a radius too.
_TOWNS = 1000 * np.array([(19.3, 14.3, 1.2), (24.2, 10.9, 1.5), (22.0, 26.0, 0.6), (9.7, 2.9, 0.7)])
_HIGHWAYS = [
    1000 * np.array([(9.6, 0), (9.8, 3.5), (11.6, 7.4), (14.3, 12), (16.3, 14.6), (17.4, 17), (19.6, 20.4),
                     (20.2, 23.5), (22.2, 26.2), (21.4, 29), (20.4, 31.8)]),
    1000 * np.array([(16.6, 15.2), (19.3, 14.3), (21.6, 12.4), (24.2, 10.9), (27, 8.3), (30, 6.6)]),
]  # fmt: skip

# What a parcel may be: its share of all parcels, and what covers it. What is left to 1 is forest.
_FIELDS = [
    (0.20, {}),
    (0.26, {"pasture": 0.85, "stubble": 0.15}),
    (0.14, {"pasture": 0.55, "stubble": 0.45}),
    (0.15, {"crop": 0.95, "loam": 0.05}),
    (0.07, {"crop": 0.5, "clay": 0.5}),
    (0.08, {"stubble": 0.85, "clay": 0.15}),
    (0.06, {"clay": 0.9, "stubble": 0.1}),
    (0.04, {"loam": 1.0}),
]
_LOTS = [
    (0.12, {"pasture": 0.6}),
    (0.42, {"shingle": 0.35, "pasture": 0.25, "concrete": 0.12, "asphalt": 0.08}),
    (0.14, {"tile": 0.4, "shingle": 0.15, "pasture": 0.2, "concrete": 0.15}),
    (0.16, {"asphalt": 0.7, "concrete": 0.3}),
    (0.16, {"concrete": 0.85, "shingle": 0.15}),
]


class _Relief(NamedTuple):
    """Rasters of 1″: elevation [m], distance from the shore into the lake [m], and the slope around [1]."""

    elevation: np.ndarray
    offshore: np.ndarray
    steepness: np.ndarray


@cache
def _relief() -> _Relief:
    from matplotlib.cbook import get_sample_data

    coarse = get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    rows, columns = (np.arange(0, 3 * size, 3) for size in coarse.shape)
    ground = RectBivariateSpline(rows, columns, coarse)(np.arange(rows[-1] + 1), np.arange(columns[-1] + 1))
    ground = np.rint(4 * ground).astype(np.float32) / 4  # quarter metres keep the written DEM small
    slope = np.hypot(*np.gradient(ground, _CELL_NORTH, _CELL_EAST))
    # The shore is drawn a little inside the flooded area, so that all water is level.
    offshore = np.clip((LAKE_LEVEL - ground) / (slope + 0.01) - 15, -100, 100)
    return _Relief(np.maximum(ground, LAKE_LEVEL), offshore, ndimage.gaussian_filter(slope, 2.5))


def default_centre(columns: int) -> tuple[float, float]:
    """Where a swath of this width sees the most variety."""
    return CENTRE if columns > 600 else SHORE


class Landscape:
    """A `Surface` that is drawn at any point on demand.

    Near Jacksboro it lies at its true place; for any other `centre` (longitude, latitude) it is moved there.
    `relief` scales the heights above the lake. Another `season` changes the crops on a third of the fields.
    """

    names: tuple[str, ...] = MATERIALS

    def __init__(
        self, centre: tuple[float, float] = CENTRE, *, seed: int = 0, relief: float = 1.0, season: int = 0
    ) -> None:
        self.spectra = materials.spectra()
        self._relief_scale = relief
        self.elevation_range = (
            LAKE_LEVEL,
            LAKE_LEVEL + relief * float(_relief().elevation.max() - LAKE_LEVEL),
        )
        at_home = np.abs(np.subtract(centre, CENTRE)).max() < 0.2
        self._plane = Plane(*(CENTRE if at_home else centre))
        self._anchor = Plane(*CENTRE).metres(*np.array(CENTRE if at_home else SHORE))
        random = np.random.default_rng([seed, 1])
        self._canopy, self._stands = Noise(random, 70, 300), Noise(random, 250, 2500)
        self._soil, self._clearings = Noise(random, 100, 500), Noise(random, 300, 1500)
        self._bends = Noise(random, 1500, 5000), Noise(random, 1500, 5000)
        self._fields, self._lots = Parcels(random, 110, widest=5), Parcels(random, 70, widest=2)
        self._crops = _draw_mixtures(random, _FIELDS, self._fields.count)
        self._buildings = _draw_mixtures(random, _LOTS, self._lots.count)
        if season:
            rotation = np.random.default_rng([seed, 2, season])
            farmed = np.flatnonzero(self._crops.any(axis=1))
            changed = rotation.choice(farmed, farmed.size // 3, replace=False)
            self._crops[changed] = self._crops[np.roll(changed, 1)]

    def elevation(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        ground = _sample(_relief().elevation, *self._position(longitude, latitude))
        return LAKE_LEVEL + self._relief_scale * (ground - LAKE_LEVEL)

    def fractions(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        east, south = (np.ravel(metres) for metres in self._position(longitude, latitude))
        fractions = np.empty((len(MATERIALS), east.size), np.float32)
        for first in range(0, east.size, _BATCH):
            batch = slice(first, first + _BATCH)
            fractions[:, batch] = self._cover(east[batch], south[batch]).T
        return fractions.reshape(-1, *np.shape(longitude))

    sparse_fractions = fractions

    def _cover(self, east: np.ndarray, south: np.ndarray) -> np.ndarray:
        """Fractions (point, material) at positions [m] from the DEM's first cell."""
        steepness = _sample(_relief().steepness, east, south)
        clearings, canopy = self._clearings(east, south), self._canopy(east, south)
        bend_east, bend_south = (bend(east, south) for bend in self._bends)
        # Parcels follow the strike of the valley, and bend as old property lines do.
        along = 0.82 * east - 0.57 * south + 70 * bend_east
        across = 0.57 * east + 0.82 * south + 70 * bend_south
        map_east, map_south = _fold(east + 40 * bend_east, south + 40 * bend_south)

        open_land = edge(500 * (0.165 + 0.035 * clearings - steepness))
        cover = self._fields(self._crops, along, across) * open_land[..., None]
        _paint(cover, "clay", cover.sum(axis=-1) * np.clip(0.04 + 0.04 * self._soil(east, south), 0, 1))
        lanes = ribbon(grid_distance(along, 1540), 9) + ribbon(grid_distance(across, 990), 9)
        _paint(cover, "concrete", lanes * open_land)

        inside = np.max([radius - np.hypot(map_east - x, map_south - y) for x, y, radius in _TOWNS], axis=0)
        town = edge(0.05 * (inside + 300 * clearings + 150 * canopy)) * edge(500 * (0.2 - steepness))
        built = town > 1e-4
        lots = self._lots(self._buildings, along[built], across[built])
        streets = ribbon(grid_distance(along[built], 210), 16) + ribbon(grid_distance(across[built], 140), 12)
        _paint(lots, "asphalt", streets)
        cover[built] += town[built, None] * (lots - cover[built])

        self._plant_forest(cover, east, south, canopy)
        offshore = _sample(_relief().offshore, east, south)
        _paint(cover, "clay", 0.5 * ribbon(offshore + 6, 12))
        _paint(cover, "water", edge(offshore))
        highway = np.min([path_distance(map_east, map_south, path) for path in _HIGHWAYS], axis=0)
        _paint(cover, "concrete", 0.8 * ribbon(highway, 32))
        return cover

    def _plant_forest(
        self, cover: np.ndarray, east: np.ndarray, south: np.ndarray, canopy: np.ndarray
    ) -> None:
        """Fill what is left with trees. Crowns and the shade between them make the sum vary about 1."""
        forest = (1 - cover.sum(axis=-1)).clip(0) * (1 + 0.05 * canopy)
        stands = self._stands(east, south)
        pine = edge(25 * (stands + 0.35 * canopy - 1.0))
        maple = np.clip(0.4 - 0.3 * stands, 0, 1)
        cover[..., MATERIALS.index("pine")] = forest * pine
        cover[..., MATERIALS.index("maple")] = forest * (1 - pine) * maple
        cover[..., MATERIALS.index("oak")] = forest * (1 - pine) * (1 - maple)

    def _position(self, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Metres east and south of the DEM's first cell."""
        east, north = self._plane.metres(longitude, latitude)
        origin_east, origin_north = Plane(*CENTRE).metres(*np.array(_ORIGIN))
        return east + (self._anchor[0] - origin_east), (origin_north - self._anchor[1]) - north


def _fold(east: np.ndarray, south: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place on the DEM of which a position is a mirror image."""
    rows, columns = _relief().elevation.shape
    width, height = (columns - 1) * _CELL_EAST, (rows - 1) * _CELL_NORTH
    return np.abs(grid_distance(east, 2 * width)), np.abs(grid_distance(south, 2 * height))


def _sample(raster: np.ndarray, east: np.ndarray, south: np.ndarray) -> np.ndarray:
    return sample_endless(raster, south / _CELL_NORTH, east / _CELL_EAST, mirrored=True)


def _paint(cover: np.ndarray, material: str, fraction: np.ndarray) -> None:
    """Lay a material over a fraction of each point of `cover` (point, material)."""
    touched = np.flatnonzero(fraction > 0)
    fraction = np.minimum(fraction[touched], 1, dtype=np.float32)
    cover[touched] *= (1 - fraction)[:, None]
    cover[touched, MATERIALS.index(material)] += fraction


def _draw_mixtures(random: np.random.Generator, kinds: list, count: int) -> np.ndarray:
    """Fractions (parcel, material), each parcel of a random kind and a little unlike the others."""
    recipes = np.array([[recipe.get(name, 0.0) for name in MATERIALS] for _, recipe in kinds])
    mixtures = recipes[random.choice(len(kinds), count, p=[share for share, _ in kinds])]
    varied = mixtures * random.lognormal(0, 0.5, mixtures.shape)
    varied *= mixtures.sum(axis=1, keepdims=True) / varied.sum(axis=1, keepdims=True).clip(1e-9)
    return varied.astype(np.float32)
