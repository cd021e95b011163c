"""Threads for work outside dask's graphs, as many as dask is set to use."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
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
    if alone:
        return list(map(function, items))
    futures = [_pool(count(), os.getpid()).submit(function, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:  # After an error the caller clears up, and no thread may still be at work then.
        wait([future for future in futures if not future.cancel()])


def release_memory() -> None:
    """Give freed memory back to the system. glibc keeps a heap for each thread, which grows tile by tile."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@cache
def _pool(size: int, _process: int) -> ThreadPoolExecutor:
    """Kept, since PROJ sets itself up anew in each thread. A forked process needs its own."""
    return ThreadPoolExecutor(size, _NAME)
