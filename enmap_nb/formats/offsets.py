"""Where the samples lie in TIFF and JPEG 2000 files."""

import struct
import sys
from pathlib import Path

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
    strips = np.arange(-(-source.height // rows))
    structure = source.tags(ns="IMAGE_STRUCTURE") | source.tags(1, ns="IMAGE_STRUCTURE")
    with Path(source.name).open("rb") as file:
        native = file.read(2) == {"little": b"II", "big": b"MM"}[sys.byteorder]
    plain = native and structure.keys() == {"INTERLEAVE"} and columns == source.width
    if not plain or len(strips) * source.count > _MOST_STRIPS:
        return ()
    offsets = np.array(
        [
            [int(source.get_tag_item(f"BLOCK_OFFSET_0_{strip}", "TIFF", band) or 0) for strip in strips]
            for band in source.indexes
        ]
    )
    in_a_row = offsets[:, :1] + strips * rows * columns * np.dtype(source.dtypes[0]).itemsize
    return tuple(offsets[:, 0].tolist()) if offsets.all() and (offsets == in_a_row).all() else ()
