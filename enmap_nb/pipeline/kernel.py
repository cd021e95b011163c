"""The Jupyter kernel that runs notebooks headless. A datatake's levels share one, and so its imports."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jupyter_client import AsyncKernelClient, AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from jupyter_core.utils import run_sync

from enmap_nb.pipeline.compute import HEADLESS

ENVIRONMENT = {
    HEADLESS: "1",
    # dask gives the threads; one BLAS thread also makes sums the same on every machine size.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # glibc then reuses the memory of finished blocks, instead of asking the system for new pages.
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
}


class Kernel(AsyncKernelManager):
    """This interpreter, whatever kernel the user has registered as `python3`."""

    _client: AsyncKernelClient | None = None

    @property
    def kernel_spec(self) -> KernelSpec:
        start = ["-m", "ipykernel_launcher", "-f", "{connection_file}", "--log-level=CRITICAL"]
        return KernelSpec(
            argv=[sys.executable, "-Xfrozen_modules=off", *start, "--HistoryManager.enabled=False"],
            language="python",
            env=ENVIRONMENT,
        )

    def client(self, **options: Any) -> AsyncKernelClient:
        """papermill asks for one for each notebook, and leaves it open."""
        self._client = super().client(**options)
        return self._client

    def forget(self) -> None:
        """Drop the last notebook's variables."""
        if self._client:
            code = "get_ipython().reset(new_session=False); __import__('gc').collect()"
            run_sync(self._client.execute_interactive)(code, silent=True)
            self._client.stop_channels()

    def close(self) -> None:
        if self._client:
            self._client.stop_channels()
        if self.has_kernel:
            run_sync(self.shutdown_kernel)()


@contextmanager
def kernel() -> Iterator[Kernel]:
    """A kernel that starts with its first notebook, and ends with the block."""
    manager = Kernel()
    try:
        yield manager
    finally:
        manager.close()
