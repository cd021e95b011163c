"""Reference orthoimages: any rasters that GDAL reads, and Sentinel-2 and Landsat products as delivered."""

import re
import tarfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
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
from enmap_nb.formats.auxiliary import reference_names as names
from enmap_nb.formats.raster import map_crs
from enmap_nb.formats.raster.images import open_dataset

# Red shows fields, roads and rock through little haze, and changes less with the season than near infrared.
PREFERRED_NM = 665.0
RASTER_SUFFIXES = {".tif", ".tiff", ".jp2"}
METADATA = re.compile(r"MTL\.(TXT|XML|JSON)$|^MTD_\w+\.XML$|^MANIFEST\.SAFE$")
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
    """The best band of each scene among files, product folders and archives. Reads no pixels."""
    scenes: dict[str, list[PurePosixPath]] = {}
    for path in map(Path, paths):
        for raster in _rasters(path):
            if not names.is_side_layer(raster):
                scenes.setdefault(names.scene_of(raster), []).append(raster)
    if paths and not scenes:
        raise ProductError(
            f"{paths[0]} holds no image of the ground to match with. "
            "Give a georeferenced image, such as the red band of a Sentinel-2 or Landsat product."
        )
    return [_describe(str(min(rasters, key=_rank))) for rasters in scenes.values()]


def _rasters(path: Path) -> list[PurePosixPath]:
    """The names by which GDAL opens the rasters in a file, a folder or an archive."""
    if not path.exists():
        raise ProductError(f"{path} does not exist. Check the path of the reference image.")
    path = path.absolute()
    if METADATA.search(path.name.upper()):
        prefix = path.name[: -len("MTL" + path.suffix)] if "MTL." in path.name.upper() else ""
        return [raster for raster in _rasters(path.parent) if raster.name.startswith(prefix)]
    try:
        if path.is_dir():
            members = [member.as_posix() for member in path.rglob("*")]
        elif path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                members = [f"/vsizip/{{{path.as_posix()}}}/{name}" for name in archive.namelist()]
        elif path.name.lower().endswith((".tar", ".tar.gz", ".tgz")):
            with tarfile.open(path) as bundle:
                members = [f"/vsitar/{{{path.as_posix()}}}/{name}" for name in bundle.getnames()]
        else:
            return [PurePosixPath(path.as_posix())]
    except (zipfile.BadZipFile, tarfile.TarError, EOFError) as error:
        raise ProductError(f"{path} is a damaged archive. Download it again.") from error
    rasters = map(PurePosixPath, sorted(members))
    return [r for r in rasters if r.suffix.lower() in RASTER_SUFFIXES and not r.name.startswith(".")]


def _rank(raster: PurePosixPath) -> tuple[float, str]:
    """Lower is better. Of one band at several resolutions, the finest has the first name."""
    if band := names.passband(raster):
        # Sentinel-2's narrow bands of the red edge are near to red, but coarse and unlike it.
        return abs(band[0] - PREFERRED_NM) + (150 if band[1] <= 20 else 0), raster.name
    number = names.band_number(raster)
    if number is None:
        return (100 if names.is_true_colour(raster) else 0), raster.name
    return 10 * abs(int(number.rstrip("A")) - 3.9), raster.name  # red is band 4 of most missions, else 3


@contextmanager
def _opened(path: str) -> Iterator[rasterio.DatasetReader]:
    try:
        # Overviews of JPEG 2000 files are displaced by up to half of their pixel.
        with open_dataset(path, OVERVIEW_LEVEL="NONE") as source:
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
        # Colour images and multispectral stacks begin with the visible; red lies a fifth into a spectrum.
        first = 1 if source.count < 20 else source.count // 5
        count = 1 if source.count == 2 else min(source.count, 3)
        return Reference(path, tuple(range(first, first + count)), None, None, pixel_size)


def _wavelengths(source: rasterio.DatasetReader) -> dict[int, float]:
    """Band centres [nm] from the metadata that GDAL and ENVI write, in nm or µm."""
    found = {}
    for index in source.indexes:
        tags = {
            key.lower(): value for key, value in (source.tags(index) | source.tags(index, "IMAGERY")).items()
        }
        text = tags.get("wavelength") or tags.get("central_wavelength_um") or ""
        if number := re.match(r"\s*\d+(\.\d+)?", text):
            found[index] = float(number[0]) * (1000 if float(number[0]) < 20 else 1)
    return {index: wavelength for index, wavelength in found.items() if 400 <= wavelength <= 2500}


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
