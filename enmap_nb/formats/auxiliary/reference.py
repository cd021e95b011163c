"""Reference orthoimages: any rasters that GDAL reads, and Sentinel-2, Landsat and EnMAP products."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np
import rasterio
from affine import Affine
from pyproj import CRS, Transformer
from rasterio.enums import Resampling
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window
from scipy import ndimage

from enmap_nb.errors import ProductError
from enmap_nb.formats.auxiliary import downloads, reference_products
from enmap_nb.formats.auxiliary import reference_names as names
from enmap_nb.formats.raster import band_tags, map_crs
from enmap_nb.formats.raster.images import open_dataset

# Red shows fields, roads and rock through little haze, and changes less with the season than near infrared.
PREFERRED_NM = 665.0
RASTER_SUFFIXES = {".tif", ".tiff", ".jp2"}
METADATA = re.compile(r"MTL\.(TXT|XML|JSON)$|^MTD_\w+\.XML$|^MANIFEST\.SAFE$")
# A raster with no more values than this is a mask or a map of classes.
MOST_CLASSES = 12
# Values that mean no data in files that declare none.
FILL_VALUES = (0, -9999, -32767, -32768, 65535)


@dataclass(frozen=True)
class Reference:
    """The bands of one raster whose mean is matched.

    wavelength, width : of that band [nm]; None if the file does not tell
    """

    path: str
    bands: tuple[int, ...]
    wavelength: float | None
    width: float | None
    pixel_size: float  # m

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name


def open_reference(paths: Sequence[Path]) -> list[Reference]:
    """The best band of each scene among files, product folders and archives. Earlier paths come first."""
    scenes: dict[str, list[PurePosixPath]] = {}
    of_products: dict[str, reference_products.Band] = {}
    for path in map(Path, paths):
        files = _files(path)
        products = reference_products.find(path, files)
        for band in reference_products.bands_near(products, PREFERRED_NM):
            of_products[str(band.path)], scenes[str(band.path)] = band, []
        # Whatever lies in a product's folder under its name is one of its layers.
        owned = {file.name for product in products for file in product.files}
        files = [
            file for file in files if not (products and (file.name in owned or "ENMAP" in file.name.upper()))
        ]
        named = [PurePosixPath(path.absolute().as_posix())] == files and not METADATA.search(
            path.name.upper()
        )
        for raster in files if named else _images(files):
            if not names.is_side_layer(raster):
                scenes.setdefault(names.scene_of(raster), []).append(raster)
    if paths and not scenes:
        raise ProductError(
            f"{paths[0]} holds no image of the ground to match with. "
            "Give a georeferenced image, such as the red band of a Sentinel-2 or Landsat product."
        )
    return [
        _describe(str(min(rasters, key=_rank))) if rasters else _of_product(of_products[scene])
        for scene, rasters in scenes.items()
    ]


def _of_product(band: reference_products.Band) -> Reference:
    return replace(_describe(str(band.path)), wavelength=band.wavelength, width=band.width)


def _files(path: Path) -> list[PurePosixPath]:
    """The names by which GDAL opens a file, or those of a folder, an archive or a metadata file's product."""
    if not path.exists():
        raise ProductError(f"{path} does not exist. Check the path of the reference image.")
    if METADATA.search(path.name.upper()):
        prefix = path.name[: -len("MTL" + path.suffix)] if "MTL." in path.name.upper() else ""
        return [file for file in downloads.files_in(path.parent) if file.name.startswith(prefix)]
    return downloads.files_in(path)


def _images(files: Sequence[PurePosixPath]) -> list[PurePosixPath]:
    """The rasters of a download that show the ground: by their names and, where those say nothing, a look."""
    rasters = [
        file for file in files if file.suffix.lower() in RASTER_SUFFIXES and not names.is_side_layer(file)
    ]
    rasters = [file for file in rasters if not names.is_other_layer(file)]
    unnamed = {file for file in rasters if not names.names_a_band(file)}
    if len(rasters) == 1 or not unnamed:
        return rasters
    shown = [file for file in rasters if file not in unnamed or _has_texture(file)]
    return sorted(shown or rasters, key=lambda file: file in unnamed)


def _has_texture(file: PurePosixPath) -> bool:
    with _opened(str(file)) as source:
        if map_crs(source) is None:
            return False
        rows = [source.height * eighth // 8 for eighth in range(1, 8)]
        values = np.unique([source.read(1, window=Window(0, row, source.width, 1)) for row in rows])
        # A sheet at the edge of a mosaic may be empty in all of these rows.
        return values.size > MOST_CLASSES or np.array_equal(values, [source.nodata or np.nan], equal_nan=True)


def _rank(raster: PurePosixPath) -> tuple[float, str]:
    """Lower is better. Of one band at several resolutions, the finest has the first name."""
    if band := names.passband(raster):
        # Sentinel-2's narrow bands of the red edge are near to red, but coarse and unlike it.
        return abs(band[0] - PREFERRED_NM) + (150 if band[1] <= 20 else 0), raster.name
    if colour := names.colour(raster):
        return abs(colour - PREFERRED_NM), raster.name
    number = names.band_number(raster)
    if number is None:
        return (100 if names.is_true_colour(raster) else 0), raster.name
    return 10 * abs(int(number.rstrip("A")) - 3.9), raster.name  # red is band 4 of most missions, else 3


@contextmanager
def _opened(path: str) -> Iterator[rasterio.DatasetReader]:
    try:
        # Overviews of JPEG 2000 files are displaced by up to half of their pixel.
        with (
            rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES="NO"),
            open_dataset(path, OVERVIEW_LEVEL="NONE") as source,
        ):
            yield source
    except RasterioError as error:
        raise ProductError(
            f"{path} is damaged or is not a raster. Give the reference as a GeoTIFF or JPEG 2000 file."
        ) from error


def _describe(path: str) -> Reference:
    with _opened(path) as source:
        if (crs := map_crs(source)) is None:
            raise ProductError(
                f"{path} has no map coordinates. Give an orthoimage with a coordinate reference system."
            )
        unit = 111_000 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
        pixel_size = source.res[1] * unit
        if wavelengths := _wavelengths(source):
            band = min(wavelengths, key=lambda index: abs(wavelengths[index] - PREFERRED_NM))
            return Reference(path, (band,), wavelengths[band], 20.0, pixel_size)
        if source.count == 1 and (passband := names.passband(PurePosixPath(path))):
            return Reference(path, (1,), *passband, pixel_size)
        if source.count > 1 and (
            red := [
                i
                for i, name in zip(source.indexes, source.descriptions)
                if re.fullmatch("(?i)red", name or "")
            ]
        ):
            return Reference(path, (red[0],), None, None, pixel_size)
        # Colour images and multispectral stacks begin with the visible; red lies a fifth into a spectrum.
        first = 1 if source.count < 20 else source.count // 5
        count = 1 if source.count == 2 else min(source.count, 3)
        return Reference(path, tuple(range(first, first + count)), None, None, pixel_size)


def _wavelengths(source: rasterio.DatasetReader) -> dict[int, float]:
    """Band centres [nm] from the metadata that GDAL and ENVI write, in nm or µm."""
    stated = band_tags.everywhere(source).get("wavelength", np.empty(0))
    centres = np.where(stated < 20, 1000 * stated, stated).tolist()
    return {index: centre for index, centre in enumerate(centres, 1) if 400 <= centre <= 2500}


def read_onto(
    references: Sequence[Reference], crs: CRS, transform: Affine, shape: tuple[int, int]
) -> tuple[np.ndarray, list[Reference]]:
    """A mosaic on the given grid, NaN where there is no data, and the references that it is made of.

    Where references overlap, the earlier one is used.
    """
    mosaic = np.full(shape, np.nan, np.float32)
    used = []
    for reference in references:
        gaps = np.isnan(mosaic)
        if not gaps.any():
            break
        with _opened(reference.path) as source:
            warped = _warp(source, reference.bands, crs, transform, shape)
        if warped is not None and np.isfinite(warped[gaps]).any():
            mosaic[gaps] = warped[gaps]
            used.append(reference)
    return mosaic, used


def _warp(
    source: rasterio.DatasetReader,
    bands: tuple[int, ...],
    crs: CRS,
    transform: Affine,
    shape: tuple[int, int],
) -> np.ndarray | None:
    window, ratio = _window(source, crs, transform, shape)
    if window is None:
        return None
    # Averaging a finer image while reading it keeps the memory small and the warp quick.
    step = max(int(ratio / 1.45), 1)
    size = (window.height // step, window.width // step)
    window = Window(window.col_off, window.row_off, size[1] * step, size[0] * step)
    values = _read(source, bands, window, size)

    place = source.window_transform(window) * Affine.scale(step)
    profile = {"driver": "GTiff", "count": 1, "dtype": "float32", "nodata": np.nan, "crs": source.crs}
    if source.crs.is_geographic and (place.c < -180 or place.c + place.a * size[1] > 180):
        profile["crs"] = f"{source.crs.to_proj4()} +lon_wrap={place.c:.0f}"
    # GDAL's defaults approximate the projection to an eighth of a pixel, and guess the kernel's width.
    scale = min(step / ratio, 1.0)
    options = {"resampling": Resampling.cubic, "tolerance": 0.002, "XSCALE": scale, "YSCALE": scale}
    grid = {"crs": crs.to_wkt(), "transform": transform, "height": shape[0], "width": shape[1]}
    with MemoryFile() as memory:
        with memory.open(height=size[0], width=size[1], transform=place, **profile) as piece:
            piece.write(values, 1)
        with memory.open() as piece, WarpedVRT(piece, src_crs=profile["crs"], **grid, **options) as warped:
            return warped.read(1)


def _read(
    source: rasterio.DatasetReader, bands: tuple[int, ...], window: Window, size: tuple[int, int]
) -> np.ndarray:
    """The mean of the bands, NaN where there is no data, whether or not the file declares it."""
    shape = (len(bands), *size)
    read = source.read(bands, window=window, out_shape=shape, resampling=Resampling.average, masked=True)
    empty = (np.ma.getmaskarray(read) | ~(np.abs(read.data) < 1e30)).any(axis=0)
    if source.nodata is None and (fill := np.isin(read.data, FILL_VALUES).all(axis=0)).any():
        # Averaging and lossy compression smear fill into its neighbours; lone zeros are dark pixels.
        empty |= ndimage.maximum_filter(ndimage.minimum_filter(fill, 3), 7) | (fill & (read.data[0] != 0))
    return np.where(empty, np.nan, read.data).mean(axis=0, dtype=np.float32)


def _window(
    source: rasterio.DatasetReader, crs: CRS, transform: Affine, shape: tuple[int, int]
) -> tuple[Window | None, float]:
    """The part of the source under a grid, and how many of its pixels span one of the grid's."""
    columns, rows = np.meshgrid(np.linspace(0, shape[1], 21), np.linspace(0, shape[0], 21))
    to_source = Transformer.from_crs(crs, source.crs, always_xy=True)
    x, y = to_source.transform(*rasterio.transform.xy(transform, rows.ravel(), columns.ravel(), offset="ul"))
    if not (np.isfinite(x) & np.isfinite(y)).all():
        return None, 1.0
    if source.crs.is_geographic:
        middle = (source.bounds.left + source.bounds.right) / 2
        x = (x - middle + 180) % 360 + middle - 180
    column, row = ~source.transform * (x.reshape(rows.shape), y.reshape(rows.shape))
    ratio = min(
        float(np.median(np.hypot(np.diff(column, axis=axis), np.diff(row, axis=axis)))) * 20 / shape[axis]
        for axis in (0, 1)
    )
    margin = 3 * max(ratio, 1)
    left, right = np.clip([column.min() - margin, column.max() + margin], 0, source.width).astype(int)
    top, bottom = np.clip([row.min() - margin, row.max() + margin], 0, source.height).astype(int)
    if min(right - left, bottom - top) < 2 * max(ratio, 1):
        return None, ratio
    return Window(int(left), int(top), int(right - left), int(bottom - top)), ratio
