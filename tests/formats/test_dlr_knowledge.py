"""What DLR's products know reaches ours, and ours hold what other tools read in DLR's XML."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.crs import CRS
from rioxarray.merge import merge_datasets

from enmap_nb import correct_atmosphere, open_product, portable, records
from enmap_nb.formats import write_product
from enmap_nb.formats.enmap.metadata_files import projection_name
from enmap_nb.geometry.rpc import Rpc
from enmap_nb.pipeline import summary
from enmap_nb.scene import quality
from tests.formats.helpers import make_tile, one, write_tiff
from tests.formats.test_portable import WINDOW, clipped

# Each pattern is the start of a path in DLR's XML.
OMITTED = {
    "they would pass our product off as DLR's": (
        "metadata/copyright",
        "metadata/schema/(copyright|versionSchema|name|crc)",
        "specific/(processing(Center|Node)|archiving|productType|URLToProductType)",
    ),
    "they describe DLR's own matching, DEM and correction, which we redo": (
        "product/matching",
        "processing/DEMDBVersion",
        "specific/(digitalElevationModel|reference(Image)?Database)",
        "specific/qualityFlag/(spare|num|levelOfRejection|ortho(Res|Mean|RMSE_|Terrain))",
        "specific/qualityFlag/(qualityAtmosphere|scene(Sunglint|AtmParam|Terrain)|noncloudShadow)",
    ),
    "86 housekeeping values, whose verdict is kept": ("specific/productQuality/screeningResult[A-Z]",),
    "no sensor model uses them": (
        "product/calibration/(orbit/(absOrbit|phase|positionAcc|velocityAcc)|attitude/accuracy)",
        "product/time/vnir/jitter",
    ),
}


def paths(parent, above=""):
    return {path for child in parent for path in (above + child.tag, *paths(child, f"{above}{child.tag}/"))}


def real_l1b(data, folder, **changes):
    """The real in-orbit XML around 6 × 8 pixels of its mean radiance."""
    source = one(data / "enmap/in_orbit", "METADATA.XML")
    tree = ElementTree.parse(source)
    for tag, text in ({"rows": 6, "columns": 8} | changes).items():
        for element in tree.iter(tag):
            element.text = str(text)
    tree.write(folder / source.name)
    for detector, count in (("VNIR", 91), ("SWIR", 133)):
        name = source.name.replace("METADATA.XML", f"SPECTRAL_IMAGE_{detector}.TIF")
        write_tiff(folder / name, np.random.default_rng(0).integers(9000, 9900, (count, 6, 8), dtype="u2"))
    return open_product(folder)


@pytest.fixture(scope="module")
def rewritten(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dlr")
    tile = real_l1b(data, folder, overallQuality=2)
    product = write_product(tile, tmp_path_factory.mktemp("ours") / "l1b", review=quality.assess)
    roots = [ElementTree.parse(one(place, "METADATA.XML")).getroot() for place in (folder, product)]
    return open_product(product), *roots


def test_each_element_of_the_real_xml_is_written_or_left_out_on_purpose(rewritten):
    _, theirs, ours = rewritten
    missing = paths(theirs) - paths(ours)
    patterns = [pattern for group in OMITTED.values() for pattern in group]
    assert not sorted(path for path in missing if not any(re.match(pattern, path) for pattern in patterns))
    assert not [pattern for pattern in patterns if not any(re.match(pattern, path) for path in missing)]


def test_the_acquisition_and_dlr_s_figures_are_repeated(rewritten):
    tile, theirs, ours = rewritten
    for path in (
        *("mission", "sensor", "satelliteID", "orbitNo", "instrumentStatus/SWIRAOrSWIRBSelected"),
        *(f"qualityFlag/{tag}" for tag in ("sceneAOT", "sceneWV", "orthoRMSE", "deadPixelsSWIR")),
    ):
        assert ours.findtext(f"specific/{path}") == theirs.findtext(f"specific/{path}")
    figures = [tile.attrs[f"dlr_{name}"] for name in ("aot550", "water_vapour_cm", "ortho_rmse")]
    assert figures == [0.239, 1.066, 8] and tile.attrs["sensor"] == "EnMAP"
    assert float(ours.findtext("product/quicklook/swir/qlChannels/red")) == pytest.approx(2200, abs=5)


def test_dlr_s_verdict_lasts_to_l2a_and_its_figures_stand_beside_ours(rewritten, tmp_path):
    l2a = make_tile("L2A").drop_vars(["cloud", "pixel_mask"]).assign_attrs(rewritten[0].attrs, level="L2A")
    l2a["water_vapour"] = ("y", "x"), np.full((12, 10), 0.987, "f4")
    tile = open_product(write_product(l2a, tmp_path / "l2a", review=quality.assess))
    assert tile.attrs["quality"]["rating"] == "low"
    assert tile.attrs["quality"]["reasons"][0] == "DLR rates the quality of this tile as low."
    head = summary.conclude(tmp_path / "l2a.json", [tile], {}, [])
    assert "<td>0.987</td><td>1.066</td>" in head and "<td>–</td><td>0.239</td>" in head


@pytest.mark.parametrize(("code", "rating"), [(4, "nominal"), (1, "reduced"), (2, "low"), (3, "low")])
@pytest.mark.parametrize(("level", "layer"), [("L1B", "test_flags_swir"), ("L2A", "test_flags")])
def test_the_test_flags_verdict_enters_the_rating(level, layer, code, rating):
    tile = make_tile(level).drop_vars(["cloud", "pixel_mask"])
    tile[layer].values[:] = code
    metrics = quality.assess(tile).attrs["quality"]["metrics"]
    assert quality.rate({key: metrics[key] for key in metrics if "_quality" in key}, [])[0] == rating


@pytest.mark.parametrize("level", ["L1B", "L1C", "L2A"])
def test_an_empty_band_is_a_bad_band_and_the_others_have_statistics(level, tmp_path):
    tile = make_tile(level)
    cube = tile["reflectance" if level == "L2A" else "radiance"]
    empty = cube.isnull().all(cube.dims[1:]).values
    folder = write_product(tile.chunk({cube.dims[1]: 5, cube.dims[2]: 6}), tmp_path / "out")
    np.testing.assert_array_equal(open_product(folder)["good_band"], ~empty)
    with rasterio.open(one(folder, "IMAGE_SWIR.TIF" if level == "L1B" else "IMAGE.TIF")) as image:
        assert [image.tags(band)["bbl"] == "0" for band in image.indexes] == empty[-image.count :].tolist()
    root = ElementTree.parse(one(folder, "METADATA.XML"))
    for tag, expected, if_empty in (("mean", cube.mean, -1e6), ("stdDeviation", cube.std, 0)):
        stated = [float(element.text) for element in root.findall(f"product/bandStatistics/bandID/{tag}")]
        values = expected(cube.dims[1:]) / (1 if level == "L2A" else 1000)
        np.testing.assert_allclose(stated, values.fillna(if_empty), rtol=1e-4)


def test_bands_lost_at_one_level_still_lower_the_rating_of_the_next(tmp_path):
    tile = make_tile("L1B")
    tile["radiance"][6:] = np.nan
    stored = open_product(write_product(tile, tmp_path / "out", review=quality.assess))
    assert stored["good_band"].sum() == 6
    assert "45 % of the good bands are empty" in " ".join(quality.assess(stored).attrs["quality"]["reasons"])


def test_the_real_water_crops_have_bad_bands_and_no_defective_pixels(data):
    for folder in (data / "enmap/l2a_hyspecnet").iterdir():
        tile = open_product(folder)
        assert tile["band"][~tile["good_band"]].values.tolist() == [*range(127, 142), *range(161, 168)]
        metrics = quality.assess(tile).attrs["quality"]["metrics"]
        assert metrics["defective_percent"] < 1 and metrics["defective_samples_percent"] < 2
        assert metrics["empty_bands_percent"] == 0


@pytest.mark.parametrize(
    ("mode", "product", "name"),
    [
        ("Land_Mode", "NA", None),
        ("Water_Mode", "Subsurface_RE", "subsurface irradiance reflectance"),
        ("Combined", "Normalized_Rrs", "over land, normalised water-leaving reflectance over water"),
        ("Water_Mode", "NA", "kind not stated"),
    ],
)
def test_dlr_s_water_products_are_labelled(mode, product, name, tmp_path):
    folder = write_product(make_tile("L2A"), tmp_path / "dlr")
    one(folder, "DATASET.JSON").unlink()
    tree = ElementTree.parse(xml := one(folder, "METADATA.XML"))
    tree.find("metadata").remove(tree.find("metadata/producer"))
    tree.find("processing/correctionType").text = mode
    tree.find("processing/waterReflectanceProduct").text = product
    tree.write(xml)
    again = write_product(open_product(folder), tmp_path / "ours")
    for tile in map(open_product, (folder, again)):
        attrs = tile["reflectance"].attrs
        assert records.has_finding(tile, "dlr_water_product") == bool(name) == ("standard_name" not in attrs)
        assert not name or name in attrs["long_name"]
    assert ElementTree.parse(one(again, "METADATA.XML")).findtext("processing/correctionType") == mode


def test_projections_have_the_names_that_snap_reads():
    names = [projection_name(CRS.from_epsg(code)) for code in (32605, 32760, 4326, 3035, 32661)]
    assert names == ["UTM_Zone05_North", "UTM_Zone60_South", "Geographic", "LAEA-ETRS89", "EPSG:32661"]


def test_the_xml_of_a_cropped_l1b_has_the_rpcs_and_times_of_the_crop(rewritten, tmp_path):
    whole = rewritten[0].isel(band=[0, 100])
    folder = write_product(whole.isel(line=slice(2, 5), column=slice(1, None, 2)), tmp_path / "out")
    np.testing.assert_array_equal(open_product(folder)["rpc"], whole["rpc"])
    one(folder, "DATASET.JSON").unlink()
    crop = open_product(folder)
    line, column = Rpc(whole["rpc"].values[0]).to_image(44.2, 16.1, 1700.0)
    seen = Rpc(crop["rpc"].values[0]).to_image(44.2, 16.1, 1700.0)
    np.testing.assert_allclose(seen, [line - 2, (column - 1) / 2])
    np.testing.assert_array_equal(crop["frame_time_vnir"], whole["frame_time_vnir"][2:5])


def test_an_l1b_that_was_written_without_pixel_numbers_gets_them(tmp_path):
    tile = open_product(write_product(make_tile().drop_vars(["line", "column"]), tmp_path / "out"))
    assert {"line", "column"} <= set(tile.coords)


def test_a_clipped_l1c_is_corrected_as_its_crop_is(data, rewritten, tmp_path):
    """The real orbit's smile, RPCs, angles and mean spectrum, on a small map near the edge of the swath."""
    l1b, real, _ = rewritten
    spectrum = 1000 * np.array([float(mean.text) for mean in real.iterfind("product/bandStatistics/*/mean")])
    radiance = spectrum[:, None, None] * np.random.default_rng(0).uniform(0.9, 1.1, (12, 12))
    tile = l1b.drop_dims(["line", "column", "detector_column"]).assign_attrs(level="L1C")
    tile = tile.assign(radiance=(("band", "y", "x"), radiance.astype("f4"), l1b["radiance"].attrs))
    tile = tile.assign_coords(y=1786005.0 - 30 * np.arange(12), x=408015.0 + 30 * np.arange(12))
    tile = open_product(write_product(tile.sortby("wavelength").rio.write_crs(32638), tmp_path / "l1c"))
    crop = tile.isel(WINDOW)
    expected, result = (correct_atmosphere(part, aot550=0.2).load() for part in (crop, clipped(tile)))
    xr.testing.assert_equal(result, expected)
    assert result.attrs["notes"] == expected.attrs["notes"]
    assert result.attrs["warnings"] == expected.attrs["warnings"]
    assert {"smile", "corner_sun_zenith", "source_column_vnir"} <= set(result.variables)
    result.to_netcdf(tmp_path / "plain.nc")
    merged = merge_datasets([result.isel(y=slice(4)), result.isel(y=slice(3, None))])
    xr.testing.assert_equal(portable.restore(merged), result)
