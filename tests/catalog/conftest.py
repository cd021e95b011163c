from threading import Thread
from types import SimpleNamespace

import pytest

from enmap_nb.catalog import web
from tests.catalog.server import Server


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The client's pauses are noted in `pauses`, and not taken."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("ENMAP_NB_CACHE", str(tmp_path / "cache"))
    with Server() as http:
        http.pauses = []
        monkeypatch.setattr(web, "time", SimpleNamespace(sleep=http.pauses.append))
        Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield http
        http.shutdown()
