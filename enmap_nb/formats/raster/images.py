"""GeoTIFF, JPEG 2000 and ENVI images behind one type, read lazily in blocks of whole bands."""

import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import imagecodecs
import numpy as np
import rasterio
from dask.tokenize import tokenize
from numba import njit
from rasterio.crs import CRS
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.transform import Affine
from rasterio.windows import Window

from enmap_nb.errors import ProductError
from enmap_nb.formats import envi, scratch
from enmap_nb.formats.archives import Member
from enmap_nb.formats.envi import map_info
from enmap_nb.formats.products import PRODUCER
from enmap_nb.formats.raster import band_tags, offsets
from enmap_nb.model import BANDS_PER_BLOCK

GDAL_ENDINGS = (".tif", ".tiff", ".geotiff", ".jp2", ".jpeg2000")
MAX_BANDS = 4096
MAX_PIXELS = 100_000_000
SLAB_BYTES = 32 * 2**20

_opening = threading.Lock()


@dataclass(frozen=True, eq=False)
class Image:
    """What an image file says about itself. `per_band` has those of `wavelength`, `fwhm`, `bbl`, `gain` and
    `offset` that it states; `tags` has its other fields under ENVI's keys."""

    file: Member
    shape: tuple[int, int, int]
    dtype: np.dtype
    interleave: str
    nodata: float | None
    transform: Affine | None
    crs: CRS | None
    per_band: Mapping[str, np.ndarray] = field(repr=False)
    tags: Mapping[str, str] = field(repr=False)
    header_bytes: int | None = None
    """Where the samples of a flat binary file start; None for files that GDAL reads."""
    band_starts: tuple[int, ...] = field(default=(), repr=False)
    """Of a TIFF whose bands each lie in one piece. GDAL would parse all bands' tags for every block."""
    strips: offsets.Strips | None = field(default=None, repr=False)
    """Of a cube of bytes that we packed, for the same reason."""
    gzipped_bytes: int | None = None
    """What a gzipped flat binary file unpacks to."""
    map_doubt: str | None = None
    """What is unclear about the map in an ENVI header."""

    def read(self, bands: Sequence[int], rows: slice = slice(None)) -> np.ndarray:
        """The stored values of some bands, counted from 0."""
        if self.interleave == "bip" and self.shape[0] > BANDS_PER_BLOCK:
            # Any band of such a file costs as much as all of them, so it is transposed once.
            folder = scratch.cached(("by band", self.file.identity, self.shape, self.dtype), self._transpose)
            return envi.map_array(folder / "bands", self.dtype, self.shape, "bsq")[list(bands), rows]
        start, stop, _ = rows.indices(self.shape[1])
        return self.read_rows(start, stop, bands)

    def read_rows(self, start: int, stop: int, bands: Sequence[int] | None = None) -> np.ndarray:
        """The stored values of some rows, in the given bands or all."""
        if self.header_bytes is not None:
            with _readable(self.file):
                path = (
                    envi.gunzipped(self.file, self.gzipped_bytes) if self.gzipped_bytes else self.file.local()
                )
                mapped = envi.map_array(path, self.dtype, self.shape, self.interleave, self.header_bytes)
            rows = mapped[slice(None) if bands is None else list(bands), start:stop]
            return _by_band(rows)
        if self.band_starts:
            return self._read_pieces(start, stop, range(self.shape[0]) if bands is None else bands)
        if self.strips:
            return self._unpack(self.strips, range(self.shape[0]) if bands is None else bands, start, stop)
        indexes = None if bands is None else [int(band) + 1 for band in bands]
        window = Window(0, start, self.shape[2], stop - start)
        with _gdal(self.file) as source:
            if self.interleave == "bsq" or indexes is not None:
                return source.read(indexes, window=window)
            # GDAL is ten times faster when it may keep the order of the file.
            by_pixel = np.empty((stop - start, self.shape[2], self.shape[0]), self.dtype)
            source.read(window=window, out=by_pixel.transpose(2, 0, 1))
        return _by_band(by_pixel.transpose(2, 0, 1))

    def _read_pieces(self, start: int, stop: int, bands: Sequence[int]) -> np.ndarray:
        block = np.empty((len(bands), stop - start, self.shape[2]), self.dtype)
        with _readable(self.file), self.file.local().open("rb") as stream:
            for band, plane in zip(bands, block):
                stream.seek(self.band_starts[band] + start * self.shape[2] * self.dtype.itemsize)
                if stream.readinto(plane.data) != plane.nbytes:
                    raise ProductError(f"{self.file} is cut off. Download or copy it again.")
        return block

    def _unpack(self, strips: offsets.Strips, bands: Sequence[int], start: int, stop: int) -> np.ndarray:
        first = start // strips.rows
        top, bottom = first * strips.rows, min(-(-stop // strips.rows) * strips.rows, self.shape[1])
        block = np.empty((len(bands), bottom - top, self.shape[2]), self.dtype)
        with _readable(self.file), self.file.local().open("rb") as stream:
            for band, plane in zip(bands, block):
                for strip, row in enumerate(range(0, len(plane), strips.rows), first):
                    stream.seek(strips.starts[band, strip])
                    rows = plane[row : row + strips.rows].reshape(-1)
                    code = stream.read(min(strips.sizes[band, strip], 2 * rows.size))
                    if len(imagecodecs.packbits_decode(code, out=rows)) != rows.size:
                        raise RasterioError
        return block[:, start - top : stop - top]

    def _transpose(self, folder: Path) -> None:
        bands, rows, columns = self.shape
        step = max(SLAB_BYTES // (bands * columns * self.dtype.itemsize), 1)
        if self.header_bytes is None:
            with _gdal(self.file) as source:
                block_rows = source.block_shapes[0][0]
            step = max(step // block_rows, 1) * block_rows
        with (folder / "bands").open("wb") as target:
            for start in range(0, rows, step):
                for band, values in enumerate(self.read_rows(start, min(start + step, rows))):
                    target.seek((band * rows + start) * columns * self.dtype.itemsize)
                    target.write(values.data)


def _by_band(rows: np.ndarray) -> np.ndarray:
    """A contiguous copy, made row by row so that a transposition stays in the cache."""
    copy = np.empty(rows.shape, rows.dtype)
    for row in range(rows.shape[1]):
        copy[:, row] = rows[:, row]
    return copy


@dataclass(frozen=True, eq=False)
class Scaling:
    """value = stored × gain + offset for each band of an image, and NaN where `nodata` is stored."""

    gain: np.ndarray
    offset: np.ndarray
    nodata: float | None
    other_nodata: float | None = None
    """What a program that cropped or converted the image declared besides."""


@dataclass(frozen=True, eq=False)
class _BlockReader:
    image: Image
    scaling: Scaling | None

    def __call__(self, bands: Sequence[int]) -> np.ndarray:
        return self.convert(self.image.read(bands), bands)

    def rows(self, bands: Sequence[int], rows: slice) -> np.ndarray:
        return self.convert(self.image.read(bands, rows), bands)

    def convert(self, stored: np.ndarray, bands: Sequence[int]) -> np.ndarray:
        stored = stored.astype(stored.dtype.newbyteorder("="), order="C", copy=False)
        if self.scaling is None:
            return stored
        marks = np.array([self.scaling.nodata, self.scaling.other_nodata], float)  # None becomes NaN
        if np.can_cast(stored.dtype, np.float32):
            with np.errstate(over="ignore"):
                marks = marks.astype(np.float32)
        values = np.empty(stored.shape, np.float32)
        for plane, source, band in zip(values, stored, bands):
            gain, offset = np.float32(self.scaling.gain[band]), np.float32(self.scaling.offset[band])
            _scale(source.ravel(), gain, offset, marks, plane.ravel())
        return values


@njit(cache=True, nogil=True)
def _scale(
    stored: np.ndarray, gain: np.float32, offset: np.float32, marks: np.ndarray, values: np.ndarray
) -> None:
    nodata, other = marks
    for index in range(stored.size):
        value = np.float32(stored[index]) * gain + offset
        empty = (stored[index] == nodata) | (stored[index] == other) | (abs(value) == np.float32(np.inf))
        values[index] = np.float32(np.nan) if empty else value


def lazy(image: Image, scaling: Scaling | None = None, order: Sequence[int] | None = None) -> da.Array:
    """The image as blocks of a few whole bands: float32 values if scaled, else as stored."""
    bands = [int(band) for band in (range(image.shape[0]) if order is None else order)]
    blocks = [bands[start : start + BANDS_PER_BLOCK] for start in range(0, len(bands), BANDS_PER_BLOCK)]
    layout = (image.shape, image.dtype.str, image.interleave, image.header_bytes)
    name = "read-" + tokenize(image.file.identity, layout, bands, scaling and vars(scaling))
    reader = _BlockReader(image, scaling)
    graph = {(name, number, 0, 0): (reader, block) for number, block in enumerate(blocks)}
    dtype = np.dtype(np.float32) if scaling else image.dtype.newbyteorder("=")
    chunks = (tuple(map(len, blocks)), image.shape[1:2], image.shape[2:])
    return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), dtype))


def some_rows(array: da.Array, rows: slice) -> da.Array:
    """`array[:, rows]`. Where the blocks come straight from `lazy`, the other rows are not even read."""
    sliced, graph = array[:, rows], dict(array.dask)
    name, reads = "rows-" + tokenize(array.name, rows), {}
    for number in range(array.numblocks[0]):
        task: Any = array.name, number, 0, 0
        while isinstance(task, tuple) and isinstance(task[0], str):  # a concatenation only renames blocks
            task = graph[task]
        if not (isinstance(task, tuple) and isinstance(task[0], _BlockReader)):
            return sliced
        reads[name, number, 0, 0] = partial(task[0].rows, rows=rows), task[1]
    return da.Array(reads, name, sliced.chunks, meta=sliced)


def sample(image: Image, scaling: Scaling, bands: Sequence[int] | None = None) -> np.ndarray:
    """The values (band, pixel) of up to 16 rows spread over the image, read at once."""
    bands = range(image.shape[0]) if bands is None else bands
    rows = np.unique(((np.arange(16) + 0.5) * image.shape[1] / 16).astype(int))
    stored = np.concatenate([image.read_rows(row, row + 1, bands) for row in rows.tolist()], axis=1)
    return _BlockReader(image, scaling).convert(stored, bands).reshape(len(bands), -1)


def open_image(file: Member, header: Member | None = None, *, spectral: bool = True) -> Image:
    """Read an image's header, and check that the file is whole. ENVI files need their `header`.

    Without `spectral`, lists of another length than the bands are ignored: programs copy them from a cube's
    header to that of its angles.
    """
    try:
        size = file.local().stat().st_size
    except OSError as error:
        raise ProductError(f"{file} cannot be read: {error.strerror}. Check the path.") from error
    if size == 0:
        raise ProductError(f"{file} is empty. Download or copy the product again.")
    if file.name.lower().endswith(GDAL_ENDINGS):
        return _open_gdal(file, size)
    if header is None:
        raise ProductError(f"{file} has no ENVI header beside it. Put its .HDR file in the same folder.")
    return _open_envi(file, envi.read_header(header.local(), str(header)), size, spectral)


def open_cube(file: Member, header: Member | None = None) -> Image:
    """`open_image`, with what a GeoTIFF says in any domain, in its `.aux.xml` or in an ENVI header."""
    image = open_image(file, header)
    if image.header_bytes is not None:
        return image
    with _gdal(file, sidecars=True) as source:
        per_band, tags = band_tags.everywhere(source), band_tags.fields(source)
        nodata = source.nodata
    if header:
        stated = envi.read_header(header.local(), str(header))
        if stated.shape == image.shape:
            per_band, tags = per_band | band_tags.of_header(stated), {**tags, **stated.fields}
    return replace(image, per_band={**per_band, **image.per_band}, tags={**tags, **image.tags}, nodata=nodata)


def _open_envi(file: Member, header: envi.Header, size: int, spectral: bool) -> Image:
    _check_shape(header.name, header.shape)
    expected = header.file_bytes
    with _readable(file):
        if gzipped := envi.is_gzipped(file, header):
            size = envi.gunzipped(file, expected).stat().st_size
    if not expected <= size <= expected + min(expected // 100, envi.PADDING_BYTES):
        raise ProductError(
            f"{file} has {size} bytes, but its header describes {expected}. "
            "Copy the file again, or correct the header's size and data type."
        )
    transform, crs, doubt = map_info.read(header)
    return Image(
        file,
        header.shape,
        header.dtype,
        header.interleave,
        header.number("data ignore value"),
        transform,
        crs,
        per_band=band_tags.of_header(header, strict=spectral),
        tags=header.fields,
        header_bytes=header.offset,
        gzipped_bytes=expected if gzipped else None,
        map_doubt=doubt,
    )


def _open_gdal(file: Member, size: int) -> Image:
    with _gdal(file) as source:
        shape = (source.count, source.height, source.width)
        _check_shape(file, shape)
        if size < (
            offsets.tiff_end(source) if source.driver == "GTiff" else offsets.jp2_end(file.local(), size)
        ):
            raise ProductError(f"{file} is cut off after {size} bytes. Download or copy it again.")
        per_band = band_tags.of_bands(source)
        if set(source.scales) != {1} or any(source.offsets):
            per_band |= {"gain": np.array(source.scales), "offset": np.array(source.offsets)}
        tags = {
            key.lower().replace("_", " "): value for key, value in (source.tags(1) | source.tags()).items()
        }
        if any(source.descriptions):
            tags["band names"] = ", ".join((name or "-").replace(",", " ") for name in source.descriptions)
        if source.units[0]:
            tags["data units"] = source.units[0]
        by_band = source.driver == "GTiff" and source.profile.get("interleave") == "band"
        transform = None if source.transform.is_identity else source.transform
        if source.dtypes[0].startswith("complex"):
            raise ProductError(f"{file} holds complex numbers. Give an image of real ones.")
        dtype = np.dtype(source.dtypes[0])
        return Image(
            file,
            shape,
            dtype,
            "bsq" if by_band else "bip",
            source.nodata,
            transform,
            source.crs,
            per_band,
            tags,
            band_starts=offsets.band_starts(source) if by_band else (),
            strips=offsets.packed_strips(source) if by_band and tags.get("producer") == PRODUCER else None,
        )


def _check_shape(name: object, shape: tuple[int, int, int]) -> None:
    if not (0 < shape[0] <= MAX_BANDS and 0 < shape[1] * shape[2] <= MAX_PIXELS):
        raise ProductError(
            f"{name} claims {shape[0]} bands of {shape[1]} × {shape[2]} pixels; the limit is "
            f"{MAX_BANDS} bands of {MAX_PIXELS // 10**6} million pixels. Check the file, or cut it up."
        )


def open_dataset(path: Path | str, mode: str = "r", **profile: object) -> rasterio.io.DatasetReaderBase:
    """`rasterio.open` without its warning about images in sensor geometry."""
    with _opening, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, **profile)


@contextmanager
def _gdal(file: Member, *, sidecars: bool = False) -> Iterator[rasterio.DatasetReader]:
    path = file.local()
    with _readable(file):
        with path.open("rb") as stream:
            # Naming the driver keeps a disguised VRT from reading other files or the network.
            driver = "GTiff" if stream.read(2) in (b"II", b"MM") else "JP2OpenJPEG"
        settings = rasterio.Env(
            GDAL_DISABLE_READDIR_ON_OPEN="TRUE" if sidecars else "EMPTY_DIR",
            GTIFF_DIRECT_IO="YES",
            GDAL_CACHEMAX=2**26,
        )
        with settings, open_dataset(path, driver=driver) as source:
            yield source


@contextmanager
def _readable(file: Member) -> Iterator[None]:
    try:
        yield
    except (RasterioError, imagecodecs.PackbitsError) as error:
        raise ProductError(
            f"{file} is cut off, damaged or not a GeoTIFF or JPEG 2000 image. Download or copy it again."
        ) from error
    except OSError as error:
        raise ProductError(
            f"{file} cannot be read: {error.strerror}. Check the path and its rights."
        ) from error
