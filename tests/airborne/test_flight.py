import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import enmap_nb
from enmap_nb import records
from enmap_nb.airborne import flight, stages, vnir_boresight
from enmap_nb.airborne.merge import KNOWN_FROM_NAVIGATION
from enmap_nb.airborne.parameters import Parameters
from enmap_nb.errors import ParameterError, ProcessingError, ProductError
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.sensors.hyspex_flight import find_camera
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.scene.stage import arguments_of
from enmap_nb.simulate.aircraft import demo
from tests.pipeline.helpers import cli, contents

TRUE = {name: design.boresight for name, design in demo.CAMERAS.items()}


@pytest.fixture(scope="module")
def truth():
    return demo.Flight(lines=400)


@pytest.fixture(scope="module")
def line(truth, tmp_path_factory):
    folder = tmp_path_factory.mktemp("line")
    truth.write(folder)
    return folder


def vnir(line, **parameters):
    return flight.open_scan(find_camera([line], "VNIR"), Parameters(**parameters), EnviParameters())


def test_the_notebook_makes_a_product_that_l2a_turns_into_the_true_reflectance(truth, line, tmp_path):
    cli("run", "airborne", line, "--out", tmp_path, "--set", f"dem.files=[{line / 'dem.tif'}]")
    metrics = json.loads((tmp_path / "reports" / "airborne.json").read_text())
    for camera, angles in TRUE.items():
        assert_allclose(
            [metrics[f"{camera.lower()}_{name}_deg"] for name in ("roll", "pitch")], angles[:2], atol=0.03
        )
    assert metrics["vnir_inliers"] == 27
    stored, direct = (
        enmap_nb.open_product(tmp_path / "airborne"),
        stages.orthorectify_line(line, dem=line / "dem.tif"),
    )
    assert_allclose(stored["radiance"][::20], direct["radiance"][::20], atol=0.005)
    assert stored.attrs["sensor"] == "HySpex" and records.findings(stored) == records.findings(direct)
    assert arguments_of(direct).items() <= records.provenance(stored)["parameters"].items()
    assert not {"unclassified", *KNOWN_FROM_NAVIGATION} & {
        finding.code for finding in records.findings(direct)
    }
    assert (
        max(metrics["check_across_rmse_m"], metrics["check_along_rmse_m"])
        < 0.3
        < metrics["before_along_rmse_m"]
    )

    cli(
        "process",
        tmp_path / "airborne",
        "--out",
        tmp_path / "out",
        "--set",
        f"l2a.aot550={demo.AOT550}",
    )
    product = enmap_nb.open_product(tmp_path / "out" / "demo" / "l2a" / "001")
    row, column = np.rint(truth.grid.to_pixel(*np.meshgrid(product.x, product.y))[:2]).astype(int)
    for wavelength in (550, 860, 1650):
        band = product.reflectance.isel(band=np.abs(product.wavelength.values - wavelength).argmin())
        spectra = truth.reflectance(np.atleast_1d(band.wavelength), float(band.fwhm))[:, 0]
        error = band.values - np.einsum("crk,c->rk", truth.cover, spectra)[row, column]
        assert np.isfinite(error).mean() > 0.3
        assert np.nanmedian(np.abs(error)) < 0.015


def test_boresight_from_a_reference_image(line):
    files = find_camera([line], "VNIR")
    given = {"navigation": files.navigation, "sensor-model": files.sensor_model, "cube": files.header}
    given |= {"reference": line / "reference.tif", "dem": line / "dem.tif"}
    result = json.loads(
        cli("boresight", "--json", *(f"--{name}={path}" for name, path in given.items())).stdout
    )
    assert_allclose([result[name] for name in ("roll", "pitch", "heading")], TRUE["VNIR"], atol=0.02)


def test_a_reference_that_shows_other_ground_is_refused(truth, line):
    scan = vnir(line)
    turned = replace(scan, cube=scan.cube.isel(column=slice(None, None, -1)))
    with pytest.raises(ProcessingError, match=r"Nothing in reference\.tif matches"):
        vnir_boresight.from_reference(turned, [line / "reference.tif"], truth.terrain)


def test_given_angles_and_heights(truth, line):
    scan, fit = vnir_boresight.orient(vnir(line), None, truth.terrain, Parameters(vnir_boresight=(1, 2, 3)))
    assert (scan.sensor.boresight, fit) == ((1, 2, 3), None)
    above_sea = vnir(line, height_datum="geoid").sensor.navigation.height
    assert_allclose(above_sea - scan.sensor.navigation.height, 46.5, atol=1)
    assert flight.given_ground(scan.sensor, Dem(), None) is None
    assert flight.given_ground(scan.sensor, Dem(), 700.0).terrain.limits == (700, 700)
    with pytest.raises(ProductError, match="not above the ground"):
        flight.given_ground(scan.sensor, Dem(), 2300.0)


def test_writing_a_flight_again_gives_the_same_files(truth, line, tmp_path):
    assert contents(truth.write(tmp_path)) == contents(line)


def test_stages_out_of_order_are_refused(line):
    with pytest.raises(ParameterError, match=r"needs the result of airborne\.orient_vnir"):
        stages.orient_swir(stages.open_line(line))
    with pytest.raises(ParameterError, match="threshold"):
        stages.orthorectify_line(line, threshold=-1)


def test_files_of_the_other_camera_are_refused(line):
    files = replace(find_camera([line], "VNIR"), navigation=line / "demo_SWIR_nav.txt")
    with pytest.raises(ProductError, match=r"describes 200 lines, but demo_VNIR\.hdr has 400"):
        flight.open_scan(files, Parameters(), EnviParameters())
