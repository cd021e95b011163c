import numpy as np
import pytest
import xarray as xr

from enmap_nb import open_product
from enmap_nb.atmosphere.conditions import Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.errors import ParameterError
from enmap_nb.formats import write_product
from enmap_nb.l2a import stages
from enmap_nb.l2a.bands import overlap
from enmap_nb.l2a.parameters import Parameters
from enmap_nb.records import findings, has_finding
from testbed.scenes import land_scenes as scenes
from testbed.scenes.land_scenes import ENMAP, USUAL, at
from testbed.scores import bands
from tests.l2a.helpers import KNOWN, holds

BANDS = ENMAP.isel(
    band=sorted(
        {
            *map(at, (432, 450, 480, 510, 555, 620, 670, 750, 780, 1245, 1130, 1640, 2140)),
            *range(at(860), at(1020)),
        }
    )
)
CENTRES, SWIR = BANDS["wavelength"].values, BANDS["detector"].values == "SWIR"
INSIDE = (CENTRES > 900) & (CENTRES < 1000)


def reflectance(step):
    cube = np.broadcast_to((0.3 * (1 + step * SWIR))[:, None, None], (len(SWIR), 6, 5)).astype("f4")
    tile = scenes.tile_of(cube, bands=BANDS).rename(radiance="reflectance")
    return tile.assign(
        reflectance_uncertainty=0.03 * tile["reflectance"],
        pixel_mask=xr.zeros_like(tile["reflectance"], "u1"),
    ).assign_coords(good_band=("band", np.ones(len(SWIR), bool)))


@pytest.fixture(scope="module")
def bounded():
    """L2A up to its uncertainty, of land and a lake under a SWIR that is 7 % too bright."""
    ground = (
        np.interp(CENTRES, (400, 900), (0.1, 0.35))[:, None, None]
        * np.linspace(0.8, 1.2, 24)
        * np.ones((20, 1))
    )
    ground[:, :6] = np.interp(CENTRES, (550, 720), (0.03, 0.001))[:, None, None]
    air = solve(Conditions(), USUAL).at(0.15, 1.5, 0).resample(CENTRES, BANDS["fwhm"].values)
    radiance = air.radiance(ground.T).T * (1 + 0.07 * SWIR)[:, None, None]
    modelled = stages.solve_radiative_transfer(
        stages.classify(stages.prepare(scenes.tile_of(radiance, bands=BANDS)), mode="combined"), ozone=330
    )
    air = stages.estimate_atmosphere(
        modelled, aot550=0.15, water_vapour=KNOWN["water_vapour"], adjacency=False
    )
    return stages.estimate_uncertainty(stages.invert(stages.fit_water(stages.compare_detectors(air))))


def test_the_real_step_of_potsdam(data):
    holds(bands.potsdam(data))


def test_the_stage_reports_and_levels_a_planted_step(bounded):
    assert bounded.attrs["detector_step_percent"] == pytest.approx(7, abs=0.3)
    assert has_finding(bounded, "detector_step")
    xr.testing.assert_equal(stages.join_detectors(bounded), bounded)
    levelled = stages.join_detectors(bounded, level_step=True)
    assert abs(overlap.measure(levelled).size) < 0.002
    alone = SWIR | (CENTRES < 740)
    xr.testing.assert_equal(levelled["reflectance"][alone], bounded["reflectance"][alone])
    assert (levelled["reflectance_uncertainty"] > 0.06 * levelled["reflectance"])[INSIDE & ~SWIR, 10].all()
    water = levelled["water_reflectance"]
    np.testing.assert_allclose(
        water[:, 2], levelled["reflectance"].sel(band=water["water_band"])[:, 2], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("choice", "format"), [("vnir", "geotiff"), ("swir", "bsq"), ("blend", "netcdf"), ("blend", "geotiff")]
)
def test_each_choice_is_written_and_cropped_whole(bounded, tmp_path, choice, format):
    whole = stages.finish(stages.join_detectors(bounded, overlap=choice, level_step=True))
    kept = ~INSIDE | ((choice == "swir") == SWIR)
    np.testing.assert_array_equal(whole["wavelength"], CENTRES[kept])
    part = {"y": slice(3, 12), "x": slice(5, 9)}
    cropped = stages.finish(stages.join_detectors(bounded.isel(part), overlap=choice, level_step=True))
    cubes = ["reflectance", "reflectance_uncertainty", "water_reflectance"]
    for name in cubes:
        np.testing.assert_array_equal(cropped[name], whole[name].isel(part))
    opened = open_product(write_product(whole, tmp_path / "product", format))
    for name in ("band", "wavelength", "detector", "good_band"):
        np.testing.assert_array_equal(opened[name], whole[name])
    for name in cubes:
        np.testing.assert_allclose(opened[name], whole[name], atol=1e-4)
    assert overlap.stored(opened) == overlap.stored(whole)
    text = next((tmp_path / "product").glob("*METADATA.XML")).read_text()
    for own in (SWIR[kept], ~SWIR[kept]):
        assert f">{','.join(map(str, np.flatnonzero(own) + 1))}</expectedChannelsList>" in text


def test_a_blend_passes_from_one_detector_to_the_other():
    tile, first = reflectance(0.1), np.flatnonzero(INSIDE & ~SWIR)
    tile["reflectance"][SWIR, 0], tile["pixel_mask"][SWIR, 0] = np.nan, 255
    tile["reflectance"][~SWIR, 1], tile["pixel_mask"][~SWIR, 1] = np.nan, 255
    tile["pixel_mask"][np.flatnonzero(SWIR)[4], 3] = 1
    tile["good_band"][first[-1]] = False
    blend = overlap.keep(tile, "blend").sel(band=tile["band"].values[first])
    values, flags = blend["reflectance"].values[..., 0], blend["pixel_mask"].values[..., 0]
    np.testing.assert_allclose(values[:, :2], [[0.3, 0.33]] * len(first), rtol=1e-6)
    assert (np.diff(values[:, 2]) > 0).all() and values[0, 2] < 0.303 and values[-1, 2] == np.float32(0.33)
    np.testing.assert_allclose(blend["reflectance_uncertainty"], 0.03 * blend["reflectance"], rtol=1e-5)
    assert blend["good_band"].all() and flags.dtype == np.uint8 and not flags[:, :3].any()
    assert blend["wavelength"].values[flags[:, 3] == 1].round().tolist() == [936, 944]


@pytest.mark.parametrize(("step", "severity"), [(0.001, "note"), (0.4, "warning"), (np.nan, "note")])
def test_levelling_stands_back(step, severity):
    tile = reflectance(0.0) * 0.1 if np.isnan(step) else reflectance(step)
    result = overlap.level(tile, overlap.measure(tile))
    xr.testing.assert_equal(result, tile)
    assert [(found.code, found.severity) for found in findings(result)] == [("step_not_levelled", severity)]


def test_pixels_that_disagree_are_no_evidence():
    tile = reflectance(0.08)
    tile["reflectance"][SWIR, :2] = 0.27
    assert has_finding(overlap.level(tile, overlap.measure(tile)), "step_not_levelled")


def test_one_spectrum_one_detector_and_wrong_choices(bounded):
    spectrum = reflectance(0.1).isel(x=0, y=0)
    assert overlap.measure(spectrum).size == pytest.approx(0.1, abs=1e-4)
    assert overlap.keep(spectrum, "blend").sizes["band"] == len(SWIR) - (INSIDE & SWIR).sum()
    alone = reflectance(0.1).isel(band=~SWIR)
    assert overlap.measure(alone) is None and has_finding(overlap.keep(alone, "swir"), "no_overlap")
    assert Parameters(overlap="VNIR").overlap == "vnir"
    with pytest.raises(ParameterError, match="choose one of"):
        overlap.keep(alone, "mean")
    with pytest.raises(ParameterError, match="needs all bands"):
        stages.join_detectors(bounded.isel(band=slice(12)), overlap="blend")
