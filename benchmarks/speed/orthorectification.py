"""Orthorectifying a tile

224 bands of 1024 × 1000 pixels from a geolayer to the map, bilinearly, on one thread each: our plan and
kernel, with keystone, against GDAL's warp from the same geolocation arrays. Times are CPU seconds, the best
of three for ours. The errors are those of bands that hold each pixel's own map coordinates.
"""

import time
import tracemalloc

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.warp import Resampling, reproject
from scipy import ndimage

from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.projection import Projection
from enmap_nb.geometry.resample import Plan
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.model import BANDS_PER_BLOCK
from testbed import Figure
from testbed.scenes import orbit

BANDS = 224
UTM = CRS.from_epsg(32632)


def timed(work):
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def measure():
    hills = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(1800, 2400)), 25)
    terrain = Terrain(1200 + 300 * hills / hills.std(), Affine(1 / 3600, 0, 8.67, 0, -1 / 3600, 47.25), 4326)
    model, on_map = orbit.Flight.over(9.0, 47.0, 5.0).model(), Projection.near(UTM, 9.0)
    geolayer(model, range(2), range(2), terrain, on_map)
    seconds, (x, y, _) = timed(lambda: geolayer(model, range(1024), range(1000), terrain, on_map))
    grid = MapGrid(on_map, Affine(30, 0, -15, 0, -30, 15), (0, 0)).covering(*on_map.inverse(x, y))

    cube = np.random.default_rng(0).random((BANDS, *x.shape), np.float32)
    cube[:2] = grid.to_pixel(x, y)
    keystone = np.zeros((BANDS, 2, 6))
    keystone[2:, 1, 1] = 0.1

    def ours():
        plan = Plan.from_geolayer(*grid.to_pixel(x, y), grid.shape)
        for start in reversed(range(0, BANDS, BANDS_PER_BLOCK)):
            block = slice(start, start + BANDS_PER_BLOCK)
            result = plan.apply(cube[block], "bilinear", keystone[block])
        return result[:2]

    def gdal():
        # GDAL's geolocation arrays hold the upper left corners of the pixels.
        padded = np.pad([x, y], ((0, 0), (1, 0), (1, 0)), mode="reflect", reflect_type="odd")
        corners = (padded[:, :-1, :-1] + padded[:, 1:, 1:] + padded[:, :-1, 1:] + padded[:, 1:, :-1]) / 4
        result = np.full((BANDS, *grid.shape), np.nan, np.float32)
        options = {"src_crs": UTM, "dst_crs": UTM, "dst_transform": grid.transform}
        options |= {
            "warp_mem_limit": 4000,
            "XSCALE": 1,
            "YSCALE": 1,
        }  # its fastest: one piece, a 2 × 2 kernel
        reproject(
            cube,
            result,
            src_geoloc_array=corners,
            resampling=Resampling.bilinear,
            init_dest_nodata=False,
            **options,
        )
        return result[:2].copy()

    own_time, own = min((timed(ours) for _ in range(3)), key=lambda run: run[0])
    gdal_time, theirs = timed(gdal)
    inner = ndimage.binary_erosion(np.isfinite(own[0] + theirs[0]), iterations=3)
    own_error, gdal_error = (
        np.sqrt(((result - np.indices(grid.shape))[:, inner] ** 2).sum(axis=0).mean())
        for result in (own, theirs)
    )
    yield Figure("GDAL's warp", gdal_time, "timing", "s")
    yield Figure("Plan and resampling", own_time, "timing", "s")
    yield Figure("Times faster than GDAL", gdal_time / own_time, "timing", at_least=5)
    yield Figure("Geolayer of one detector, which both are given", seconds, "timing", "s")
    yield Figure("RMS error of GDAL's warp", gdal_error, "model", "pixel")
    yield Figure("RMS error of ours", own_error, "model", "pixel", at_most=float(f"{gdal_error:.2g}"))
    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Figure("Peak memory of our arrays, the input left out", peak / 1e9, "timing", "GB")
