"""Lazy images computed once, in any order, into flat files that are then read plane by plane."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np


@dataclass(frozen=True)
class Spool:
    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __setitem__(self, window: tuple[slice, ...], block: np.ndarray) -> None:
        """Blocks span whole rows. Unlike a memory map, this keeps memory flat and raises on a full disk."""
        starts = np.array([part.start or 0 for part in window])
        with self.path.open("r+b") as file:
            for plane in np.ndindex(block.shape[:-2]):
                file.seek(
                    int(np.ravel_multi_index(tuple(np.add(starts, (*plane, 0, 0))), self.shape))
                    * self.dtype.itemsize
                )
                file.write(np.ascontiguousarray(block[plane], self.dtype).data)

    def planes(self) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        with self.path.open("rb") as file:
            for plane in np.ndindex(self.shape[:-2]):
                yield (
                    plane,
                    np.fromfile(file, self.dtype, self.shape[-2] * self.shape[-1]).reshape(self.shape[-2:]),
                )


def spooled(arrays: Sequence[Any], folder: Path) -> list[Spool]:
    lazy = [
        array if isinstance(array, da.Array) else da.from_array(array, -1, name=False) for array in arrays
    ]
    lazy = [array.rechunk({array.ndim - 1: -1}) for array in lazy]
    spools = [
        Spool(folder / f".spool{at}", array.shape, array.dtype.newbyteorder("<"))
        for at, array in enumerate(lazy)
    ]
    for spool in spools:
        spool.path.write_bytes(b"")
    da.store(lazy, spools, lock=False)
    return spools
