"""Where a notebook's blocks are computed: on this machine's threads, or on a dask cluster."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import dask
from dask.system import CPU_COUNT

from enmap_nb.errors import ParameterError

# The command line tells its notebooks through these.
SCHEDULER = "ENMAP_NB_SCHEDULER"
HEADLESS = "ENMAP_NB_HEADLESS"

# Each thread holds a few blocks, and beyond this many the files are the limit.
MOST_THREADS = 8
WORKER_MEMORY = 2 * 2**30


@cache
def start() -> object:
    """Connect to the command line's cluster, or choose the number of threads unless dask's settings do."""
    if address := os.environ.get(SCHEDULER):
        from distributed import Client

        return Client(address)  # the cache keeps it alive
    if dask.config.get("num_workers", None) is None:
        dask.config.set(num_workers=min(CPU_COUNT, MOST_THREADS))
    return None


def progress() -> AbstractContextManager[object]:
    """A progress bar for someone who is watching the notebook."""
    from dask.diagnostics import ProgressBar

    return nullcontext() if os.environ.get(HEADLESS) else ProgressBar(minimum=1.0)


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[int | None]:
    """Make the notebooks run meanwhile use a scheduler, or a local cluster. Yields its number of workers."""
    if workers and scheduler:
        raise ParameterError("--workers starts a cluster and --scheduler uses one. Give only one of them.")
    if not workers and not scheduler:
        yield None
        return
    with _client(workers, scheduler) as client:
        os.environ[SCHEDULER] = client.scheduler.address
        try:
            yield len(client.nthreads())
        finally:
            del os.environ[SCHEDULER]


def _client(workers: int | None, scheduler: str | None) -> "dask.distributed.Client":
    from distributed import Client
    from distributed.system import MEMORY_LIMIT

    if workers:
        # The notebook's own process needs a share too.
        fitting = max(1, min(workers, MEMORY_LIMIT // WORKER_MEMORY - 1))
        return Client(
            n_workers=fitting,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
    try:
        return Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise ParameterError(
            f"--scheduler {scheduler}: no dask scheduler answers ({error}). Check the address."
        ) from None
