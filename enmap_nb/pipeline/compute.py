"""Where a notebook's blocks are computed: on this machine's threads, or on a dask cluster."""

import os
import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

import dask
from dask.system import CPU_COUNT

from enmap_nb.errors import ParameterError
from enmap_nb.pipeline import HEADLESS, SCHEDULER, TERMINAL

# Each thread holds a few blocks, and beyond this many the files are the limit.
MOST_THREADS = 8
WORKER_MEMORY = 2 * 2**30

T = TypeVar("T")


@cache
def start() -> object:
    """Connect to the command line's cluster, or choose the number of threads unless dask's settings do."""
    if address := os.environ.get(SCHEDULER):
        from distributed import Client

        return Client(address)  # the cache keeps it alive
    if dask.config.get("num_workers", None) is None:
        dask.config.set(num_workers=min(CPU_COUNT, MOST_THREADS))
    return None


def on_cluster() -> bool:
    return dask.config.get("scheduler", None) == "dask.distributed"


@contextmanager
def progress(tiles: Iterable[T], total: int | None = None) -> Iterator[Iterable[T]]:
    """The tiles, with a progress bar for someone who is watching the notebook or the terminal."""
    from dask.diagnostics import ProgressBar
    from tqdm import tqdm

    bar = partial(tqdm, tiles, "Writing", total, unit="tile", leave=False)
    with ExitStack() as stack:
        if terminal := os.environ.get(TERMINAL):
            with suppress(OSError):
                stream = stack.enter_context(Path(terminal).open("w", encoding="utf-8"))
                tiles = stack.enter_context(bar(file=stream, position=1, ncols=70))  # below the cells' bar
        elif os.environ.get(HEADLESS):
            pass
        elif on_cluster():  # which tells nothing of single blocks
            tiles = stack.enter_context(bar(file=sys.stdout))
        else:
            stack.enter_context(ProgressBar(minimum=1.0))
        yield tiles


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """Make the notebooks run meanwhile use a scheduler, or a local cluster."""
    if workers and scheduler:
        raise ParameterError("--workers starts a cluster and --scheduler uses one. Give only one of them.")
    if not workers and not scheduler:
        yield
        return
    with _client(workers, scheduler) as client:
        os.environ[SCHEDULER] = client.scheduler.address
        try:
            yield
        finally:
            del os.environ[SCHEDULER]


def _client(workers: int | None, scheduler: str | None) -> "dask.distributed.Client":
    from distributed import Client
    from distributed.system import MEMORY_LIMIT

    if workers:
        # The notebook's own process needs a share too.
        fitting = max(1, min(workers, MEMORY_LIMIT // WORKER_MEMORY - 1))
        if fitting < workers:
            print(f"The memory holds {fitting} of the {workers} workers.")
        with _interrupts_ignored():
            return Client(
                n_workers=fitting,
                threads_per_worker=1,
                memory_limit=MEMORY_LIMIT // (fitting + 1),
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            )
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise ParameterError(
            f"--scheduler {scheduler}: no dask scheduler answers ({error}). Check the address."
        ) from None
    if not client.nthreads():
        print(f"{scheduler} has no workers yet. The work waits for the first.", flush=True)
    return client


@contextmanager
def _interrupts_ignored() -> Iterator[None]:
    """Processes that start meanwhile leave Ctrl-C to this one, which ends them in order."""
    with ExitStack() as stack:
        with suppress(ValueError):  # only the main thread has signals
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN))
        yield
