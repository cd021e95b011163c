"""The DEM and the reference orthoimage of a simulated pass, as GeoTIFF files."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from pyproj import CRS, Transformer

from enmap_nb.geometry import earth
from enmap_nb.geometry.projection import utm
from enmap_nb.geometry.pushbroom import Pushbroom
from enmap_nb.instrument.tables import ARCSECOND
from enmap_nb.simulate.ground import illumination
from enmap_nb.simulate.ground.surface import Surface, through_bands
from enmap_nb.simulate.ground.world import World

MARGIN = 70  # pixels of the sensor that the maps reach beyond the image
_BLOCK = 256
_NO_DATA = -32768
_REFERENCE_BAND = (665.0, 30.0)  # Sentinel-2's red band [nm]
_REFERENCE_SUN = (30.0, 135.0)  # zenith and azimuth: another day, an hour earlier


def write_dem(path: Path, world: World, model: Pushbroom) -> Path:
    """Elevation above sea level [m] under the pass, at 1″ of longitude and latitude."""
    _write(path, world, model, CRS.from_epsg(4326), ARCSECOND, "float32", world.surface.elevation)
    return path


def write_reference(path: Path, world: World, model: Pushbroom, surface: Surface) -> Path:
    """A red orthoimage of `surface`, at 30 m in UTM: reflectance times 10000, shaded by a sun of its own."""
    spectrum = through_bands(surface.spectra, *np.array(_REFERENCE_BAND)[:, None])[0]

    def shaded(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        zenith, azimuth = np.array(_REFERENCE_SUN)
        incidence = illumination.incidence(
            illumination.gradient(surface, longitude, latitude), zenith, azimuth
        )
        light = 0.15 + 0.85 * incidence.clip(0) / np.cos(np.radians(zenith))
        reflectance = np.tensordot(spectrum, surface.fractions(longitude, latitude), 1)
        return np.clip(np.rint(1e4 * reflectance * light), 1, 30_000)

    crs = utm(world.plane.longitude, world.plane.latitude)
    _write(path, world, model, crs, 30.0, "int16", shaded)
    with rasterio.open(path, "r+") as raster:
        raster.update_tags(1, wavelength=f"{_REFERENCE_BAND[0]:g}")
    return path


def _write(
    path: Path,
    world: World,
    model: Pushbroom,
    crs: CRS,
    cell: float,
    dtype: str,
    draw: Callable[..., np.ndarray],
) -> None:
    """Draw a layer block by block, leaving out the blocks that a long, slanting pass does not touch."""
    lines, columns = world.times.size, model.camera.across.size
    line, column = np.meshgrid(
        *(np.linspace(-MARGIN, size + MARGIN, 5 + size // 16) for size in (lines, columns)), sparse=True
    )
    longitude, latitude = np.stack(
        [model.to_elevation(line, column, z) for z in world.surface.elevation_range], 1
    )
    to_map = Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    x, y = (
        np.rint(v / cell) for v in to_map.transform(earth.wrap(longitude, world.plane.longitude), latitude)
    )
    transform = Affine(cell, 0, (x.min() - 0.5) * cell, 0, -cell, (y.max() + 0.5) * cell)
    touched = set(zip(((y.max() - y) // _BLOCK).ravel(), ((x - x.min()) // _BLOCK).ravel()))

    path.parent.mkdir(parents=True, exist_ok=True)
    size = {"width": int(np.ptp(x)) + 1, "height": int(np.ptp(y)) + 1, "count": 1, "dtype": dtype}
    packing = {
        "compress": "deflate",
        "predictor": 3 if dtype == "float32" else 2,
        "zlevel": 3,
        "sparse_ok": True,
    }
    tiling = {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK}
    place = {"crs": crs, "transform": transform, "nodata": _NO_DATA}
    with rasterio.open(path, "w", driver="GTiff", **size, **packing, **tiling, **place) as raster:
        for block, window in raster.block_windows(1):
            if block in touched:
                (top, bottom), (left, right) = window.toranges()
                easts, norths = np.meshgrid(
                    (x.min() + np.arange(left, right)) * cell, (y.max() - np.arange(top, bottom)) * cell
                )
                raster.write(
                    draw(*to_map.transform(easts, norths, direction="INVERSE")).astype(dtype),
                    1,
                    window=window,
                )
