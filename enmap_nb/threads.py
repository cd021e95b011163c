"""Threads for work outside dask's graphs, as many as dask is set to use."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import dask
from dask.system import CPU_COUNT

T = TypeVar("T")
R = TypeVar("R")


def count() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def each(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """The function of every item, in their order."""
    with ThreadPoolExecutor(count()) as pool:
        return list(pool.map(function, items))
