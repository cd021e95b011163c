"""Between longitude and latitude and map coordinates, without a jump at 180°."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS, Transformer

from enmap_nb.geometry.earth import Pair, wrap

WGS84 = "EPSG:4326"


@dataclass(frozen=True)
class Projection:
    """A CRS near one longitude. Its x runs on across the edge of the map: 180.1° and not −179.9°."""

    wkt: str
    centre: float = 0.0

    @classmethod
    def near(cls, crs: Any, lon: float) -> "Projection":
        """For anything that pyproj takes as a CRS."""
        return cls(CRS.from_user_input(crs).to_2d().to_wkt(), float(wrap(lon)))

    @classmethod
    def around(cls, crs: Any, x: float, y: float) -> "Projection":
        """The projection in which map coordinates near (x, y) are continuous."""
        wkt = CRS.from_user_input(crs).to_2d().to_wkt()
        lon, _ = _transformer(wkt).transform(x, y, direction="INVERSE")
        return cls(wkt, float(lon))

    @property
    def crs(self) -> CRS:
        return CRS.from_wkt(self.wkt)

    def forward(self, lon: ArrayLike, lat: ArrayLike) -> Pair:
        """Map x and y; NaN where the projection has none."""
        return self._transform(wrap(lon, self.centre), lat, "FORWARD")

    def inverse(self, x: ArrayLike, y: ArrayLike) -> Pair:
        """Longitude (−180° to 180°) and latitude."""
        lon, lat = self._transform(x, y, "INVERSE")
        return wrap(lon), lat

    def _transform(self, first: ArrayLike, second: ArrayLike, direction: str) -> Pair:
        points = np.array(np.broadcast_arrays(first, second), float)
        flat = points.reshape(2, -1)
        # pyproj would try arrays of one element as numbers, which NumPy deprecates.
        arguments = flat.tolist() if flat.shape[1] == 1 else flat
        result = np.array(_transformer(self.wkt).transform(arguments[0], arguments[1], direction=direction))
        result[~np.isfinite(result)] = np.nan
        first, second = result.reshape(points.shape)
        return first, second


@lru_cache(maxsize=32)
def _transformer(wkt: str) -> Transformer:
    return Transformer.from_crs(WGS84, CRS.from_wkt(wkt), always_xy=True, force_over=True)


def utm(lon: float, lat: float) -> CRS:
    """The UTM zone of a place; beyond 84° N and 80° S too, where it is still true to scale."""
    zone = int((lon + 180) % 360 // 6) + 1
    return CRS.from_epsg((32600 if lat >= 0 else 32700) + zone)


def laea(lon: float, lat: float) -> CRS:
    """Lambert azimuthal equal area: ETRS89-LAEA in Europe, elsewhere centred on the nearest whole degree."""
    if -25 <= wrap(lon) <= 45 and 34 <= lat <= 72:
        return CRS.from_epsg(3035)
    return CRS.from_dict({"proj": "laea", "lon_0": round(lon), "lat_0": round(lat), "datum": "WGS84"})
