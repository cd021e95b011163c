"""The Jupyter kernel that runs notebooks headless. A datatake's levels share one, and so its imports."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from queue import Empty
from typing import Any

from jupyter_client import AsyncKernelClient, AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from jupyter_core.utils import run_sync

from enmap_nb.errors import ProcessingError
from enmap_nb.pipeline import HEADLESS

START_SECONDS = 600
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
# Imports make no garbage, and what they make need never be searched for any.
LAUNCHER = """
import gc
gc.disable()
import enmap_nb.pipeline.job, holoviews.plotting.bokeh, ipykernel.kernelapp
gc.freeze()
gc.enable()
ipykernel.kernelapp.launch_new_instance()
gc.freeze()
"""
LATE_IMPORTS = {"l2a": ("sasktran2",)}


class Kernel(AsyncKernelManager):
    """This interpreter, whatever kernel the user has registered as `python3`."""

    _client: AsyncKernelClient | None = None
    _dismissed = False

    @property
    def kernel_spec(self) -> KernelSpec:
        python = [sys.executable, "-P", "-Xfrozen_modules=off", "-c", LAUNCHER]
        options = ["-f", "{connection_file}", "--HistoryManager.enabled=False"]
        return KernelSpec(argv=[*python, *options], language="python", env=ENVIRONMENT)

    def client(self, **options: Any) -> AsyncKernelClient:
        """papermill asks for one for each notebook, and leaves it open."""
        if self._client:
            self._client.stop_channels()
        self._client = super().client(**options)
        return self._client

    def launch(self) -> None:
        """Start the process without waiting for it."""
        if not self.has_kernel:
            run_sync(self.start_kernel)(stderr=subprocess.DEVNULL)

    def prepare(self) -> None:
        """Wait until the kernel is idle, and pass on what this process has set since the launch."""
        self.launch()
        client = self.client()
        client.start_channels()
        ours = {name: value for name, value in os.environ.items() if name.startswith("ENMAP_NB_")}
        request = self._send(f"import os; os.environ.update({ours!r})")
        deadline = time.monotonic() + START_SECONDS
        while run_sync(self.is_alive)() and time.monotonic() < deadline:
            with suppress(Empty):
                if run_sync(client.get_shell_msg)(timeout=1)["parent_header"]["msg_id"] == request:
                    return
        raise ProcessingError(
            "The notebook's kernel did not start. Check the free memory, and that "
            f"\"{sys.executable} -c 'import enmap_nb.pipeline.job, ipykernel'\" works."
        )

    def turn_to(self, level: str | None) -> None:
        """Drop a notebook's variables and load the next level's libraries, or end if none follows.

        This does not wait, so the notebook's report is written meanwhile.
        """
        if level is None:
            run_sync(self.request_shutdown)()
            self._dismissed = True
        else:
            imports = ", ".join(["gc", *LATE_IMPORTS.get(level, ())])
            self._send(f"get_ipython().reset(False); import {imports}; gc.collect()")

    def close(self) -> None:
        if self._client:
            self._client.stop_channels()
        if self._dismissed:
            run_sync(self.finish_shutdown)()
            run_sync(self.cleanup_resources)()
        elif self.has_kernel:
            run_sync(self.shutdown_kernel)(now=self._client is None)

    def _send(self, code: str) -> str:
        assert self._client is not None
        return self._client.execute(f"exec({code!r}, {{}})", silent=True, stop_on_error=False)


_waiting: list[Kernel] = []


@contextmanager
def head_start() -> Iterator[None]:
    """Let the first kernel load its libraries while this process loads its own and reads the inputs."""
    _waiting.append(Kernel())
    with suppress(OSError):  # it is tried again, and reported, when the kernel is needed
        _waiting[0].launch()
    try:
        yield
    finally:
        while _waiting:
            _waiting.pop().close()


@contextmanager
def kernel() -> Iterator[Kernel]:
    """A kernel that ends with the block."""
    manager = _waiting.pop() if _waiting else Kernel()
    try:
        yield manager
    finally:
        manager.close()
