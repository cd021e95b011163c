"""The Jupyter kernel that runs notebooks headless. A datatake's levels share one, and so its imports."""

import os
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from queue import Empty
from typing import IO, Any

from jupyter_client import AsyncKernelClient, AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from jupyter_core.utils import run_sync

from enmap_nb.errors import ProcessingError
from enmap_nb.pipeline import HEADLESS

START_SECONDS = 600
MOST_COMPLAINTS = 20_000  # bytes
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
    _stderr: IO[bytes] | None = None
    _read_up_to = 0
    _dismissed = False

    @property
    def kernel_spec(self) -> KernelSpec:
        python = [sys.executable, "-P", "-Xfrozen_modules=off", "-Xfaulthandler", "-c", LAUNCHER]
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
            self._stderr = tempfile.TemporaryFile("a+b")  # noqa: SIM115
            run_sync(self.start_kernel)(stderr=self._stderr)

    def complaints(self) -> str:
        """What the process has written to its standard error since the last call."""
        text = self._unread()
        self._read_up_to += len(text)
        return text[-MOST_COMPLAINTS:].decode(errors="replace").strip()

    def cause_of_death(self) -> str:
        """How the process ended and its last words, to follow "it died"."""
        status = self.provisioner.process.poll() if self.provisioner and self.provisioner.process else None
        how = f"by {signal.Signals(-status).name}" if status and status < 0 else f"with status {status}"
        lines = [line for line in self._unread().decode(errors="replace").splitlines() if line[:1].strip()]
        # A crash is followed by the stacks of all threads.
        crash = next((at for at, line in enumerate(lines) if line.startswith("Fatal Python error")), None)
        last = lines[-1:] if crash is None else lines[max(crash - 1, 0) : crash + 1]
        if last and how != "by SIGKILL":
            return f"{how}. It said: {' '.join(last)[:400].rstrip('.')}."
        return f"{how}, most often for lack of memory."

    def _unread(self) -> bytes:
        if self._stderr is None:
            return b""
        self._stderr.seek(self._read_up_to)
        return self._stderr.read()

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let Ctrl-C end the kernel, and arrive after the block. It would tear up asyncio's tasks."""
        interrupts = []

        def interrupt(number: int, _frame: object) -> None:
            interrupts.append(number)
            if self.provisioner and self.provisioner.process:
                self.provisioner.process.kill()

        with ExitStack() as stack:
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                with suppress(ValueError):  # only the main thread has signals
                    stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
            try:
                yield
            finally:
                if interrupts:
                    raise KeyboardInterrupt from None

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
                    self.complaints()  # Those of a start that has succeeded would mislead.
                    return
        raise ProcessingError(
            f"The notebook's kernel did not start: it ended {self.cause_of_death()} Check that "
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
        if self._stderr:
            self._stderr.close()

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
