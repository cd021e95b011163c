"""L2A's stages hold no hidden state: a tile can be stored, cut and given again between any two."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rioxarray.merge import merge_datasets
from shapely.geometry import box

from enmap_nb import EnmapError, correct_atmosphere, findings, orthorectify
from enmap_nb.l2a import atmosphere, stages
from enmap_nb.scene.stage import arguments_of
from enmap_nb.simulate.tiles import simulate_l1b
from testbed.scores import land_chain

STAGES = [
    stage
    for stage in vars(stages).values()
    if hasattr(stage, "__wrapped__") and stage.__module__ == stages.__name__
]
CROP = {"y": slice(23, 71), "x": slice(37, 90)}


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    """Each stage, its arguments and its result, for two adjacent tiles with relief, smile and a lake."""
    wavelengths = sorted([*land_chain.WAVELENGTHS, 460, 510, 620])
    simulation = simulate_l1b(64, 128, tiles=2, wavelengths=wavelengths, smile=True, noisy=True)
    dem = simulation.write_dem(tmp_path_factory.mktemp("dem") / "dem.tif")
    tiles = [
        tile.persist() for tile in orthorectify(simulation.tiles, dem=dem, adjust=False, coregister=False)
    ]
    done = {"input": (None, {}, tiles)}
    for stage in STAGES:
        arguments = {"prepare": {"dem": dem}, "classify": {"mode": "combined"}}.get(stage.__name__, {})
        done[stage.__name__] = stage, arguments, (tiles := stage(tiles, **arguments))
    assert "background" in done["invert"][2][0] and "column_shift" in done["invert"][2][0]
    return done


def same(one, other):
    for name in {
        "radiance",
        "reflectance",
        "reflectance_uncertainty",
        "aot550",
        "water_vapour",
        "classes",
    } & set(one):
        assert_array_equal(one[name], other[name], name)


def test_the_function_is_the_stages(steps):
    whole = correct_atmosphere(steps["input"][2], mode="combined", **steps["prepare"][1])
    for one, other in zip(whole, steps["finish"][2]):
        same(one, other)
        assert arguments_of(one) == arguments_of(other)


def test_each_stage_goes_on_from_netcdf_and_pickle(steps, tmp_path):
    for (name, (_, _, before)), (stage, arguments, after) in zip(steps.items(), list(steps.values())[1:]):
        before[0].to_netcdf(tmp_path / f"{name}.nc")
        with xr.open_dataset(tmp_path / f"{name}.nc", decode_coords="all") as stored:
            again = stage([stored.load(), pickle.loads(pickle.dumps(before[1]))], **arguments)
        same(again[0], after[0])
        assert findings(again) == findings(after)


def test_every_tile_can_be_selected_clipped_and_merged(steps):
    for _, _, tiles in steps.values():
        assert abs(tiles[0].sel(wavelength=555, method="nearest")["wavelength"] - 555) < 3
        assert (tiles[0].sel(wavelength=slice(800, 900))["wavelength"] > 800).all()
    for name in (
        "prepare",
        "estimate_atmosphere",
        "finish",
    ):  # between them, they hold every kind of variable
        light = [
            tile.drop_dims("water_band", errors="ignore").isel(band=[2]).compute() for tile in steps[name][2]
        ]
        crop = light[0].isel(CROP)
        assert_array_equal(light[0].rio.clip([box(*crop.rio.bounds())])["elevation"], crop["elevation"])
        assert merge_datasets(light).sizes["y"] > light[0].sizes["y"]


def test_a_crop_gives_the_crop_of_the_result_or_a_refusal(steps):
    accepted = []
    for (_, (_, _, before)), (name, (stage, arguments, after)) in pairwise(list(steps.items())[1:]):
        try:
            cropped = stage([before[0].isel(CROP), before[1]], **arguments)[0]
        except EnmapError as error:
            assert "Cut before `prepare`" in str(error)
        else:
            accepted.append(name)
            for cube in {"reflectance", "reflectance_uncertainty"} & set(cropped):
                assert_allclose(cropped[cube], after[0][cube].isel(CROP), atol=1e-6)
    assert {"invert", "estimate_uncertainty", "finish"} <= set(accepted)


def test_what_invert_cannot_follow_is_refused(steps):
    tile = steps["fit_water"][2][0]
    with pytest.raises(EnmapError, match="thinned"):
        stages.invert(tile.isel(x=slice(0, None, 2)))
    with pytest.raises(EnmapError, match="need all bands"):
        stages.invert(tile.isel(band=slice(10)))
    with pytest.raises(EnmapError, match="lost when it was clipped"):
        stages.invert(tile.rio.clip_box(*tile.isel(CROP).rio.bounds()))


def test_a_stage_is_not_applied_twice_or_to_a_part_of_the_tiles(steps):
    with pytest.raises(EnmapError, match="already"):
        stages.remove_cirrus(steps["remove_cirrus"][2])
    with pytest.raises(EnmapError, match=r"needs the result of l2a\.estimate_atmosphere"):
        stages.invert(steps["classify"][2])
    with pytest.raises(EnmapError, match="tiles 1, 2 together"):
        stages.estimate_atmosphere(steps["illuminate"][2][0])


def test_a_thick_aerosol_is_computed_and_recorded_as_given(steps):
    (air, _) = stages.estimate_atmosphere(
        steps["illuminate"][2], aot550=1.5, water_vapour=1.0, adjacency=False
    )
    assert atmosphere.table_of(air).aot550[-1] >= 1.5
    assert np.nanmax(air["aot550"]) == arguments_of(air)["l2a.aot550"] == 1.5
