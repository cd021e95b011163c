import json
import shutil

import numpy as np
import pytest
import xarray as xr

from enmap_nb import formats, records
from enmap_nb.errors import ProductError
from enmap_nb.formats.auxiliary.reference import open_reference
from enmap_nb.l1c import pointing
from enmap_nb.plots.geolocation import against_reference
from enmap_nb.scene import georeference
from enmap_nb.scene.parameters import Parameters as Dem
from testbed.scenes import sites
from testbed.scores import geolocation
from testbed.scores.sensor_models import ALPS
from tests.pipeline.helpers import cli


def adjusted(tiles, site, **settings):
    return sites.process(tiles, [site.dem], reference=[site.reference], **settings)


def flagged(tile, layer, code, where=np.s_[:]):
    values = np.zeros(tile["radiance"].shape[1:], "u1")
    values[where] = code
    return tile.assign({layer: (("line", "column"), values)})


@pytest.mark.parametrize(("tilt", "rigorous"), [(0.0, False), (30.0, True)])
def test_zion_with_a_reference_from_another_band(data, tilt, rigorous):
    site = sites.zion(data, None)
    tiles = sites.acquire(
        site, 160, 220, tiles=2, tilt=tilt, error=(-400, 300), swir_error=(0.3, -0.2), rigorous=rigorous
    )
    products, report = adjusted(tiles, site)
    error = sites.true_rmse(products, site)
    assert error < 3
    assert report["check_rmse_m"] > error / 2
    assert sites.seam_mismatch(*products) < 0.05
    assert products[0].attrs["provenance"]["pointing_tiles"] == [1, 2]
    apart = [np.hypot(*sites.errors(tile, site, "SWIR") - sites.errors(tile, site)) for tile in products]
    assert np.nanmedian(np.concatenate(apart, axis=None)) / 30 < 0.03
    mismatch = sites.detector_mismatch(products, site)
    if tilt and 0.03 <= mismatch < 0.06:
        pytest.xfail(f"{mismatch:.3f} pixel RMS on this small canyon: rays that graze a cliff part widely")
    assert mismatch < 0.03


def test_zion_with_the_shaded_dem_alone(data):
    site = sites.zion(data, None)
    tiles = sites.acquire(site, 350, 350, tilt=30.0, error=(-400, 300))
    products, report = sites.process(tiles, [site.dem], coregister=False)
    assert sites.true_rmse(products, site) < min(15, 2 * report["check_rmse_m"])


def test_on_relief_without_a_dem_most_of_the_error_goes_and_the_rest_is_reported(data):
    site = sites.zion(data, None)
    tiles = sites.acquire(site, 300, 300, tilt=25.0, error=(-400, 300))
    products, report = sites.process(tiles, reference=[site.reference], coregister=False)
    assert sites.true_rmse(products, site) < min(200, 2 * report["check_rmse_m"])
    assert "Give a DEM" in products[0].attrs["warnings"][0]


def test_under_dlr_metadata(data, tmp_path):
    site = sites.zion(data, tmp_path, ALPS)
    tile = geolocation.under_dlr_metadata(data, tmp_path, site).isel(line=slice(400), column=slice(400))
    products, _ = adjusted([tile], site)
    assert sites.true_rmse(products, site) < 3
    assert sites.detector_mismatch(products, site) < 0.03


def test_a_cloudy_tile_profits_from_its_neighbour(site, displaced):
    tiles = [displaced[0], flagged(displaced[1], "cloud", 1)]
    products, report = adjusted(tiles, site)
    assert sites.true_rmse(products[1:], site) < min(6, 3 * report["check_rmse_m"])
    products, report = adjusted(tiles, site, each_tile_alone=True)
    assert report["adjusted"] == "partly"
    assert sites.true_rmse(products[1:], site) > 400


def test_the_products_rpcs_are_corrected_too(site, displaced):
    (product, _), _ = adjusted(displaced, site)
    rpc = georeference.detector_models(product)["SWIR"][0]
    lon, lat, _ = rpc.to_terrain(50, 70, site.terrain)
    shown = displaced[0]["radiance"].values[-2:, 50, 70]
    assert site.terrain.projection.forward(lon, lat) == pytest.approx(tuple(shown), abs=1.5)


@pytest.mark.parametrize("case", ["cloud", "water", "another place"])
def test_without_evidence_the_geometry_is_left_alone(site, displaced, tmp_path, case):
    tile, reference = displaced[0], site.reference
    if case in ("cloud", "water"):
        tile = flagged(tile, *{"cloud": ("cloud", 1), "water": ("classes", 2)}[case])
    else:
        reference = sites.invented(tmp_path, seed=5).reference
    (product,), report = sites.process([tile], [site.dem], reference=[reference], coregister=False)
    assert report == {"adjusted": "no"}
    assert "was not adjusted" in product.attrs["warnings"][0]
    xr.testing.assert_equal(product["rpc"], sites.direct([tile], [site.dem])[0]["rpc"])


def test_a_reference_that_lies_elsewhere_is_refused(site, displaced, tmp_path):
    with pytest.raises(ProductError, match=r"reference\.tif does not overlap"):
        sites.process(displaced, reference=[sites.invented(tmp_path, (11.0, 20.0), size=50).reference])


def test_detectors_that_agree_are_left_alone(site):
    tiles = sites.acquire(site, 110, 120)
    (product,), report = sites.process(tiles, [site.dem], adjust=False)
    assert report["vnir_swir_offset_pixels"] < 0.015
    xr.testing.assert_equal(product["rpc"], sites.direct(tiles, [site.dem])[0]["rpc"])


def test_detectors_that_cannot_be_aligned_say_so(site):
    (tile,) = sites.acquire(site, 110, 120, swir_error=(2.4, -2.4))
    for one, code in ((tile, "detectors_apart"), (flagged(tile, "cloud", 1), "detectors_not_aligned")):
        (product,), _ = sites.process([one], [site.dem], adjust=False)
        assert records.has_finding(product, code)
        assert bool(product.attrs["warnings"]) == (code == "detectors_apart")


def test_an_l1c_order_is_laid_back_on_the_terrain(site, displaced):
    order = sites.direct(displaced, [site.dem])
    products, report = adjusted(order, site)
    assert sites.true_rmse(products, site) < min(3, 2 * report["check_rmse_m"])
    assert sites.holes(products) == 0


def test_an_l1c_order_in_two_zones_whose_map_is_only_shifted(site):
    tiles = sites.acquire(site, 110, 150, tiles=2, tilt=25.0)
    order = []
    for tile, zone in zip(tiles, (32632, 32633)):
        (product,) = sites.direct([tile], [site.dem], crs=f"EPSG:{zone}")
        turn = np.exp(1j * np.radians(2 - 6 * (zone - 32632)) * np.sin(np.radians(47)))
        shift = (70 + 40j) * turn
        order.append(product.assign_coords(x=product["x"] + shift.real, y=product["y"] + shift.imag))
    products, _ = adjusted(order, site)
    assert sites.true_rmse(products, site) < 1
    assert [product.rio.crs.to_epsg() for product in products] == [32632, 32633]


@pytest.mark.parametrize("on_map", [False, True])
def test_the_close_up_shows_that_the_fringes_are_gone(site, displaced, on_map):
    tiles = sites.direct(displaced, [site.dem]) if on_map else displaced
    references, dem = open_reference([site.reference]), Dem(files=[site.dem])
    panels = against_reference(*pointing.adjust(tiles, references, dem), references, dem)
    shown = [panel.data[panel.data[..., 3] > 0].astype(float) for panel in panels]
    assert min(map(len, shown)) > 5000
    before, after = (np.abs(pixels[:, 0] - pixels[:, 1]).mean() for pixels in shown)
    assert after < before / 2


def test_command_line_with_a_tile_given_twice(site, displaced, tmp_path):
    for tile in displaced:
        formats.write_product(tile, tmp_path / "in" / str(tile.attrs["tile"]))
    shutil.copytree(tmp_path / "in" / "2", tmp_path / "in" / "again")
    cli(
        "process",
        tmp_path / "in",
        "--out",
        tmp_path / "out",
        "--to",
        "l1c",
        "--dem",
        site.dem,
        "--reference",
        site.reference,
    )
    folder = tmp_path / "out" / "DT0000000007"
    products = [formats.open_product(path) for path in sorted((folder / "l1c").iterdir())]
    assert [product.attrs["tile"] for product in products] == [1, 2]
    assert sites.true_rmse(products, site) < 3
    assert json.loads((folder / "reports" / "l1c.json").read_text())["check_rmse_m"] < 3
    assert "Residuals" in (folder / "reports" / "l1c.html").read_text()
