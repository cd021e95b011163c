"""Where the samples lie in TIFF and JPEG 2000 files."""

import struct
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio

_MOST_STRIPS = 20_000  # looking up more takes longer than it saves


def tiff_end(source: rasterio.DatasetReader) -> int:
    """Where the last block of the last band ends."""
    rows, columns = source.block_shapes[0]
    block = f"{(source.width - 1) // columns}_{(source.height - 1) // rows}"
    items = (source.get_tag_item(f"BLOCK_{key}_{block}", "TIFF", source.count) for key in ("OFFSET", "SIZE"))
    return sum(int(item or 0) for item in items)


def jp2_end(path: Path, size: int) -> int:
    """Where the last box ends by its own account (ISO/IEC 15444-1, annex I)."""
    position = 0
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            length, _, long_length = struct.unpack(">I4sQ", file.read(16).ljust(16, b"\0"))
            length = long_length if length == 1 else length
            if length < 8 or (position == 0 and length != 12):  # Open-ended, or a bare code stream.
                return size
            position += length
    return position


def band_starts(source: rasterio.DatasetReader) -> tuple[int, ...]:
    """Where each band of a TIFF starts, if all are plain arrays of this machine's numbers."""
    rows, columns = source.block_shapes[0]
    with Path(source.name).open("rb") as file:
        native = file.read(2) == {"little": b"II", "big": b"MM"}[sys.byteorder]
    if not native or _structure(source) or (offsets := _of_strips(source, "OFFSET")) is None:
        return ()
    in_a_row = (
        offsets[:, :1] + np.arange(offsets.shape[1]) * rows * columns * np.dtype(source.dtypes[0]).itemsize
    )
    return tuple(offsets[:, 0].tolist()) if (offsets == in_a_row).all() else ()


class Strips(NamedTuple):
    """Rows in each strip, and where the strips (band, strip) lie."""

    rows: int
    starts: np.ndarray
    sizes: np.ndarray


def packed_strips(source: rasterio.DatasetReader) -> Strips | None:
    """The strips of a TIFF of bytes, if they are packed by PackBits and nothing else."""
    if source.dtypes[0] != "uint8" or _structure(source) != {"COMPRESSION": "PACKBITS"}:
        return None
    starts, sizes = _of_strips(source, "OFFSET"), _of_strips(source, "SIZE")
    return None if starts is None or sizes is None else Strips(source.block_shapes[0][0], starts, sizes)


def _structure(source: rasterio.DatasetReader) -> dict[str, str]:
    tags = source.tags(ns="IMAGE_STRUCTURE") | source.tags(1, ns="IMAGE_STRUCTURE")
    return {key: value for key, value in tags.items() if key != "INTERLEAVE"}


def _of_strips(source: rasterio.DatasetReader, key: str) -> np.ndarray | None:
    """None for tiles, for very many strips, and if some are left out."""
    rows, columns = source.block_shapes[0]
    strips = range(-(-source.height // rows))
    if columns != source.width or len(strips) * source.count > _MOST_STRIPS:
        return None
    values = np.array(
        [
            [int(source.get_tag_item(f"BLOCK_{key}_0_{strip}", "TIFF", band) or 0) for strip in strips]
            for band in source.indexes
        ]
    )
    return values if values.all() else None
