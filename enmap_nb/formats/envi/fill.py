"""Fill that a cube does not declare: pixels with zero, or with one negative value, in every band."""

from functools import partial

import dask.array as da
import numpy as np
from dask.tokenize import tokenize

from enmap_nb.formats.raster.images import Image
from enmap_nb.model import BANDS_PER_BLOCK


def blanked(cube: da.Array, image: Image, nodata: float | None) -> da.Array:
    """The lazy cube of an image, with NaN at such pixels."""
    name = "fill-" + tokenize(image.file.identity, image.shape, image.dtype.str, image.interleave, nodata)
    chunks = ((1,), image.shape[1:2], image.shape[2:])
    graph = {(name, 0, 0, 0): (partial(_find, image, nodata),)}
    mask = da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), bool))
    return da.map_blocks(_blank, cube, mask, chunks=cube.chunks, meta=np.empty((0, 0, 0), np.float32))


def _blank(block: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.where(mask, np.float32(np.nan), block) if mask.any() else block


def _find(image: Image, nodata: float | None) -> np.ndarray:
    """Reads on only while a pixel may still be fill, which in most cubes ends with the first bands.

    Zeros beside the one value do not count against it, since programs zero their bad bands everywhere. The
    largest value of the type is fill too.
    """
    good = np.flatnonzero(image.per_band.get("bbl", np.ones(image.shape[0])) > 0)
    bands = np.roll(good, -(len(good) // 5)).tolist()  # from where the signal is strong
    top = 1e30 if image.dtype.kind == "f" else np.iinfo(image.dtype).max
    possible, mark = np.ones(image.shape[1:], bool), np.zeros(image.shape[1:], image.dtype)
    undeclared = np.zeros(image.shape[1:], bool)
    for start in range(0, len(bands), BANDS_PER_BLOCK):
        for plane in image.read(bands[start : start + BANDS_PER_BLOCK]):
            known = np.isfinite(plane) & (plane != nodata)
            counts = known & (plane != 0)
            np.copyto(mark, plane, where=counts & (mark == 0))
            possible &= ~counts | ((plane == mark) & ((plane < 0) | (plane >= top)))
            undeclared |= known
        # A pixel with nothing but declared fill so far needs no help from here.
        if not (possible & undeclared).any() and undeclared.any():
            break
    return (possible & undeclared)[None]
