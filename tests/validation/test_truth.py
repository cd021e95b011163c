"""Faults that are planted in stand-in products must show in the figures."""

import numpy as np
import psutil
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from pyproj import Transformer
from scipy.interpolate import griddata

from enmap_nb.errors import ProductError
from enmap_nb.formats.instrument.truth import open_truth
from enmap_nb.geometry.timescales import utc_to_gps
from enmap_nb.instrument.facts import DETECTORS, LOST
from enmap_nb.simulate.datatake import Datatake
from enmap_nb.simulate.downlink import OPTICS_TEMPERATURE
from enmap_nb.simulate.ground.weather import Weather
from enmap_nb.simulate.parameters import Parameters
from enmap_nb.simulate.tiles import simulate_l1b
from enmap_nb.validation import truth as checks

TO_MAP = Transformer.from_crs(4326, 32616, always_xy=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("simulated")
    Datatake(Parameters(lines=76, columns=96, tilt=0, jitter=0, cloud_cover=0, ideal=True)).write(out)
    return out


@pytest.fixture(scope="module")
def truth(folder):
    return {detector: open_truth(folder / "truth", detector).load() for detector in DETECTORS}


@pytest.fixture(scope="module")
def simulation():
    """The same pass straight from the aperture, with its RPCs 60 m off."""
    instrument = {"smile": True, "keystone": True, "optics_temperature": OPTICS_TEMPERATURE}
    return simulate_l1b(96, 96, weather=Weather(), pointing_error=(60, 0), **instrument)


def map_of(truth, bands):
    x, y = TO_MAP.transform(truth["VNIR"]["longitude"].values, truth["VNIR"]["latitude"].values)
    coords = {"x": np.arange(x.min(), x.max(), 30), "y": np.arange(y.max(), y.min(), -30)}
    return xr.Dataset(coords={**bands["wavelength"].coords, **coords}, attrs=bands.attrs).rio.write_crs(32616)


def test_the_truth_keeps_no_file_open(folder):
    """The netCDF library failed when a notebook's cell opened it a second time."""
    lazy = open_truth(folder / "truth")
    assert lazy["height"].chunks and np.isfinite(lazy["height"].values).all()
    assert not [file for file in psutil.Process().open_files() if str(folder) in file.path]


def test_l0_counts_that_are_wrong_or_lost_are_told_apart(truth, simulation):
    counts = np.zeros((224, 96, 96), "u2")
    counts[:, ::32] = np.concatenate([truth[detector]["counts"] for detector in DETECTORS])
    counts[5, 32, 7] += 1
    counts[100, 64] = LOST
    times = xr.DataArray(
        [utc_to_gps(truth[name]["time"].values) for name in DETECTORS],
        {"camera": list(DETECTORS)},
        ("camera", "line"),
    )
    tile = xr.Dataset(
        {"counts": (("band", "line", "column"), counts), "line_time": times},
        simulation.tiles[0]["wavelength"].coords,
    )
    assert list(checks.check_l0(truth, [tile]).metrics.values()) == [224 * 3 * 96, 96, 1]
    with pytest.raises(ProductError, match="not made from this simulation"):
        checks.check_l0(truth, [tile.assign(line_time=times + 60)])


def test_l1b_gain_pointing_and_masks(truth, simulation):
    tile = simulation.tiles[0]
    nothing = xr.zeros_like(tile["radiance"][0], "u1").drop_vars(list(tile["wavelength"].coords))
    radiance = tile["radiance"].compute()
    radiance[:, ::32] = np.concatenate([truth[detector]["radiance"] for detector in DETECTORS])
    tile = tile.assign(radiance=1.02 * radiance, pixel_mask=xr.zeros_like(tile["radiance"], "u1"))
    metrics = checks.check_l1b(
        truth, [tile.assign(cloud=nothing + 1, cloud_shadow=nothing, classes=nothing + 2)]
    ).metrics
    assert metrics["l1b_gain_error_percent"] == pytest.approx(2, abs=0.01)
    assert metrics["l1b_geolocation_rmse_m"] == pytest.approx(60, abs=0.5)
    assert metrics["l1b_cloud_false_percent"] == metrics["l1b_water_found_percent"] == 100
    assert metrics["l1b_shadow_false_percent"] == 0


def test_l1c_displacement(truth, simulation):
    l1b = simulation.tiles[0].isel(band=[45, 157])
    l1c = map_of(truth, l1b)
    layers = []
    for band, detector in enumerate(DETECTORS):
        x, y = TO_MAP.transform(
            truth[detector]["longitude"].values.ravel(), truth[detector]["latitude"].values.ravel()
        )
        layers.append(
            griddata(
                (x + 21 * band, y),
                l1b["radiance"].values[band].ravel(),
                tuple(np.meshgrid(l1c["x"], l1c["y"])),
                "cubic",
            )
        )
    metrics = checks.check_l1c(
        truth, [l1b], [l1c.assign(radiance=(("band", "y", "x"), np.array(layers, "f4")))]
    ).metrics
    assert metrics["l1c_vnir_rmse_pixels"] < 0.05
    assert metrics["l1c_swir_bias_pixels"] == pytest.approx(0.7, abs=0.03)


def test_l2a_offsets(truth, simulation):
    l1b = simulation.tiles[0].isel(band=[20, 75, 150])
    tile = (
        map_of(truth, l1b)
        .assign(frame_time_vnir=l1b["frame_time_vnir"])
        .assign_coords(good_band=("band", [True] * 3))
    )
    tile["reflectance"] = simulation.reflectance_on(tile) + 0.01
    level = (("y", "x"), np.ones(tile["reflectance"].shape[1:]))
    tile = tile.assign(aot550=level, water_vapour=level)
    metrics = checks.check_l2a(truth, [tile]).metrics
    assert (
        metrics["l2a_land_accuracy"] == pytest.approx(0.01, abs=2e-4)
        and metrics["l2a_land_precision"] < 0.002
    )
    assert metrics["l2a_aot550_bias"] == pytest.approx(1 - float(truth["VNIR"]["aot550"].mean()), abs=0.005)


def test_a_simulation_without_products_is_refused(folder, tmp_path):
    with pytest.raises(ProductError, match="holds no product"):
        checks.open_run([folder])
    with pytest.raises(ProductError, match="truth of 0 simulations"):
        checks.open_run([tmp_path])
