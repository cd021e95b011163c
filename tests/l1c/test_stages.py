import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from enmap_nb import records
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.l1c import pointing, stages, tiepoints
from enmap_nb.scene import georeference, viewing
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.scene.parameters import as_dem
from enmap_nb.scene.stage import arguments_of, recorded
from testbed.scenes import sites

CROP = {"line": slice(20, 90), "column": slice(30, 120)}


def chain(tiles, site):
    """Every stage's result, by the stage's name."""
    results = {"prepare": stages.prepare(tiles, dem=site.dem)}
    results["repair"] = stages.repair(results["prepare"])
    results["adjust_pointing"] = stages.adjust_pointing(
        results["repair"], dem=site.dem, reference=site.reference
    )
    for before, name in (
        ("adjust_pointing", "align_detectors"),
        ("align_detectors", "resample"),
        ("resample", "add_angles"),
    ):
        results[name] = getattr(stages, name)(results[before], dem=site.dem)
    return results


def finished(aligned, site):
    return stages.add_angles(stages.resample(aligned, dem=site.dem), dem=site.dem)


def assert_is_part_of(part, whole, site):
    inner = np.isfinite(sites.errors(part, site)[0] + sites.errors(part, site, "SWIR")[0])
    assert inner.sum() > 1500
    same_place = whole.sel(x=part["x"].values, y=part["y"].values)
    for name in ("radiance", *viewing.ATTRIBUTES):
        assert_allclose(part[name].values[..., inner], same_place[name].values[..., inner], atol=0.05)


@pytest.fixture(scope="module")
def results(site, displaced):
    return chain(displaced[0], site)


def test_the_function_is_its_stages_and_records_their_arguments(site, displaced, results):
    product = stages.orthorectify(displaced[0], dem=str(site.dem), reference=(site.reference,))
    xr.testing.assert_equal(product, results["add_angles"])
    assert arguments_of(product) == arguments_of(results["add_angles"]) | {
        "l1c.orthorectify": True,
        "l1c.geolayer": False,
    } | {
        name: value
        for name, value in recorded("l1c", stages.DEFAULT).items()
        if name.startswith(("l1c.aoi", "l1c.reference_"))
    }
    assert arguments_of(product)["dem.files"] == ["dem.tif"]
    assert arguments_of(product)["l1c.reference"] == ["reference.tif"]
    assert records.UNCLASSIFIED not in {finding.code for finding in records.findings(product)}
    assert not any("point" in str(dim) for dim in product.dims)


def test_a_stage_run_again_reports_the_same_and_is_never_applied_twice(site, displaced, results):
    again = stages.adjust_pointing(results["repair"], dem=site.dem, reference=site.reference)
    xr.testing.assert_identical(again, results["adjust_pointing"])
    assert pointing.metrics(pointing.outcomes_of([again]))["correction_m"] == pytest.approx(
        stages.metrics(results["add_angles"])["correction_m"]
    )
    error = sites.true_rmse(sites.direct(displaced[:1], [site.dem]), site)
    assert stages.metrics(results["add_angles"])["correction_m"] == pytest.approx(error, rel=0.1)
    with pytest.raises(ParameterError, match="already"):
        stages.adjust_pointing(again, dem=site.dem, reference=site.reference)
    with pytest.raises(ParameterError, match="same dem"):
        stages.resample(results["align_detectors"])


def test_every_result_can_be_pickled_and_stored(site, exact, results, tmp_path):
    level = stages.prepare(exact)[1]
    for name, tile in (results | {"level": level}).items():
        xr.testing.assert_equal(pickle.loads(pickle.dumps(tile)), tile)
        tile.to_netcdf(tmp_path / f"{name}.nc")
    stored = xr.load_dataset(tmp_path / "adjust_pointing.nc")
    product = finished(stages.align_detectors(stored, dem=site.dem), site)
    xr.testing.assert_equal(product["radiance"].variable, results["add_angles"]["radiance"].variable)
    assert stages.metrics(product) == stages.metrics(results["add_angles"])


def test_a_crop_after_the_corrections_is_the_crop_of_the_result(site, results):
    part = finished(results["align_detectors"].isel(CROP), site)
    assert_is_part_of(part, results["add_angles"], site)
    assert (part.attrs["scene_lines"], part.attrs["scene_columns"]) == (110, 150)


@pytest.mark.parametrize("rigorous", [False, True])
def test_a_crop_is_adjusted_and_lands_in_its_place(site, rigorous):
    (tile,) = sites.acquire(site, 130, 150, tilt=25.0, error=(60.0, -50.0), rigorous=rigorous)
    crop = tile.isel(line=slice(20, None), column=slice(30, None))
    product = stages.orthorectify(crop, dem=site.dem, reference=site.reference, coregister=False)
    assert sites.true_rmse([product], site) < 2
    assert float(product["source_column_vnir"].max()) == 149
    rpc = georeference.detector_models(product)["VNIR"][0]
    lon, lat, _ = rpc.to_terrain(50, 70, site.terrain)
    shown = tile["radiance"].values[:2, 50, 70]
    assert site.terrain.projection.forward(lon, lat) == pytest.approx(tuple(shown), abs=2)


def test_angles_of_a_cropped_l1b_are_the_crop_of_the_angles(site, displaced):
    tile, dem = displaced[0].drop_dims("corner"), Dem(files=[site.dem])
    part, whole = viewing.complete(tile.isel(CROP), dem), viewing.complete(tile, dem).isel(CROP)
    for name in viewing.ATTRIBUTES:
        assert_allclose(part[name], whole[name], atol=0.05 if name == "elevation" else 1e-3)


def test_a_crop_of_an_adjusted_orthoimage_keeps_its_correction(site, displaced):
    order = records.for_history(sites.direct(displaced[:1], [site.dem])[0])
    results = chain(order, site)
    aligned = results["align_detectors"]
    part = finished(aligned.isel(x=slice(45, 160), y=slice(25, 125)), site)
    assert_is_part_of(part, results["add_angles"], site)
    with pytest.raises(ProductError, match="only be cropped"):
        finished(aligned.isel(x=slice(None, None, 2)), site)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda tile: tile.isel(line=slice(None, None, 2)), "thinned"),
        (lambda tile: tile.isel(column=slice(None, None, -1)), "reordered"),
        (lambda tile: tile.drop_vars("line").isel(line=slice(5, None)), "no coordinate 'line'"),
        (lambda tile: tile.isel(line=slice(0)), "empty"),
        (lambda tile: tile.isel(line=3), "needs an image"),
        (lambda tile: tile.assign_attrs(level="L2A"), "is L2A"),
        (lambda tile: tile.drop_vars("radiance"), "no variable 'radiance'"),
        (lambda tile: tile.drop_vars("wavelength"), "no coordinate 'wavelength'"),
        (lambda tile: tile.drop_vars("rpc"), "does not say where"),
        (lambda tile: tile.drop_vars("rpc").assign(longitude=11.0, latitude=47.0), "does not say where"),
    ],
)
def test_a_tile_that_cannot_be_placed_is_refused(exact, change, message):
    with pytest.raises(ProductError, match=message):
        stages.orthorectify(change(exact[0]))


def test_wrong_arguments_are_named(exact, tmp_path):
    for arguments, message in (
        ({"pixelsize": 20}, "Did you mean 'pixel_size'"),
        ({"dem": tmp_path / "none.tif"}, r"none\.tif does not exist"),
        ({"dem": np.zeros((3, 3))}, "got ndarray"),
        ({"orthorectify": False}, "makes no L1C"),
    ):
        with pytest.raises(ParameterError, match=message):
            stages.orthorectify(exact[0], **arguments)
    assert as_dem({"fetch": "true"}) == Dem(fetch=True)


def test_a_bare_array_with_positions(site, exact):
    model = georeference.detector_models(exact[0])["VNIR"][0]
    lon, lat, _ = geolayer(model, range(48), range(64), site.terrain)
    grid = ("line", "column")
    cube = xr.Dataset(
        {"radiance": ((*grid, "band"), np.moveaxis(exact[0]["radiance"].values[:2], 0, -1))},
        {"wavelength": ("band", [420.0, 425.0]), "longitude": (grid, lon), "latitude": (grid, lat)},
        {"start_time": exact[0].attrs["start_time"]},
    )
    product = stages.orthorectify(cube, resampling="bilinear")
    assert product.attrs["level"] == "L1C"
    assert sites.true_rmse([product], site) < 0.1


def test_dlrs_dead_columns_are_filled_stay_flagged_and_do_not_pull_the_tie_points(site):
    (clean,) = sites.acquire(site, 160, 220, tilt=10.0, error=(50.0, 40.0), swir_error=(0.3, -0.2))
    mask = np.zeros(clean["radiance"].shape, "u1")
    # In orbit, one SWIR element in ninety is dead.
    mask[6, :, 17::30] = mask[3, :, 40::90] = 1
    flags = np.zeros((160, 220), "u1")
    flags[60:80, 100:130] = 32
    radiance = np.where(mask, 0, clean["radiance"].values)
    radiance[2:6, flags > 0] = 900
    dims = clean["radiance"].dims
    tile = clean.assign(radiance=(dims, radiance), pixel_mask=(dims, mask), test_flags_vnir=(dims[1:], flags))
    tile = tile.assign_attrs(producer="DLR")
    assert np.isnan(tiepoints.matching_image(tile, [])["radiance"].values[:, flags > 0]).all()
    product = stages.orthorectify(tile, dem=site.dem, reference=site.reference)
    assert sites.true_rmse([product], site) < 1.5
    assert sites.detector_mismatch([product], site) < 0.03
    band = product.isel(band=product["wavelength"].values == 945)
    assert float(band["radiance"].min()) > 0.9 * float(clean["radiance"][6].min())
    assert int((band["pixel_mask"] == 1).sum()) == pytest.approx(int(mask[6].sum()), rel=0.15)


def test_a_selection_of_wavelengths_gives_those_bands_of_the_result(site, exact):
    tile = exact[0].assign(classes=(("line", "column"), np.ones((48, 64), "u1")))
    whole = sites.direct([tile], [site.dem])[0]["radiance"]
    (swir,) = sites.direct([tile.isel(band=tile["wavelength"].values > 2000)], [site.dem])
    assert_allclose(swir["radiance"], whole[-2:].sel(x=swir["x"].values, y=swir["y"].values), atol=0.01)
    assert "classes" not in swir and records.has_finding(swir, "vnir_layers_left_out")


def test_stripes_are_removed_by_default_and_only_where_they_are_measured(site):
    tile = sites.acquire(site, 256, 200)[0].isel(band=[2, 3, 4, 5])
    gains = xr.DataArray(
        np.random.default_rng(0).normal(1, 0.03, (4, 200)).astype("f4"), dims=("band", "column")
    )
    clean, striped = (
        stages.repair(stages.prepare(one)) for one in (tile, tile.assign(radiance=tile["radiance"] * gains))
    )
    xr.testing.assert_equal(clean["radiance"], tile["radiance"])
    assert float((striped["radiance"] / tile["radiance"]).std()) < 0.015
