"""The real in-orbit metadata with painted pixels, at a reduced size."""

import numpy as np
import pytest

import enmap_nb as en
from testbed.scenes import painted_order as painted
from testbed.scores import painted_order as scores
from tests.l2a.helpers import holds


@pytest.fixture(scope="module")
def product(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("painted")
    return scores.processed(painted.write(data, folder / "order"), folder / "out")


def test_the_order_comes_out_right_with_the_defaults(product):
    holds(scores.clear(product))
    found = en.findings(product)
    assert "ground_at_1380" in [finding.code for finding in found]
    assert [finding.code for finding in found if finding.severity == "warning"] == ["aerosol_assumed"]


def test_thin_cirrus_over_it_is_removed(data, product, tmp_path):
    holds(scores.veiled(painted.write(data, tmp_path, cirrus=True), product))


def test_its_mean_spectrum_alone_gives_the_same_vapour_and_limestone(data, product):
    alone = scores.mean_spectrum(data, cirrus=False)
    assert float(alone["water_vapour"]) == pytest.approx(
        np.nanmedian(product["water_vapour"].values), abs=0.01
    )
    near = np.flatnonzero(np.abs(product["wavelength"].values - 2320) < 80)
    mean = product["reflectance"][near].values[:, scores.inside(product)].mean(axis=1)
    ratio = mean / alone["reflectance"].values[near]
    np.testing.assert_allclose(ratio, ratio.mean(), rtol=0.01)
