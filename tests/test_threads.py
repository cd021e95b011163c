import threading
import time

import dask
import pytest

from enmap_nb import threads


def test_results_keep_their_order():
    with dask.config.set(num_workers=2):
        assert threads.each(lambda number: number**2, range(50)) == [number**2 for number in range(50)]


def test_no_thread_is_still_at_work_when_an_error_arrives():
    started, finished = threading.Event(), []

    def work(fails):
        if fails:
            started.wait(10)
            raise OSError("full")
        started.set()
        time.sleep(0.2)
        finished.append(True)

    with dask.config.set(num_workers=2), pytest.raises(OSError, match="full"):
        threads.each(work, [True, False])
    assert finished
