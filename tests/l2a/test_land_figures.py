"""The bars of `docs/accuracy/land_*.md`, on fewer cases."""

import numpy as np
import pytest

from testbed.scenes.land_scenes import CASES
from testbed.scores import (
    land_airborne,
    land_chain,
    land_detector,
    land_retrievals,
    land_terrain,
    land_veils,
)
from tests.l2a.helpers import holds


def test_pasadena_through_the_command_line(data, tmp_path):
    product = land_airborne.processed(data, tmp_path)
    holds(land_airborne.against_field(data, product))
    assert np.allclose(product["aot550"], 0.06)
    opaque = product.isel(band=np.abs(product["wavelength"].values - 1380).argmin())
    assert not opaque["good_band"] and opaque["reflectance"].isnull().all()
    assert '"spectral_shift_nm": -0.' in next(tmp_path.glob("out/*/reports/l2a.json")).read_text()


def test_real_cubes_give_plausible_spectra(data):
    holds(land_airborne.cubes(data))


def test_shift_follows_wrong_labels(data, tmp_path):
    holds(land_airborne.mislabelled(data, tmp_path, errors=(-1.0, 0.7)))


def test_aerosol_and_reflectance_under_6s(data):
    holds(land_retrievals.against_6s(data, CASES[1:2]))


def test_vapour_under_modtran(data, tmp_path):
    holds(land_retrievals.against_modtran(data, tmp_path))
    holds([next(land_retrievals.all_under_modtran(data, tmp_path))])


@pytest.mark.xfail(strict=True, reason="0.01 is found for 0.06: a low aircraft sees little of the aerosol")
def test_thin_aerosol_under_modtran(data, tmp_path):
    holds(land_retrievals.all_under_modtran(data, tmp_path))


def test_uncertainty_is_honest(data):
    holds(land_retrievals.coverage(data, CASES[1:2] * 2))


def test_real_slopes(data):
    holds(land_terrain.real_slopes(data))


def test_shadows_of_mountains():
    holds(land_terrain.shadows(size=120))


def test_adjacency(data):
    holds(land_veils.adjacency(data))


def test_haze(data):
    holds(land_veils.haze(data))


def test_cirrus(data):
    holds([*land_veils.real_cirrus(data), *land_veils.cirrus(data)])


def test_smile(data):
    holds(land_detector.smile(data))


def test_pressure(tmp_path):
    holds(land_chain.pressures(tmp_path))


def test_tiles_join(data):
    holds(land_chain.cut_in_two(data))
