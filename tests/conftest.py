import os
from pathlib import Path

import pytest

from testbed import real_data


@pytest.fixture(scope="session")
def data() -> Path:
    """The folder of real measurements. Tests that need it skip without it, except in CI."""
    folder = real_data()
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"no real data in {folder}; set ENMAP_NB_TEST_DATA")
    return folder


def pytest_collection_modifyitems(items):
    """The longest files start first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_demo.py", "test_live.py", "test_released.py"))
