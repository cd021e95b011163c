"""Threads for work outside dask's graphs, as many as dask is set to use."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import dask
from dask.system import CPU_COUNT

T = TypeVar("T")
R = TypeVar("R")

_NAME = "enmap-nb"


def count() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def each(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """The function of every item, in their order."""
    # A thread of the pool that waited for the pool could wait for ever.
    alone = count() == 1 or threading.current_thread().name.startswith(_NAME)
    return list(map(function, items) if alone else _pool(count(), os.getpid()).map(function, items))


@cache
def _pool(size: int, _process: int) -> ThreadPoolExecutor:
    """Kept, since PROJ sets itself up anew in each thread. A forked process needs its own."""
    return ThreadPoolExecutor(size, _NAME)
