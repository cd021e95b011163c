import pytest

from testbed.scenes import sites


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    return sites.invented(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="session")
def exact(site):
    """Three small tiles whose geometry is right."""
    return sites.acquire(site, 48, 64, tiles=3, tilt=20.0)


@pytest.fixture(scope="session")
def displaced(site):
    """Two tiles that are 500 m off."""
    return sites.acquire(site, 110, 150, tiles=2, tilt=25.0, error=(300.0, -400.0), swir_error=(0.3, -0.2))
