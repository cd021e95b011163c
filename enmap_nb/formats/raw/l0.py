"""Our L0 product: counts in an ENVI BSQ file, all else in netCDF, and two quicklooks."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize
from PIL import Image

from enmap_nb import records
from enmap_nb.errors import ProductError
from enmap_nb.formats import envi, products
from enmap_nb.formats.archives import Member
from enmap_nb.formats.enmap import extras
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.products import ProductRef
from enmap_nb.formats.publish import staged_folder
from enmap_nb.formats.raster import streaming
from enmap_nb.formats.raw.extent import DIMS, RECORDED_SHAPE
from enmap_nb.formats.raw.netcdf import open_lazily
from enmap_nb.instrument.facts import LOST, SENSOR

VERSION = 1
ANNOTATIONS, COUNTS, HEADER = "-ANNOTATIONS.NC", "-COUNTS.BSQ", "-COUNTS.HDR"
LINES_PER_BLOCK = 16
_SAMPLE = np.dtype("<u2")
_NAME = re.compile(r"(ENMAP01-_+L0-(DT\d{10})_\d{8}T\d{6}Z_(\d{3,4})_V(\d\d)(\d\d)(\d\d)_\d{8}T\d{6}Z)-")
_REMEDY = "Copy the product again, or make it again from the raw datatake."
# Larger variables stay on disk until they are used, so that memory does not grow with the tiles.
_EAGER_BYTES = 2**17


def find(files: Sequence[Member]) -> Iterator[ProductRef]:
    """The L0 products among the files of one folder."""
    names = {file: found for file in files if (found := _NAME.match(file.name))}
    for stem, datatake, tile, *version in dict.fromkeys(found.groups() for found in names.values()):
        own = [file for file, found in names.items() if found[1] == stem]
        own.sort(key=lambda file: not file.name.endswith(ANNOTATIONS))
        yield ProductRef("l0", datatake, int(tile), ".".join(version), tuple(own), partial(_open, own))


def write(tile: xr.Dataset, folder: Path, *, replace: bool) -> Path:
    """Write a tile, or a dark product, in one pass over its packets."""
    counts = da.asarray(tile["counts"].data)
    bands, lines, columns = counts.shape
    annotations = tile.drop_vars("counts").drop_encoding()
    lazy = {name: variable for name, variable in annotations.variables.items() if variable.chunks is not None}
    with staged_folder(folder, replace=replace, needs_bytes=tile.nbytes) as stage:
        stem = stage / products.product_name(tile.attrs)
        path = Path(f"{stem}{COUNTS}")
        with path.open("wb") as stream:
            stream.truncate(counts.nbytes)
        places = [(path, band * lines * columns * _SAMPLE.itemsize) for band in range(bands)]
        target = streaming.Target(places, (lines, columns), _SAMPLE)
        _, computed = streaming.store([(counts, target)], [v.data for v in lazy.values()], stage)
        annotations = annotations.assign(
            {n: v.copy(data=values) for (n, v), values in zip(lazy.items(), computed)}
        )
        _write_header(Path(f"{stem}{HEADER}"), tile)
        for name in ("vnir", "swir"):
            if f"quicklook_{name}" in annotations:
                picture = Image.fromarray(annotations[f"quicklook_{name}"].values)
                picture.save(f"{stem}-QL_{name.upper()}.PNG", compress_level=1)
        annotations.attrs = {"format_version": VERSION, "attributes": extras.to_json(tile.attrs)}
        try:
            annotations.to_netcdf(f"{stem}{ANNOTATIONS}", engine="netcdf4")
        except RuntimeError as error:  # how netCDF reports a full disk
            raise OSError(0, str(error)) from error
    return folder


def _write_header(path: Path, tile: xr.Dataset) -> None:
    layout = {"samples": tile.sizes["column"], "lines": tile.sizes["line"], "bands": tile.sizes["band"]}
    envi.write_header(
        path,
        {
            "description": ["EnMAP L0 of enmap-nb. Bits 0 to 13 are the count and bit 14 marks low gain."],
            **layout,
            "header offset": 0,
            "file type": "ENVI Standard",
            "data type": 12,
            "interleave": "bsq",
            "byte order": 0,
            "data ignore value": LOST,
            "wavelength units": "Nanometers",
            "wavelength": tile["wavelength"].values,
            "fwhm": tile["fwhm"].values,
        },
    )


def _open(files: Sequence[Member], _: EnviParameters) -> xr.Dataset:
    def member(ending: str) -> Member:
        for file in files:
            if file.name.endswith(ending):
                return file
        raise ProductError(f"The L0 product in {files[0].folder} lacks its file *{ending}. {_REMEDY}")

    tile = _read_annotations(member(ANNOTATIONS))
    path = member(COUNTS).local()
    shape = tuple(tile.sizes[dim] for dim in DIMS)
    expected, status = int(np.prod(shape)) * _SAMPLE.itemsize, path.stat()
    if status.st_size != expected:
        raise ProductError(f"{member(COUNTS)} has {status.st_size} bytes instead of {expected}. {_REMEDY}")
    edges = [*range(0, shape[1], LINES_PER_BLOCK), shape[1]]
    name = f"counts-{tokenize(str(path), status.st_mtime_ns, status.st_ino)}"
    graph = {(name, 0, i, 0): (_read_lines, path, shape, *span) for i, span in enumerate(pairwise(edges))}
    counts = da.Array(graph, name, ((shape[0],), tuple(np.diff(edges).tolist()), (shape[2],)), _SAMPLE)
    # Release 0.1.0 stored neither the sensor nor the shape.
    defaults = {"sensor": SENSOR, RECORDED_SHAPE: list(shape)}
    return records.tidy(tile.assign(counts=(DIMS, counts)).assign_attrs(defaults | tile.attrs))


def _read_annotations(file: Member) -> xr.Dataset:
    try:
        tile = open_lazily(file.local(), _EAGER_BYTES, decode_times=False, decode_timedelta=False)
        if tile.attrs["format_version"] > VERSION:
            raise ProductError(f"{file} was written by a newer enmap-nb. Upgrade enmap-nb.")
        tile.attrs = extras.from_json(tile.attrs["attributes"])
        return tile
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise ProductError(f"{file} is cut off or damaged. {_REMEDY}") from error


def _read_lines(path: Path, shape: tuple[int, int, int], first: int, stop: int) -> np.ndarray:
    bands, lines, columns = shape
    block = np.empty((bands, stop - first, columns), _SAMPLE)
    with path.open("rb", buffering=0) as stream:
        for band, rows in enumerate(block):
            stream.seek((band * lines + first) * columns * _SAMPLE.itemsize)
            if stream.readinto(rows.data) != rows.nbytes:
                raise ProductError(f"{path} was cut off while it was read. {_REMEDY}")
    return block
