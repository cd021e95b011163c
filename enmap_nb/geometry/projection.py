"""Between longitude and latitude and map coordinates, without a jump at 180°."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS, Transformer

from enmap_nb.geometry.earth import Pair, wrap

WGS84 = "EPSG:4326"
# From this far from its central meridian [degree], a map continues past its edge.
NEAR_EDGE = 150.0


@dataclass(frozen=True)
class Projection:
    """A CRS near one longitude. Its x runs on across the edge of the map: 180.1° and not −179.9°."""

    wkt: str
    centre: float = 0.0

    @classmethod
    def near(cls, crs: Any, lon: float) -> "Projection":
        """For anything that pyproj takes as a CRS."""
        wkt = CRS.from_user_input(crs).to_2d().to_wkt()
        return cls(wkt, float(wrap(lon, _central_meridian(wkt) or 0.0)))

    @classmethod
    def around(cls, crs: Any, x: float, y: float) -> "Projection":
        """The projection in which map coordinates near (x, y) are continuous."""
        wkt = CRS.from_user_input(crs).to_2d().to_wkt()
        lon, _ = _transformer(wkt, True).transform(x, y, direction="INVERSE")
        return cls(wkt, float(lon))

    @property
    def crs(self) -> CRS:
        return CRS.from_wkt(self.wkt)

    def forward(self, lon: ArrayLike, lat: ArrayLike) -> Pair:
        """Map x and y; NaN where the projection has none."""
        x, y = self._transform(wrap(lon, self.centre), lat, "FORWARD")
        return wrap(x, self.centre) if _central_meridian(self.wkt) is None else x, y

    def inverse(self, x: ArrayLike, y: ArrayLike) -> Pair:
        """Longitude (−180° to 180°) and latitude."""
        lon, lat = self._transform(x, y, "INVERSE")
        return wrap(lon), lat

    def _transform(self, first: ArrayLike, second: ArrayLike, direction: str) -> Pair:
        meridian = _central_meridian(self.wkt)
        transformer = _transformer(self.wkt, meridian is not None and abs(self.centre - meridian) > NEAR_EDGE)
        points = np.array(np.broadcast_arrays(first, second), float)
        flat = points.reshape(2, -1)
        # pyproj would try arrays of one element as numbers, which NumPy deprecates.
        arguments = flat.tolist() if flat.shape[1] == 1 else flat
        result = np.array(transformer.transform(arguments[0], arguments[1], direction=direction))
        result[~np.isfinite(result)] = np.nan
        first, second = result.reshape(points.shape)
        return first, second


@lru_cache(maxsize=32)
def _transformer(wkt: str, past_edge: bool) -> Transformer:
    return Transformer.from_crs(WGS84, CRS.from_wkt(wkt), always_xy=True, force_over=past_edge)


@lru_cache(maxsize=32)
def _central_meridian(wkt: str) -> float | None:
    """[degree]; None for a geographic CRS."""
    crs = CRS.from_wkt(wkt)
    if crs.is_geographic:
        return None
    operation = (crs.source_crs if crs.is_bound and crs.source_crs else crs).coordinate_operation
    meridians = [item for item in (operation.params if operation else []) if "Longitude" in item.name]
    return (
        float(np.degrees(float(meridians[0].value) * meridians[0].unit_conversion_factor))
        if meridians
        else 0.0
    )


def utm(lon: float, lat: float) -> CRS:
    """The UTM zone of a place; beyond 84° N and 80° S too, where it is still true to scale."""
    zone = int((lon + 180) % 360 // 6) + 1
    return CRS.from_epsg((32600 if lat >= 0 else 32700) + zone)


def laea(lon: float, lat: float) -> CRS:
    """Lambert azimuthal equal area: ETRS89-LAEA in Europe, elsewhere centred on the nearest whole degree."""
    if -25 <= wrap(lon) <= 45 and 34 <= lat <= 72:
        return CRS.from_epsg(3035)
    return CRS.from_dict({"proj": "laea", "lon_0": round(lon), "lat_0": round(lat), "datum": "WGS84"})
