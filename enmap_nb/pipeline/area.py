"""`l1c.aoi`: which tiles a study area needs, their windows, and the one clipped product that they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
import shapely
import xarray as xr

from enmap_nb import model, portable, records
from enmap_nb.analysis import combining, layers, pixels, placement
from enmap_nb.errors import OutsideError, ProductError
from enmap_nb.formats import vectors
from enmap_nb.formats.vectors import WGS84, Area
from enmap_nb.geometry.earth import Pair
from enmap_nb.l1c.parameters import Parameters
from enmap_nb.l2a.land.adjacency import REACH
from enmap_nb.scene import footprint
from enmap_nb.scene.georeference import detector_models

# How far relief and the pointing error may move a swath from where its metadata put it [m].
SLACK = 2000.0
# The figures of a report count pixels by these layers, which must therefore end with the area.
_COUNTED = ("classes", "water_status", "water_mask_change")
_PROBES = (560.0, 1650.0)  # nm; one band of each detector tells whether a pixel is whole


@dataclass(frozen=True)
class StudyArea:
    """margin : what is kept around the area for the estimates [m]; None keeps whole tiles"""

    area: Area
    name: str
    margin: float | None

    @classmethod
    def of(cls, parameters: Parameters) -> Self | None:
        if parameters.aoi is None:
            return None
        places = vectors.read_places(parameters.aoi)
        margin = None if parameters.aoi_margin == "auto" else 1000 * parameters.aoi_margin
        return cls(vectors.read_area(places), places.source, margin)

    def distance(self, tile: xr.Dataset) -> float:
        """From the area to the tile's swath [m]."""
        swath = _swath(tile)
        distance = float(swath.geometry.distance(self.area.to_crs(swath.crs)))
        return distance if np.isfinite(distance) else np.inf

    def needs(self, tiles: Sequence[xr.Dataset]) -> list[bool]:
        """Which tiles lie in the area, or so near that their light is scattered into it."""
        distances = [self.distance(tile) for tile in tiles]
        if min(distances) > SLACK:
            raise self._miss(tiles)
        return [distance <= (REACH if self.margin is None else self.margin + SLACK) for distance in distances]

    def outline(self, tile: xr.Dataset) -> Pair | None:
        """Longitudes and latitudes around what has to be resampled; None for all."""
        if self.margin is None:
            return None
        wide = self._widened(tile, self.margin + 100)
        return tuple(shapely.get_coordinates(wide.to_crs(WGS84)).T)

    def with_margin(self, tiles: Sequence[xr.Dataset]) -> list[xr.Dataset]:
        """What the estimates of L2A see: the windows of the area and its margin."""
        if self.margin is None or not all(map(placement.grid_of, tiles)):
            return list(tiles)
        wide = self._widened(tiles[0], self.margin) if self.margin else self.area
        return [tile for tile, _ in self._windows(tiles, wide)]

    def windows(self, tiles: Sequence[xr.Dataset]) -> list[xr.Dataset]:
        """The rectangles around the area, of the tiles on a map that reach into it."""
        if not all(map(placement.grid_of, tiles)):
            return list(tiles)
        return [
            tile.assign({name: _blanked(tile, name, inside) for name in _COUNTED if name in tile})
            for tile, inside in self._windows(tiles, self.area)
        ]

    def clipped(self, tiles: Sequence[xr.Dataset]) -> list[xr.Dataset]:
        """One tile with the area's pixels alone. Tiles that are not on a map cannot be joined."""
        windows = [tile for tile, _ in self._windows(tiles, self.area)]
        if len(windows) > 1 and all(map(placement.grid_of, windows)):
            windows = [_joined(windows)]
        return [self._described(pixels.cut(tile, self.area)) for tile in windows]

    def _windows(self, tiles: Sequence[xr.Dataset], area: Area) -> list[tuple[xr.Dataset, xr.Variable]]:
        """Each with the pixels that lie in the area. The empty corners of a map do not count."""
        windows = []
        for tile in map(portable.restore, tiles):
            if len(_members(tile, area).pixels):
                window = pixels.cut(tile, area, mask=False)
                inside = np.zeros([window.sizes[dim] for dim in layers.pixel_dims(window)], bool)
                inside.flat[_members(window, area).pixels] = True
                if (inside & _has_data(window)).any():
                    windows.append((window, xr.Variable(layers.pixel_dims(window), inside)))
        if not windows:
            raise self._miss(tiles)
        return windows

    def _widened(self, tile: xr.Dataset, margin: float) -> Area:
        """Only its part near the tile: a whole country's box means little on a local map."""
        crs = _swath(tile).crs
        near = self.area.to_crs(crs).intersection(shapely.Point(0, 0).buffer(2e6))
        return Area(near.buffer(margin), crs)

    def _described(self, tile: xr.Dataset) -> xr.Dataset:
        bounds = [round(value, 6) for value in self.area.to_crs(WGS84).bounds]
        tile = records.withdraw(tile, "study_area", "area_partly_outside")
        text = "Clipped to the study area within W, S, E, N = {}, {}, {}, {}.".format(*bounds)
        tile = records.note(tile, text, code="study_area", bounds=bounds)
        if (grid := placement.grid_of(tile)) and (
            size := grid.in_pixels(np.array([self.area.to_crs(grid.crs)]))[0].area
        ):
            inside = _members(tile, self.area)
            empty = int((~_has_data(tile)).flat[inside.pixels].sum())
            whole = size if inside.remark == "partly_outside" else len(inside.pixels)
            if (share := (len(inside.pixels) - empty) / whole) < 0.995:
                text = f"The scene covers only {100 * share:.0f} % of the study area."
                tile = records.note(tile, text, code="area_partly_outside", share=share)
        if self.margin is not None and "reflectance" in tile:
            text = (
                f"The estimates saw only the study area and {self.margin / 1000:g} km around it, so "
                "the values differ from those of the whole tile. l1c.aoi_margin=auto makes them equal."
            )
            tile = records.warn(tile, text, code="area_margin", margin_m=self.margin)
        return portable.prepare(tile)

    def _miss(self, tiles: Sequence[xr.Dataset]) -> OutsideError:
        nearest = min(tiles, key=self.distance)
        swath, km = _swath(nearest), self.distance(nearest) / 1000
        lon, lat = Area(swath.geometry.centroid, swath.crs).to_crs(WGS84).coords[0]
        away = f"{km:.{0 if km >= 10 else 1}f} km" if np.isfinite(km) else "far"
        return OutsideError(
            f"{self.name} lies outside {nearest.attrs.get('datatake', 'the scene')}: the scene is "
            f"{away} away, at longitude {lon:.2f}°, latitude {lat:.2f}°. Check the study area's CRS, and "
            "that longitude comes first."
        )


def _swath(tile: xr.Dataset) -> Area:
    """The ground that the tile shows, on a local map in metres."""
    points = footprint.points(tile)
    if points is None:
        raise ProductError(
            f"{layers.name_of(tile)} does not say where its pixels lie, so it cannot be clipped. "
            "Put its metadata or its loc file beside it, or leave out the study area."
        )
    crs = pixels.local_crs(*footprint.centre(*points))

    def hull(lon: np.ndarray, lat: np.ndarray) -> Any:
        places = shapely.multipoints(np.column_stack([lon.ravel(), lat.ravel()]))
        return Area(places, WGS84).to_crs(crs).convex_hull

    outline = hull(*points)
    if "rpc" in tile and footprint.map_grid(tile):
        _, rpc = next(iter(detector_models(tile).values()))
        height = tile.attrs.get("mean_ground_elevation", 0.0)
        seen = outline.intersection(
            hull(*rpc.to_ground(*footprint.spread_over(footprint.sensor_shape(tile)), height))
        )
        # A product that was joined has the first tile's RPCs alone.
        outline = outline if seen.is_empty or records.has_finding(tile, "tiles_joined") else seen
    return Area(outline, crs)


def _members(tile: xr.Dataset, area: Area) -> pixels.Members:
    return pixels.members(tile, np.array([area.geometry]), area.crs)[0]


def _blanked(tile: xr.Dataset, name: str, keep: xr.Variable) -> xr.Variable:
    return layers.blanked(tile.variables[name], keep, layers.fill_value(name, tile[name].dtype))


def _detectors_with_data(tile: xr.Dataset) -> np.ndarray:
    bands = [model.good_band_index(tile, centre) for centre in _PROBES]
    return model.cube(tile).isel(band=bands).notnull().sum("band").values


def _has_data(tile: xr.Dataset) -> np.ndarray:
    """In the mode for water the land has no reflectance, but it has a class."""
    if "classes" in tile:
        return tile["classes"].values != model.BACKGROUND
    return _detectors_with_data(tile) > 0


def _joined(tiles: Sequence[xr.Dataset]) -> xr.Dataset:
    """Windows of one datatake as one, named for the first. On one grid it keeps what a mosaic leaves out."""
    first, numbers = tiles[0], [int(tile.attrs["tile"]) for tile in tiles]
    grids = [grid for tile in tiles if (grid := placement.grid_of(tile))]
    grid = placement.common_grid(grids, None, None)
    rims = [
        [(start, whole - start - size) for start, whole, size in zip(offset, grid.shape, own.shape)]
        for own in grids
        if (offset := own.offset_in(grid))
    ]
    if len(rims) < len(tiles) or not all(
        np.array_equal(one["wavelength"], first["wavelength"]) for one in tiles
    ):
        joined = records.record(combining.mosaic(tiles), **records.provenance(first))
    else:
        worth = [2 * _detectors_with_data(tile) + _has_data(tile) + 1 for tile in tiles]
        source = np.argmax([np.pad(values, rim) for values, rim in zip(worth, rims)], axis=0)
        names = dict.fromkeys(name for tile in tiles for name in layers.per_pixel(tile))
        joined = first.drop_dims(["y", "x"]).drop_vars("spatial_ref").assign_coords(grid.as_dataset().coords)
        joined = joined.assign({name: _painted(name, tiles, rims, source) for name in names})
        if "good_band" in joined.coords:
            joined["good_band"] = joined["good_band"].copy(
                data=np.all(list(map(model.good_bands, tiles)), axis=0)
            )
    for name in ("stop_time", "dlr_overall_quality"):
        if stated := [tile.attrs[name] for tile in tiles if name in tile.attrs]:
            joined.attrs[name] = max(stated)
    text = f"The study area spans the tiles {', '.join(map(str, numbers))}, which are joined."
    joined = records.add_findings(joined, records.findings(tiles))
    return records.note(joined, text, code="tiles_joined", tiles=numbers)


def _painted(
    name: str, tiles: Sequence[xr.Dataset], rims: Sequence[list[tuple[int, int]]], source: np.ndarray
) -> xr.Variable:
    """One layer, lazily. `source` is each pixel's tile, and `rims` are the pixels around each tile."""
    like = next(tile.variables[name] for tile in tiles if name in tile)
    fill, bands = like.dtype.type(layers.fill_value(name, like.dtype)), like.ndim - 2
    blocks = (*(model.BANDS_PER_BLOCK,) * bands, -1, -1)
    data = da.full((*like.shape[:-2], *source.shape), fill, chunks=blocks, dtype=like.dtype)
    for position, (tile, rim) in enumerate(zip(tiles, rims)):
        if name in tile:
            pad = partial(np.pad, pad_width=[(0, 0)] * bands + rim, constant_values=fill)
            own = da.asarray(tile[name].data).rechunk(blocks)
            padded = own.map_blocks(pad, chunks=data.chunks, meta=np.empty((0,) * like.ndim, like.dtype))
            data = da.where(source == position, padded, data)
    return xr.Variable(like.dims, data, like.attrs, like.encoding)
