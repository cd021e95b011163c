"""What ENVI files declare or leave out: units, maps, times, fill and companions. Real cases come first."""

import gzip
import pickle

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError
from pyproj import Transformer

from enmap_nb import open_product, records
from enmap_nb.formats import find_products, units
from enmap_nb.formats.envi import cubes
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.formats.raster import grids
from tests.formats.helpers import no_computing, one, refused, write_envi, write_tiff
from tests.formats.test_envi_cubes import LOC, OBS, RADIANCE, WAVELENGTH, companion, cube

UTM = ["UTM", 1, 1, 396040, 3778190, 2, 2, 11, "North", "WGS-84"]
SUN = {"sun_elevation": 37.5, "sun_azimuth": 163.7}
OBS_NAMES = ["Path length (m)", "To-sensor azimuth", "To-sensor zenith", "To-sun azimuth", "To-sun zenith"]


def opened(path, **given):
    with no_computing():
        return open_product(path, EnviParameters(**given))


def at_860(values):
    return float(values[np.abs(values["wavelength"].values - 860).argmin()].compute().median())


def first(tile, *names):
    return [float(tile[name][0, 0]) for name in names]


def place(tile):
    return grids.geographic(tile, np.array(0), np.array(0))


def warned(tile):
    return {finding.code for finding in records.findings(tile) if finding.severity == "warning"}


def test_jpls_current_names(cases):
    tile = opened(one(cases / "envi-aviris3-names", "RDN.hdr"))
    assert_allclose([tile["sun_zenith"].mean(), tile["view_zenith"].mean()], [32.46, 17.49], atol=0.005)
    assert_allclose(first(tile, "latitude", "longitude"), [32.6287, -114.8858], atol=5e-5)
    assert tile.attrs["sensor"] == "AVIRIS-3" and not warned(tile)


@pytest.mark.parametrize(
    "folder",
    [
        "data-file/rad",
        "data-file/gzip",
        *(f"scaled-radiance/{name}" for name in ("arsf", "microflick", "specim2")),
    ],
)
def test_real_radiance_in_other_files_and_units(cases, folder):
    tile = opened(one(cases / f"envi-{folder}", ".hdr"))
    assert at_860(tile["radiance"]) == pytest.approx(65.2, abs=0.05) and not warned(tile)


def test_a_date_alone_is_not_midnight(cases):
    folder = cases / "envi-date-without-time"
    with refused("line_rdn", "no time of day", "envi.time"):
        opened(folder / "date_only")
    for tile in (opened(folder / "date_only", time="201703232034"), opened(folder / "hyspex_keys")):
        assert first(tile, "sun_zenith") == pytest.approx([33.3], abs=0.05)


@pytest.mark.parametrize(
    ("folder", "right", "digits"),
    [
        ("ed50", (-3.58485, 39.74654), 5),
        ("feet", (-114.88515, 32.62959), 5),
        ("stateplane", (-114.88600, 32.62797), 5),
        ("albers", (-114.94996, 32.46783), 5),
        ("letterH", (149.180, -35.2234), 3),
    ],
)
def test_maps_without_wkt(cases, folder, right, digits):
    tile = opened(cases / "envi-map-info" / folder)
    assert_allclose(place(tile), right, atol=10**-digits, rtol=0)
    assert not warned(tile)


def test_stale_wavelengths_in_obs_and_loc(cases):
    tile = opened(one(cases / "envi-obs-stale-wavelengths", "rdn_two_px.hdr"))
    assert_allclose(first(tile, "sun_zenith", "view_zenith"), [40.99, 15.78], atol=0.005)
    assert tile.attrs["sensor_above_ground"] == pytest.approx(5675 * np.cos(np.radians(15.78)), rel=0.003)


@pytest.mark.parametrize(
    ("folder", "right"),
    [
        ("envi-reflectance-read-as-radiance/plot*.hdr", 0.332),
        ("envi-reflectance-read-as-radiance/headwall_name", 0.25),
        ("envi-reflectance-read-as-radiance/units_say_reflectance", 0.25),
        ("geotiff-wavelength-domains/imagery", 0.25),
        ("geotiff-wavelength-domains/envi_domain", 0.25),
    ],
)
def test_real_reflectance(cases, folder, right):
    (product,) = find_products(next(cases.glob(folder)))
    tile = product.open()
    assert (product.level, tile.attrs["level"], warned(tile)) == ("l2a", "L2A", set())
    assert at_860(tile["reflectance"]) == pytest.approx(right, abs=5e-4)
    if "geotiff" in folder:
        assert tile.sizes["band"] == 425 and tile["wavelength"][0] == pytest.approx(376.86)


def test_reflectance_that_nothing_declares_is_known_by_its_spectrum(cases):
    tile = opened(cases / "envi-reflectance-refused")
    assert float(tile["reflectance"].compute().median()) == pytest.approx(0.4712, abs=1e-4)
    assert records.has_finding(tile, "quantity_from_spectrum")


def test_real_undeclared_fill(cases):
    assert opened(one(cases / "envi-undeclared-fill", ".hdr"))["reflectance"].count() == 0
    empty = opened(cases / "envi-undeclared-fill" / "classic")["radiance"].isnull().values
    assert empty[:, 0, 0].all() and empty.sum() == 425


def test_a_misleading_name_is_doubted_and_a_parameter_outranks_it(data, tmp_path):
    real = opened(data / "avirisng_cubes/ang20170323t202244_rdn.img")
    bands = {"wavelength": real["wavelength"].values, "fwhm": real["fwhm"].values}
    write_envi(tmp_path / "a_refl", real["radiance"].values / 10, **bands, **SUN)
    (product,) = find_products(tmp_path)
    assert "quantity_doubtful" in warned(product.open())
    given = EnviParameters(quantity="radiance")
    assert (product.level, cubes.as_declared(product, given).level) == ("l2a", "l1c")
    assert_allclose(product.open(given)["radiance"], real["radiance"], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("W/m2/sr/um * 100", 0.01),
        ("0.01 W m⁻² sr⁻¹ µm⁻¹", 0.01),
        ("10^-2 W m-2 sr-1 um-1", 0.01),
        ("uW cm-2 nm-1 sr-1, scaled by 1,000", 0.01),
        ("1000 x uW/(cm^2 sr nm)", 0.01),
        ("(mW/cm^2*str*um)*1000.00", 0.01),
        ("W/(m**2*sr*nm)", 1000),
        ("Wm-2sr-1nm-1", 1000),
        ("mW.m-2.sr-1.nm-1", 1),
        ("line 100 uW/cm2/sr/nm, 2017/11/08", 10),
        ("µflicks", 0.01),
    ],
)
def test_radiance_with_any_factor(text, factor):
    assert np.prod(units.radiance(text)) == pytest.approx(factor)


@pytest.mark.parametrize(
    ("full", "fields", "given", "doubts"),
    [
        (100, {"data_units": "%"}, {}, set()),
        (100, {"data_units": "Reflectance (percent)", "reflectance_scale_factor": 1}, {}, set()),
        (1000, {"z_plot_titles": ["nm", "Reflectance x 1000"]}, {}, set()),
        (1e4, {"description": ["Reflectance [% * 100]"]}, {}, set()),
        (1e4, {"reflectance_scale_factor": 1e-4}, {}, set()),
        (1e4, {"reflectance_scale_factor": 1e4, "data_gain_values": [1] * 6}, {}, set()),
        (255, {"reflectance_scale_factor": 1e4}, {"scale": 1 / 255}, set()),
        (100, {}, {"quantity": "reflectance"}, {"reflectance_scale_doubtful"}),
    ],
)
def test_reflectance_in_per_cent_or_scaled(tmp_path, full, fields, given, doubts):
    tile = opened(cube(tmp_path, values=RADIANCE / 200 * full, **fields), **given)
    assert_allclose(tile["reflectance"], RADIANCE / 200, rtol=1e-6)
    assert warned(tile) == doubts


def test_a_scale_that_cannot_be_is_refused(tmp_path):
    with refused("lawn_rdn", "envi.scale"):
        opened(cube(tmp_path, values=RADIANCE * 50, reflectance_scale_factor=1))


def test_radiance_that_is_off_by_ten_suggests_what_fits(tmp_path):
    with refused("envi.radiance_unit=mW/m2/sr/nm"):
        opened(cube(tmp_path, values=RADIANCE, **SUN))
    with refused("envi.scale=0.01 "):
        opened(cube(tmp_path, values=RADIANCE * 10, **SUN))
    assert_allclose(opened(tmp_path, scale=0.01)["radiance"], RADIANCE, rtol=1e-6)
    with refused("envi.scale=0.1 "):
        opened(cube(tmp_path, values=RADIANCE * 10, data_units="W/m2/sr/um * 10000", **SUN))
    dark = opened(cube(tmp_path, data_units="W/m2/sr/um", **SUN))
    assert "envi.radiance_unit=uW/cm2/sr/nm" in dark.attrs["warnings"][0]
    sea = np.array([16.0, 7, 3, 0.5, 0.1, 0.01])[:, None, None]
    assert "that of water" in opened(cube(tmp_path, values=sea, **SUN)).attrs["warnings"][0]


@pytest.mark.parametrize(
    ("place_as", "epsg", "corner", "doubts"),
    [
        (["UTM", 1, 1, 396.04, 3778.19, 0.002, 0.002, 11, "North", "WGS-84", "units=Km"], 32611, 396040, 0),
        ([*UTM[:3], 396040 * 3937 / 1200, *UTM[4:], "units=US Survey Feet"], 32611, 396040, 0),
        ([*UTM[:8], "S", "WGS-84"], 32611, 396040, 0),
        ([*UTM[:4], 6100000, 2, 2, 55, "S", "WGS-84"], 32755, 396040, 0),
        ([*UTM[:7], 32, "North", "ETRS-89"], 25832, 396040, 0),
        ([*UTM[:9], "NAD83"], 26911, 396040, 0),
        ([*UTM[:9], "North America 1927"], 26711, 396040, 0),
        ([*UTM[:9], "Hu-Tzu-Shan"], 32611, 396040, 1),
        (["Geographic Lat/Lon", 1, 1, -3, 40, 1e-4, 1e-4, "European 1950", "units=Degrees"], 4230, -3, 0),
    ],
)
def test_units_hemispheres_and_datums_of_map_info(tmp_path, place_as, epsg, corner, doubts):
    tile = opened(cube(tmp_path, map_info=place_as, **SUN))
    assert (tile.rio.crs.to_epsg(), len(warned(tile))) == (epsg, doubts)
    assert tile.rio.transform().c == pytest.approx(corner, abs=1e-3)


def test_a_map_that_cannot_be_read_can_be_declared(tmp_path):
    header = cube(tmp_path, map_info=["Gauss-Boaga", *UTM[1:7], "units=Meters"], **SUN)
    assert warned(opened(header)) == {"map_doubtful"}
    tile = opened(header, crs="EPSG:32611")
    assert_allclose(place(tile), LOC[:2], atol=1e-3)
    assert not warned(tile)


@pytest.mark.parametrize(
    ("changes", "names"),
    [
        ({0: 1.95}, {0: "Path length (km)"}),
        ({0: 1950 / 0.3048}, {0: "Slant range [feet]"}),
        ({4: 37.5}, {4: "Solar elevation (deg, above horizon)"}),
        ({4: np.cos(np.radians(52.5))}, {4: "cos(solar zenith)"}),
        ({2: np.radians(5)}, {2: "To-sensor zenith (radians)"}),
        (dict(zip(range(1, 5), np.radians(OBS[1:5]))), {}),
    ],
)
def test_units_in_the_names_of_obs_bands(tmp_path, changes, names):
    values = [changes.get(band, value) for band, value in enumerate(OBS[:5])]
    companion(tmp_path, "lawn_obs", values, band_names=[names.get(*band) for band in enumerate(OBS_NAMES)])
    tile = opened(cube(tmp_path))
    assert_allclose(first(tile, "view_zenith", "sun_azimuth", "sun_zenith"), [5, 163.7, 52.5], rtol=1e-6)
    assert tile.attrs["sensor_above_ground"] == pytest.approx(1942.6, abs=0.1)


def test_positions_in_utm_and_heights_in_feet(tmp_path):
    east, north = Transformer.from_crs(4326, 32611, always_xy=True).transform(*LOC[:2])
    names = ["Easting (m)", "Northing (m)", "Elevation (ft)"]
    header = cube(tmp_path, **SUN)
    for description, given in (("UTM zone 11 North", {}), ("IGM", {"crs": "EPSG:32611"})):
        companion(
            tmp_path, "lawn_igm", [east, north, 350 / 0.3048], band_names=names, description=description
        )
        assert_allclose(first(opened(header, **given), "longitude", "latitude", "elevation"), LOC)
    assert warned(opened(header)) == {"loc_without_crs"}


def test_companions_can_be_named(tmp_path):
    (tmp_path / "aux").mkdir()
    companion(tmp_path / "aux", "angles", OBS)
    write_tiff(tmp_path / "aux/places.tif", np.array(LOC)[:, None, None] * np.ones((2, 3)))
    tile = opened(cube(tmp_path), obs=tmp_path / "aux/angles.img", loc=tmp_path / "aux/places.tif")
    assert_allclose(first(tile, "sun_zenith", "longitude", "elevation"), [52.5, LOC[0], 350])


def test_reflectance_takes_its_place_and_time(tmp_path):
    companion(tmp_path, "ang20171108t184227_rdn_v2p11_loc", LOC)
    companion(tmp_path, "ang20171108t184227_rdn_v2p11_igm", LOC, shape=(3, 3))
    tile = opened(cube(tmp_path, "ang20171108t184227_rfl_v2p11", RADIANCE / 200))
    assert_allclose(first(tile, "longitude", "latitude", "elevation"), LOC)
    assert tile.attrs["start_time"] == "2017-11-08T18:42:27Z" and not warned(tile)


def test_scenes_of_one_flight_line_keep_their_own_companions(tmp_path):
    for scene, zenith in (("000", 52.5), ("001", 50)):
        cube(tmp_path, f"ang20171108t184227_{scene}_L1B_RDN_3f4aef90_RDN_ORT")
        companion(tmp_path, f"ang20171108t184227_{scene}_L1B_ORT_88275100_OBS_ORT", [*OBS[:4], zenith])
    assert [first(ref.open(), "sun_zenith") for ref in find_products(tmp_path)] == [[52.5], [50]]


def test_a_rectified_cube_with_unrectified_companions(tmp_path):
    header, heights = cube(tmp_path, map_info=UTM), 350 + np.arange(12.0).reshape(3, 4)
    write_envi(tmp_path / "lawn_loc", np.stack([heights * 0 + LOC[0], heights * 0 + LOC[1], heights]))
    companion(tmp_path, "lawn_obs", OBS, shape=(3, 4))
    tile = opened(header)
    assert tile.attrs["mean_ground_elevation"] == 356 and warned(tile) == {"layers_unrectified"}
    write_envi(tmp_path / "lawn_glt", np.array([[[1, 2, -4], [0, 1, 3]], [[1, 1, -2], [0, 3, 3]]], "i2"))
    tile = opened(header)
    assert_array_equal(tile["elevation"], [[350, 351, 357], [np.nan, 358, 360]])
    assert not warned(tile)


@pytest.mark.parametrize(
    ("given", "code"),
    [
        ({"time": "2017-11-08T19:42"}, "sun_mismatch"),
        ({"ground_elevation": 1148}, "heights_disagree"),
        ({"sensor_altitude": 7500}, "heights_disagree"),
        ({"longitude": -118.5}, "place_mismatch"),
    ],
)
def test_statements_are_checked_against_each_other(tmp_path, given, code):
    companion(tmp_path, "lawn_obs", OBS)
    companion(tmp_path, "lawn_loc", LOC)
    header = cube(tmp_path, map_info=UTM, acquisition_time="2017-11-08")
    assert opened(header).attrs["start_time"] == "2017-11-08T18:42:00Z" and not warned(opened(header))
    assert warned(opened(header, **given)) == {code}


@pytest.mark.parametrize("time", [201711081842, "20171108184200", "20171108t184200", "8.11.2017 18:42 UTC"])
def test_spellings_of_a_time(time):
    assert EnviParameters(time=time).time.isoformat() == "2017-11-08T18:42:00"


@pytest.mark.parametrize(
    "time", ["2017-11-08", 20171108, "2017-11-08+01:00", 1711081842, "18:42", "1/2/2017 10:00"]
)
def test_what_is_no_date_and_time_is_refused(time):
    with pytest.raises(ValidationError, match="write it like"):
        EnviParameters(time=time)


@pytest.mark.parametrize(
    "fields",
    [
        {"acquisition_date": "DATE(dd-mm-yyyy): 08-11-2017", "GPS_Start_Time": "UTC TIME: 18:42:00.2"},
        {"acquisition_date": "2017-11-08", "acquisition_time": "18:42:00"},
        {"acquisition_time": "2017-11-08T00:00:00Z", **SUN},
    ],
)
def test_times_in_headers(tmp_path, fields):
    start = opened(cube(tmp_path, map_info=UTM, **fields)).attrs["start_time"]
    # The sun's angles are rounded to 0.1°, and give the time to a minute.
    assert start == "2017-11-08T18:42:00Z" or ("sun_azimuth" in fields and start == "2017-11-08T18:43:00Z")


@pytest.mark.parametrize(
    ("fill", "dtype"), [(0, "f4"), (-0.01, "f4"), (-50, ">i2"), (0, "u2"), (65535, "u2")]
)
def test_undeclared_fill_is_no_data_and_dark_pixels_are_not(tmp_path, fill, dtype):
    values = (RADIANCE * 100).astype(dtype)
    values[:, 0, 0] = values[1:, 1, 1] = fill
    tile = opened(cube(tmp_path, values=values, interleave="bip", **SUN), scale=1e-3)
    assert tile["radiance"].isnull().sum("band").values.tolist() == [[6, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize("ending", [".cube", ".spec", ".img.gz"])
def test_other_endings(tmp_path, ending):
    header = cube(tmp_path, ending=ending)
    (tmp_path / "lawn_rdn.bak2").write_text("something else")
    if ending.endswith("gz"):
        (data := one(tmp_path, ending)).write_bytes(gzip.compress(data.read_bytes()))
    assert_allclose(opened(header)["radiance"], RADIANCE, rtol=1e-6)
    if ending.endswith("gz"):
        data.write_bytes(data.read_bytes()[:-12])
        with refused("lawn_rdn.img.gz", "cut off"):
            opened(header)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("where", ["dataset", "domain", "sidecar", "header"])
def test_wavelengths_of_a_geotiff(tmp_path, where):
    centres, path, values = np.arange(400.0, 600, 10), tmp_path / "a.tif", np.full((20, 2, 2), 0.25, "f4")
    write_tiff(path, values)
    if where == "header":
        write_envi(tmp_path / "a", values, wavelength=centres, reflectance_scale_factor=1)
        (tmp_path / "a.img").unlink()
    elif where == "sidecar":
        band = '<PAMRasterBand band="{}"><Metadata><MDI key="wavelength">{}</MDI></Metadata></PAMRasterBand>'
        bands = "".join(band.format(*entry) for entry in enumerate(centres, 1))
        (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    else:
        with rasterio.open(path, "r+") as target:
            if where == "dataset":
                target.update_tags(Wavelengths=str(centres.tolist()))
            for band in target.indexes if where == "domain" else ():
                target.update_tags(band, ns="SPECTRAL", WAVELENGTH=f"{centres[band - 1]} nm")
    assert_array_equal(opened(path)["reflectance"]["wavelength"], centres)


def test_a_tile_is_plain_and_all_its_findings_have_codes(tmp_path):
    companion(tmp_path, "lawn_obs", [*OBS[:6], 90, *OBS[7:]])
    tile = opened(cube(tmp_path, map_info=[*UTM, "rotation=10"], fwhm=None))
    assert records.UNCLASSIFIED not in {finding.code for finding in records.findings(tile)}
    pickle.loads(pickle.dumps(tile)).to_netcdf(tmp_path / "tile.nc")
    with xr.open_dataset(tmp_path / "tile.nc") as back:
        assert records.findings(back) == records.findings(tile)
        assert_array_equal(back["wavelength"], WAVELENGTH)
