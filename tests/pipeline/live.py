"""A kernel as JupyterLab starts it, in which a test runs cells one by one."""

import sys
from contextlib import contextmanager

import nbformat
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpec


class _ThisPython(KernelManager):
    @property
    def kernel_spec(self):
        command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        return KernelSpec(argv=[*command, "--HistoryManager.enabled=False"], language="python")


class Live:
    def __init__(self, client):
        self._client = client

    def outputs(self, code):
        """The messages that a cell shows, by their kind."""
        messages = []
        self._client.execute_interactive(code, output_hook=messages.append, timeout=900, stop_on_error=False)
        return [(message["msg_type"], message["content"]) for message in messages]

    def run(self, *cells, draw=True):
        """Run cells, which must succeed. Returns what they print."""
        printed = ""
        for cell in cells:
            # A closing semicolon keeps a picture from being drawn, which takes most of the time.
            for kind, content in self.outputs(cell if draw else f"{cell};"):
                assert kind != "error", "\n".join([cell, *content["traceback"]])
                printed += content["text"] if kind == "stream" else ""
        return printed

    def open(self, notebook, **parameters):
        """Forget all variables, and return a notebook's code with these parameters."""
        self.run("%reset -f")
        given = "".join(f"\n{name} = {value!r}" for name, value in parameters.items())
        return [
            cell.source + given * ("parameters" in cell.metadata.get("tags", []))
            for cell in nbformat.read(notebook, 4).cells
            if cell.cell_type == "code"
        ]


@contextmanager
def live_kernel(folder):
    manager = _ThisPython()
    manager.start_kernel(cwd=str(folder))
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(600)
        yield Live(client)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
