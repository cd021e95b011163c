"""DEMs, references and control points as they are downloaded or exported. Real cases come first."""

import shutil

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose
from pyproj import CRS, Transformer
from rasterio.transform import from_origin

from enmap_nb.airborne import command
from enmap_nb.airborne.parameters import Parameters
from enmap_nb.formats import write_product
from enmap_nb.formats.auxiliary import dem
from enmap_nb.formats.auxiliary.reference import open_reference, read_onto
from enmap_nb.formats.parameters import OutputParameters
from enmap_nb.formats.sensors import hyspex
from tests.formats.helpers import make_tile, one, refused, write_tiff

RELIEF = 600 + np.arange(400, dtype="f4").reshape(20, 20) / 10


def raster(path, values=RELIEF, crs="EPSG:32611", unit=None, **tags):
    path.parent.mkdir(parents=True, exist_ok=True)
    write_tiff(path, values[None], crs=crs, transform=from_origin(698100, 3612500, 30, 30))
    with rasterio.open(path, "r+") as target:
        target.units = [unit or ""]
        target.update_tags(**tags)
    return path


def height(path):
    """At the cases' cube."""
    lon, lat = np.array([-114.8855, -114.8845]), np.array([32.629, 32.63])
    grid, files = dem.common_grid(dem.describe([path], "auto"), lon, lat, 15)
    return float(np.nanmedian(dem.mosaic(files, grid)))


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"dem-as-downloaded/{name}"
            for name in ("srtm", "copernicus", "NASADEM_HGT_n32w115.zip", "rasters_COP30.tar.gz")
        ),
        "dem-us-survey-foot/dem.tif",
    ],
)
def test_real_downloads(cases, name):
    assert height(cases / name) == pytest.approx(600, abs=0.01)


@pytest.mark.parametrize(
    ("stated", "metres"),
    [
        *(({"unit": unit}, 1200 / 3937) for unit in ("ftUS", "Foot_US", "us-ft", "U.S. survey feet")),
        *(({"unit": unit}, 0.3048) for unit in ("Feet", "international foot", "ft.")),
        ({"VERTICAL_UNITS": "feet"}, 0.3048),
        ({"unit": "cm"}, 0.01),
        ({"unit": "metre"}, 1),
    ],
)
def test_units_of_heights(tmp_path, stated, metres):
    assert dem.describe([raster(tmp_path / "a.tif", **stated)], "auto")[0].unit == metres


@pytest.mark.parametrize("packing", [None, "zip", "gztar"])
def test_a_dem_among_other_rasters(tmp_path, packing):
    folder = tmp_path / "plot {A}"
    for name in ("a_hillshade", "aot550", "dem_slope", "slope_dem", "b/layer1"):
        raster(folder / f"{name}.tif", RELIEF / 100)
    raster(folder / "c.tif", RELIEF.astype("u1"))
    write_tiff(folder / "a_picture.tif", RELIEF[None])
    raster(folder / "tiles/north_dem.tif")
    path = shutil.make_archive(tmp_path / "download", packing, folder) if packing else folder
    assert [file.path.name for file in dem.describe([path], "auto")] == ["north_dem.tif"]


def test_rasters_that_disagree_are_not_guessed_between(tmp_path):
    raster(tmp_path / "a.tif"), raster(tmp_path / "b.tif", RELIEF + 3)
    assert len(dem.describe([tmp_path], "auto")) == 2
    raster(tmp_path / "c.tif", RELIEF * 4)
    with refused("a.tif", "c.tif", "different values"):
        dem.describe([tmp_path], "auto")


def test_signs_of_undeclared_feet(tmp_path):
    def codes(sensor, **stated):
        files = dem.describe([raster(tmp_path / "a.tif", **stated)], "auto")
        return [finding.code for finding in dem.doubts(files, 620, sensor)]

    assert codes(2000) == codes(None, crs="EPSG:2230", unit="m") == []
    assert codes(500) == ["dem_above_sensor"]
    assert codes(None, crs="EPSG:2230") == ["dem_unit_doubtful"]


@pytest.mark.parametrize(("folder", "ending"), [("theia", "FRE_B4.tif"), ("browser", "B04_(Raw).tiff")])
def test_real_folders_give_their_red_band(cases, folder, ending):
    (reference,) = open_reference([cases / "reference-mask-taken" / folder])
    assert reference.name.endswith(ending) and reference.wavelength == 665


@pytest.mark.parametrize("names", [("blue", "nir", "red"), ("a_hillshade", "aerosol", "cloud_mask", "ortho")])
def test_a_reference_among_other_rasters(tmp_path, names):
    for name in names:
        raster(tmp_path / "in" / "scene" / f"{name}.tif")
    raster(tmp_path / "in" / "a.tif", (RELIEF > 610).astype("u1"))
    shutil.make_archive(tmp_path / "order" / "inner", "zip", tmp_path / "in")
    for path in (
        tmp_path / "in",
        tmp_path / "order",
        shutil.make_archive(tmp_path / "all", "zip", tmp_path / "order"),
    ):
        assert [reference.name for reference in open_reference([path])] == [f"{names[-1]}.tif"]


@pytest.mark.parametrize("container", ["geotiff", "netcdf"])
def test_an_enmap_product_is_a_reference(tmp_path, container):
    tile = make_tile("L2A")
    tile["cloud"][:], tile["cloud_shadow"][:] = 0, 0
    tile["cloud"][:4] = 1
    folder = write_product(tile, tmp_path / "001", OutputParameters(format=container))
    for path in (folder, one(folder, "METADATA.XML"), shutil.make_archive(tmp_path / "p", "zip", folder)):
        (reference,) = open_reference([path])
        image, _ = read_onto([reference], CRS(32632), tile.rio.transform(), (12, 10))
        assert reference.wavelength == 670 and np.isnan(image[:4]).all()
        assert_allclose(image[4:], tile["reflectance"][2, 4:], atol=1e-4)


def test_an_l1b_product_is_no_reference(tmp_path):
    with refused("no map coordinates", "L1C"):
        open_reference([write_product(make_tile(), tmp_path / "001")])


def test_envis_real_control_points(data, cases):
    folder = data / "hyspex"
    model = one(folder, "SWIR_384_sn3107_FOVexp_180deg_rotated.txt")
    parameters = Parameters(crs="EPSG:32606", convention="parge")
    points = cases / "gcp-envi-pts" / "gcp.pts"
    result, _ = command.with_control_points(folder / "20200912_swir_nav.csv", model, points, parameters)
    assert_allclose(result.angles, [-0.326, 0.237, -0.651], atol=1e-3)


def test_control_points_in_degrees_and_from_a_pixels_corner(tmp_path):
    head = "; ENVI GCP File\n; projection info = {Geographic Lat/Lon, WGS-84, units=Degrees}\n"
    rows = "0 -147.5 65.1 200.0 10.5 21.25\n0 -147.4 65.2 210.0 1.0 1.0\n"
    (path := tmp_path / "a.pts").write_text(f"{head}; ImageFile#, Map (x,y,elev), Image (x,y)\n;\n{rows}")
    points = hyspex.read_control_points(path, CRS(32606))
    right = Transformer.from_crs(4326, 32606, always_xy=True).transform(-147.5, 65.1)
    assert_allclose([points.easting[0], points.northing[0], points.height[0]], [*right, 200])
    assert (points.pixel.tolist(), points.line.tolist()) == ([9, -0.5], [19.75, -0.5])
    path.write_text(f"{head}; Map (x,y), Image (x,y)\n1 2 3 4\n")
    with refused("a.pts", "elev"):
        hyspex.read_control_points(path)


def test_navigation_on_a_map_and_in_feet(tmp_path):
    head = "line,Easting (m),Northing (m),Altitude (feet),roll,pitch,heading\n"
    (path := tmp_path / "nav.csv").write_text(
        head + "0,500000,7223175,1000,0,0,0\n1,500000,7223176,1000,0,0,0\n"
    )
    track = hyspex.read_navigation(path, "EPSG:32606")
    assert_allclose([track.longitude[0], track.height[0]], [-147, 304.8])
    with refused("nav.csv", "EPSG"):
        hyspex.read_navigation(path)


@pytest.mark.parametrize(("unit", "metres", "doubts"), [("Fuß", 0.3048, 0), ("masl", 1, 0), ("fathom", 1, 1)])
def test_an_unknown_unit_of_height_is_doubted(cases, tmp_path, unit, metres, doubts):
    (path := tmp_path / "dem.tif").write_bytes((cases / "dem-us-survey-foot/dem.tif").read_bytes())
    with rasterio.open(path, "r+") as target:
        target.units = [unit]
    files = dem.describe([path], "auto")
    assert files[0].unit == metres
    assert [doubt.code for doubt in dem.doubts(files, 600, None)] == ["dem_unit_doubtful"] * doubts
