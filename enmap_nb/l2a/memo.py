"""Remembering the results of slow, pure functions of a tile."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from functools import wraps
from typing import TypeVar

import numpy as np
import xarray as xr

T = TypeVar("T")
OfTile = Callable[[xr.Dataset], T]


def remembered(key: OfTile[Iterable[object]], *, kept: int) -> Callable[[OfTile[T]], OfTile[T]]:
    """As `functools.lru_cache`, by the texts, numbers and arrays that `key` picks from the tile."""

    def decorate(function: OfTile[T]) -> OfTile[T]:
        results: OrderedDict[bytes, T] = OrderedDict()
        lock = threading.RLock()

        @wraps(function)
        def recall(tile: xr.Dataset) -> T:
            digest = _digest(key(tile))
            with lock:
                if digest not in results:
                    results[digest] = function(tile)
                results.move_to_end(digest)
                while len(results) > kept:
                    results.popitem(last=False)
                return results[digest]

        return recall

    return decorate


def _digest(parts: Iterable[object]) -> bytes:
    digest = hashlib.sha256()
    for values in map(np.asarray, parts):
        values = values.astype(str) if values.dtype.kind in "OT" else values
        digest.update(f"{values.dtype}{values.shape}".encode() + values.tobytes())
    return digest.digest()
