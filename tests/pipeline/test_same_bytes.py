"""The notebooks give the same bytes on one thread, on several, and on a cluster that loses a worker."""

import subprocess
import time

import pytest
from distributed import Client

from enmap_nb.formats import write_product
from enmap_nb.simulate.tiles import simulate_l1b
from tests.pipeline.helpers import ENVIRONMENT, cli, contents

PROCESS = ["process", "l1b", "--dem", "dem.tif", "--out"]


@pytest.fixture(scope="module")
def order(tmp_path_factory):
    folder = tmp_path_factory.mktemp("order")
    simulated = simulate_l1b(lines=64, columns=64)
    write_product(simulated.tiles[0], folder / "l1b")
    simulated.write_dem(folder / "dem.tif")
    return folder


def products(folder):
    return {name: stored for name, stored in contents(folder).items() if name.split("/")[1] in ("l1c", "l2a")}


@pytest.fixture(scope="module")
def expected(order, tmp_path_factory):
    folder = tmp_path_factory.mktemp("one_thread")
    cli(*PROCESS, folder, cwd=order, env={"DASK_NUM_WORKERS": "1"})
    assert len(products(folder)) > 20
    return products(folder)


def differences(found, expected):
    return sorted(name for name in found.keys() | expected.keys() if found.get(name) != expected.get(name))


def test_many_threads(order, expected, tmp_path):
    cli(*PROCESS, tmp_path, cwd=order, env={"DASK_NUM_WORKERS": "4"})
    assert not differences(products(tmp_path), expected)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(order, expected):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(**options) as client:
        victim = client.cluster.workers[0].process.process

        def is_writing():
            return len(client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))) > 150

        # The paths are relative, and the workers stand in another folder.
        command = ["enmap-nb", *PROCESS, "out", "--scheduler", client.scheduler.address]
        with subprocess.Popen(command, cwd=order, env=ENVIRONMENT) as run:
            while not is_writing():
                assert run.poll() is None, "the cluster was given no work"
                time.sleep(0.02)
            victim.kill()
        assert run.returncode == 0
    assert not differences(products(order / "out"), expected)
