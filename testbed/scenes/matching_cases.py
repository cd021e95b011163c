"""Real images as the orthoimages and references that tie points are found between."""

from pathlib import Path

import numpy as np
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from rasterio.enums import Resampling
from scipy import ndimage

from enmap_nb.formats.auxiliary.reference import open_reference
from enmap_nb.l1c import tiepoints

OLI_NM = {2: 482.0, 3: 561.0, 4: 655.0, 5: 865.0, 6: 1609.0}
ETM_NM = (485.0, 560.0, 660.0, 835.0)
S2_SHIFT = np.array([0.64, 1.83])  # pixels east and north, from the data's README


def read(path: Path) -> xr.DataArray:
    with rioxarray.open_rasterio(path, masked=True) as raster:
        return raster.load().astype("f4")


def as_tile(raster: xr.DataArray, wavelengths) -> xr.Dataset:
    wavelengths = np.array(wavelengths, dtype=float)
    return xr.Dataset({"radiance": raster}).assign_coords(
        band=np.arange(len(wavelengths)) + 1,
        wavelength=("band", wavelengths),
        detector=("band", np.where(wavelengths < 1000, "VNIR", "SWIR")),
    )


def landsat(folder: Path, pattern: str, numbers) -> xr.Dataset:
    bands = [read(folder / pattern.format(number)) for number in numbers]
    return as_tile(xr.concat(bands, "band"), [OLI_NM[number] for number in numbers])


def zion(data: Path, numbers, size: int = 1000) -> xr.Dataset:
    tile = landsat(data / "zion", "landsat8_b{}.tif", numbers)
    return tile.isel(y=slice(200, 200 + size), x=slice(60, 60 + size))


def with_terrain(tile: xr.Dataset, dem: Path, sun_zenith: float, sun_azimuth: float) -> xr.Dataset:
    elevation = read(dem)[0].drop_vars("band").rio.reproject_match(tile, resampling=Resampling.cubic)
    flat = xr.zeros_like(elevation)
    return tile.assign(elevation=elevation, sun_zenith=flat + sun_zenith, sun_azimuth=flat + sun_azimuth)


def displaced(tile: xr.Dataset, east: float, north: float) -> xr.Dataset:
    """The tile with its pixels resampled (quintic spline), so that features lie this many pixels off."""

    def move(layer: np.ndarray, order: int) -> np.ndarray:
        gaps = ndimage.shift(np.isnan(layer) * 1.0, (-north, east), order=1, cval=1) > 0
        filled = np.nan_to_num(layer, nan=np.nanmean(layer))
        return np.where(gaps, np.nan, ndimage.shift(filled, (-north, east), order=order, mode="nearest"))

    tile = tile.assign(radiance=tile.radiance.copy(data=[move(band, 5) for band in tile.radiance.values]))
    if "cloud" in tile:
        tile["cloud"] = tile.cloud.copy(data=(move(tile.cloud.values * 1.0, 0) == 1).astype("u1"))
    return tile


def write(path: Path, values: np.ndarray, crs, transform: Affine, **profile) -> Path:
    values = values.reshape(-1, *values.shape[-2:])
    count, height, width = values.shape
    size = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", crs=crs, transform=transform, **size, **profile) as target:
        target.write(values)
    return path


def find(tile: xr.Dataset, *files: Path, rough: bool = True) -> xr.Dataset:
    references = open_reference(files)
    return tiepoints.find(tiepoints.matching_image(tile, references), references, rough=rough)


def shifts(points: xr.Dataset, pixel: float = 30.0) -> np.ndarray:
    """Each point's displacement east and north [pixel]."""
    return np.column_stack([points.x - points.x_ref, points.y - points.y_ref]) / pixel


def error(points: xr.Dataset, expected, pixel: float = 30.0) -> float:
    """Distance of the median displacement from the expected one [pixel]; infinite without points."""
    if not points.sizes["point"]:
        return np.inf
    return float(np.linalg.norm(np.median(shifts(points, pixel), axis=0) - expected))


def s2_pair(data: Path) -> xr.Dataset:
    """The cloudy image, with no mask but its fill, against the clear one as it comes."""
    target = read(next((data / "s2_pair").glob("tgt_*")))
    return find(as_tile(target.where(target > 0), [665.0]), next((data / "s2_pair").glob("ref_*")))


def pennsylvania(data: Path, east: float, north: float) -> float:
    """Error of an added shift, November against July [pixel]. The dates' own offset is measured first."""
    folder = data / "pennsylvania"
    november = as_tile(read(folder / "nov.tif")[:4], ETM_NM)
    own = np.median(shifts(find(november, folder / "july.tif")), axis=0)
    return error(find(displaced(november, east, north), folder / "july.tif"), own + np.array([east, north]))


def landsat_cloudy(data: Path, numbers) -> xr.Dataset:
    folder = data / "landsat8_cloudy"
    tile = landsat(folder, "B{}.tif", numbers)
    quality = read(folder / "BQA.tif")[0].drop_vars("band").astype("u2")
    cloud = (quality >> 14 >= 2) | (quality >> 12 & 3 == 3)  # cloud of medium, cirrus of high confidence
    return tile.assign(cloud=cloud.astype("u1"))


def zion_under_landsat_clouds(data: Path) -> xr.Dataset:
    """Real clouds that only one image has, and that no mask announces."""
    ground = zion(data, (3,), 600)
    cloudy = landsat_cloudy(data, (3,)).radiance.values[:, :600, :600]
    opacity = np.clip((cloudy - 8000) / 4000, 0, 1)
    return ground.assign(radiance=ground.radiance * (1 - opacity) + 2 * cloudy * opacity)


def false_points(data: Path, folder: Path, trials: int) -> int:
    """Tie points between unrelated real images that are given the same coordinates."""
    random = np.random.default_rng(0)
    files = (
        "zion/landsat8_b4.tif",
        "landsat8_cloudy/B4.tif",
        "pennsylvania/july.tif",
        "zion/landsat8_b5.tif",
    )
    images = [read(data / file).values[0] for file in files]
    scene = zion(data, (2, 3, 5))
    found = 0
    for trial in range(trials):
        size = int(random.choice([100, 160, 300]))
        tile = scene.isel(y=slice(3 * trial, 3 * trial + size), x=slice(0, size))
        image = images[trial % len(images)]
        row, column = (random.integers(0, length - size + 1) for length in image.shape)
        other = np.rot90(image[row : row + size, column : column + size].T, trial % 3)
        file = write(folder / "other.tif", other, tile.rio.crs, tile.rio.transform(recalc=True))
        found += find(tile, file, rough=trial % 5 != 0).sizes["point"]
    return found
