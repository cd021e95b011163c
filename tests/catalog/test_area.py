"""`l1c.aoi`, from the parameter to the one clipped product."""

import json

import numpy as np
import pytest
import rasterio.features
import shapely
import xarray as xr
from pyproj import Transformer

import enmap_nb as en
from enmap_nb import formats, records
from enmap_nb.errors import OutsideError, ParameterError
from enmap_nb.formats.vectors import read_area
from enmap_nb.l1c import stages as l1c
from enmap_nb.l2a import stages as l2a
from enmap_nb.pipeline import Job
from enmap_nb.pipeline.area import StudyArea
from enmap_nb.pipeline.parameters import from_command_line, from_notebook
from enmap_nb.scene import footprint, quality
from testbed.scenes import land_scenes, sites
from testbed.scenes.matching_cases import write

TRIANGLE = shapely.Polygon([(502_010, 5_796_400), (504_500, 5_796_110), (503_020, 5_794_300)])
GIVEN = {"aot550": 0.2, "water_vapour": 1.5}


def vector_file(path, geometry, source, target):
    moved = shapely.transform(
        geometry, Transformer.from_crs(source, target, always_xy=True).transform, interleaved=False
    )
    crs = {"type": "name", "properties": {"name": f"EPSG:{target}"}}
    feature = {"type": "Feature", "properties": {}, "geometry": moved.__geo_interface__}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": [feature]}))
    return path


def area_of(aoi, margin="auto"):
    return StudyArea.of(from_command_line(None, [f"l1c.aoi_margin={margin}"], {"l1c.aoi": aoi}).l1c)


def box_at(tile, line, column, reach=0.005):
    lon, lat = (float(at) for at in footprint.detector_models(tile)["VNIR"][1].to_ground(line, column, 900))
    return lon - reach, lat - reach, lon + reach, lat + reach


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return sites.invented(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="module")
def l1b(site):
    return sites.acquire(site, 100, 64, tiles=3, tilt=20.0, rigorous=True)


def test_an_area_over_two_tiles_is_one_product_with_the_values_of_the_whole(data, tmp_path):
    """Real hills under a low sun, where the terrain's response and the surroundings both count."""
    scene = land_scenes.landsat(data, "nov")
    for number, rows in enumerate((slice(150), slice(150, 220), slice(220, None)), 1):
        tile = scene.isel(y=rows).assign_attrs(tile=number)
        formats.write_product(tile, tmp_path / f"in/{number}", review=quality.assess)
    aoi = vector_file(tmp_path / "area.geojson", TRIANGLE, 32633, 3035)
    job = Job("l2a", source=tmp_path / "in", out=tmp_path / "out", settings=f"--aoi {aoi}")
    lit = l2a.illuminate(l2a.solve_radiative_transfer(l2a.classify(l2a.prepare(job.open()))))
    air = l2a.estimate_atmosphere(lit, **GIVEN)
    windows = job.windows(air)
    assert [tile.sizes["x"] < 90 for tile in windows] == [True, True]
    (product,) = job.write(l2a.finish(l2a.estimate_uncertainty(l2a.invert(windows))))

    whole = xr.concat([tile["reflectance"].reset_coords(drop=True) for tile in l2a.invert(air)], "y")
    inside = rasterio.features.geometry_mask(
        [TRIANGLE], product.rio.shape, product.rio.transform(), invert=True
    )
    assert inside.sum() == pytest.approx(TRIANGLE.area / 900, rel=0.01)
    assert (product["reflectance"].notnull().all("band").values != inside).sum() <= 2
    assert float(abs(product["reflectance"] - whole).max()) < 1e-4
    assert {"reflectance_uncertainty", "illumination", "aot550"} <= set(product.data_vars)
    assert [path.name for path in (tmp_path / "out/l2a").iterdir()] == ["001"]
    assert records.has_finding(product, "tiles_joined") and "source_tile" not in product
    assert "area.geojson" in records.provenance(product)["inputs"]


def test_a_small_margin_is_a_warning_and_a_part_outside_a_note(data):
    tile = land_scenes.landsat(data, "nov").rename(radiance="reflectance")
    half_out = shapely.box(498_985, 5_796_000, 500_985, 5_797_000)
    area = StudyArea(read_area(half_out, 32633), "The area", 600.0)
    (window,) = area.with_margin([tile])
    assert window.sizes["x"] == 53
    found = {one.code: one for one in en.findings(area.clipped([window]))}
    assert found["area_margin"].severity == "warning"
    assert found["area_partly_outside"].values["share"] == pytest.approx(0.5, abs=0.02)


def test_l1c_resamples_the_window_alone_and_skips_far_tiles(site, l1b, tmp_path):
    for tile in l1b:
        formats.write_product(tile, tmp_path / f"in/{tile.attrs['tile']}", review=quality.assess)
    settings = {"l1c.aoi": box_at(l1b[0], 99, 32), "l1c.aoi_margin": 0}
    job = Job("l1c", source=tmp_path / "in", out=tmp_path / "out", settings=settings)
    tiles = l1c.repair(l1c.prepare(job.open(), dem=site.dem))
    assert [tile.attrs["tile"] for tile in tiles] == [1, 2]
    aligned = l1c.align_detectors(
        l1c.adjust_pointing(tiles, dem=site.dem, adjust=False), dem=site.dem, coregister=False
    )
    mapped = l1c.resample(aligned, dem=site.dem, within=job.within(aligned))
    assert all(tile.sizes["x"] < 40 for tile in mapped)
    (product,) = job.write(l1c.add_angles(mapped, dem=site.dem))
    assert not records.has_finding(product, "area_partly_outside")
    assert sites.true_rmse([product], site) < 3
    assert sites.holes([product]) == 0
    assert {"rpc", "source_column_vnir"} <= set(product.variables)


def test_a_small_grid_on_our_own_l1b(site, l1b, tmp_path):
    place = site.transform * rasterio.Affine.translation(195, 195)
    grid = write(tmp_path / "grid.tif", np.zeros((10, 10), "f4"), site.crs.to_wkt(), place)
    own = l1b[1].assign(pixel_fwhm=(("band", "detector_column"), np.full((l1b[1].sizes["band"], 64), 10.0)))
    stored = formats.open_product(formats.write_product(own, tmp_path / "l1b", review=quality.assess))
    (mapped,) = sites.direct([stored], site.dem, grid=grid)
    product = formats.open_product(formats.write_product(mapped, tmp_path / "l1c", review=quality.assess))
    assert product.rio.shape == (10, 10)
    seen = np.flatnonzero(product["detector_map"][0].notnull())
    assert product.sizes["detector_column"] == 64
    assert seen.tolist() == np.unique(np.rint(product["source_column_vnir"].values)).tolist()
    assert sites.true_rmse([product], site) < 3


def test_a_miss_says_how_far_the_swath_is(site, l1b):
    beside = box_at(l1b[1], 50, 200, reach=1e-5)
    with pytest.raises(OutsideError, match=r"the scene is 4\.\d km away, at longitude 11\.00°"):
        area_of(beside).needs(l1b)
    with pytest.raises(OutsideError, match=r"the scene is 5[23]\d\d km away"):
        area_of("47,11,47.1,11.1").needs(l1b)
    (mapped,) = sites.direct(l1b[:1], site.dem)
    lon, lat = footprint.map_grid(mapped).to_ground(1, 1)
    with pytest.raises(OutsideError, match=r"0\.\d km away"):  # in the map's empty corner
        area_of([lon, lat, lon + 1e-4, lat + 1e-4]).clipped([mapped])


@pytest.mark.parametrize(
    "settings",
    ["--aoi -84.2,36.5,-84.1,36.6", "l1c.aoi=[-84.2, 36.5, -84.1, 36.6]", "l1c.aoi=−84.2 36.5 −84.1 36.6"],
)
def test_a_box_as_it_is_typed(settings):
    assert from_command_line(None, [], from_notebook(settings, None)).l1c.aoi == (-84.2, 36.5, -84.1, 36.6)


@pytest.mark.parametrize("box", ["1,2,3", "11,48,12,47", "500000,5000000,510000,5010000"])
def test_a_wrong_box_is_refused(box):
    with pytest.raises(en.EnmapError, match=r"W,S,E,N|west, south|longitude"):
        area_of(box)


def test_the_library_function_does_not_ignore_an_area(l1b):
    with pytest.raises(ParameterError, match=r"enmap_nb\.clip"):
        en.orthorectify(l1b, aoi=(11, 47, 11.01, 47.01))
