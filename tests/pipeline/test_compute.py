"""Local clusters and progress bars."""

import os
import time

import dask
import psutil
import pytest
from distributed import LocalCluster, get_client

from enmap_nb.pipeline import compute


def test_a_local_cluster_listens_on_loopback_and_fits_the_memory(monkeypatch, capsys):
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2 * compute.WORKER_MEMORY)
    with compute.cluster(8, None):
        assert compute.on_cluster() and len(get_client().nthreads()) == 1
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [s for one in family if one.status() != "zombie" for s in one.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        with compute.progress("abc") as tiles:
            assert list(tiles) == list("abc")
    printed = capsys.readouterr().out
    assert "1 of the 8 workers" in printed and "0/3" in printed
    assert not compute.on_cluster()


def test_a_scheduler_without_workers_is_announced(capsys):
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as empty, compute.cluster(None, empty.scheduler_address):
        assert "no workers yet" in capsys.readouterr().out


@pytest.mark.parametrize("headless", ["", "1"])
def test_only_a_watched_notebook_shows_a_bar(headless, monkeypatch, capsys):
    monkeypatch.setenv(compute.HEADLESS, headless)
    with compute.progress([]):
        dask.delayed(time.sleep)(1.2).compute()
    assert ("100% Completed" in capsys.readouterr().out) != bool(headless)


def test_a_headless_notebook_counts_tiles_on_the_terminal(monkeypatch):
    screen, terminal = os.openpty()
    monkeypatch.setenv(compute.TERMINAL, os.ttyname(terminal))
    with compute.progress(iter("ab"), total=2) as tiles:
        for _ in tiles:
            time.sleep(0.15)
    shown = b""
    os.write(terminal, b"end")
    while not shown.endswith(b"end"):
        shown += os.read(screen, 4096)
    assert b"1/2" in shown
