"""Cubes of single bytes, such as the pixel mask, as PackBits TIFFs.

They shrink 50-fold, so each block is packed as it is computed and the plain cube never reaches the disk.
PackBits packs each row on its own: the pieces of a strip can be joined, however the blocks were cut.
"""

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import dask.array as da
import imagecodecs
import numpy as np
from rasterio.crs import CRS
from rasterio.transform import Affine

from enmap_nb.formats.raster import images
from enmap_nb.model import BANDS_PER_BLOCK

STRIP_ROWS = 256


def pieces(cube: Any, dtype: np.dtype) -> da.Array:
    """Lazy objects (band, block of rows, 1): the packed bytes of those rows, by their strip."""
    if not isinstance(cube, da.Array):
        cube = da.from_array(cube, chunks=(BANDS_PER_BLOCK, -1, -1), name=False)
    cube = cube.rechunk({2: -1})
    chunks = (cube.chunks[0], (1,) * cube.numblocks[1], (1,))
    return cube.map_blocks(_pack, dtype, chunks=chunks, meta=np.empty((0, 0, 0), object))


def _pack(block: np.ndarray, dtype: np.dtype, block_info: Mapping[Any, Any]) -> np.ndarray:
    start, stop = block_info[0]["array-location"][1]
    edges = [start, *range((start // STRIP_ROWS + 1) * STRIP_ROWS, stop, STRIP_ROWS), stop]
    packed = np.empty((len(block), 1, 1), object)
    for band, plane in enumerate(np.ascontiguousarray(block, dtype).view(np.uint8)):
        packed[band, 0, 0] = {
            first // STRIP_ROWS: imagecodecs.packbits_encode(plane[first - start : last - start], axis=-1)
            for first, last in pairwise(edges)
            if first < last
        }
    return packed


def write(
    path: Path,
    packed: np.ndarray,
    shape: tuple[int, int],
    dtype: np.dtype,
    transform: Affine | None,
    crs: CRS | None,
) -> None:
    """Join the computed `pieces` to a band-sequential GeoTIFF."""
    import tifffile

    strips = [
        b"".join(piece.get(strip, b"") for piece in band[:, 0])
        for band in packed
        for strip in range(-(-shape[0] // STRIP_ROWS))
    ]
    tifffile.imwrite(
        path,
        iter(strips),
        shape=(len(packed), *shape) if len(packed) > 1 else shape,
        dtype=dtype,
        byteorder="<",
        bigtiff=sum(map(len, strips)) > 4e9,
        photometric="minisblack",
        planarconfig="separate" if len(packed) > 1 else None,
        compression="packbits",
        rowsperstrip=min(STRIP_ROWS, shape[0]),
        metadata=None,
        software=False,
    )
    if transform is not None:
        with images.open_dataset(path, "r+") as image:
            image.transform = transform
            if crs is not None:
                image.crs = crs
