"""ENVI radiance cubes: the real ones, hand-made ones, and headers as other programs write them."""

import numpy as np
import pytest
import rasterio
import rasterio.warp
from numpy.testing import assert_allclose, assert_array_equal

from enmap_nb import open_product
from enmap_nb.formats import find_products, write_product
from enmap_nb.formats.envi import radiance_units
from enmap_nb.formats.parameters import EnviParameters, OutputParameters
from tests.formats.helpers import no_computing, one, refused, write_envi

WAVELENGTH = np.array([450.0, 550.0, 650.0, 860.0, 1650.0, 2200.0])
RADIANCE = np.array([40.0, 38.0, 30.0, 70.0, 12.0, 2.0])[:, None, None] * np.linspace(0.9, 1.1, 6).reshape(
    2, 3
)
OBS = [1950.0, 80.0, 5.0, 163.7, 52.5, 50.0, 10.0, 200.0, 0.6, 18.7, 0.9906]
LOC = [-118.1275, 34.1392, 350.0]


def cube(folder, name="lawn_rdn", values=None, **fields):
    values = (RADIANCE / 10).astype("f4") if values is None else values
    return write_envi(folder / name, values, **{"wavelength": WAVELENGTH, "fwhm": [6.0] * 6} | fields)


def companion(folder, name, values, shape=(2, 3), **fields):
    write_envi(folder / name, np.array(values, float)[:, None, None] * np.ones(shape), **fields)


def said(tile):
    return " ".join(tile.attrs.get("notes", []) + tile.attrs.get("warnings", []))


def test_the_real_cube_with_loc(data):
    with no_computing():
        tile = open_product(data / "avirisng_cubes/ang20170323t202244_rdn.img")
    assert (tile.attrs["level"], tile.attrs["datatake"], tile.attrs["tile"]) == (
        "L1C",
        "ang20170323t202244",
        1,
    )
    assert_allclose(
        tile["radiance"][[35, 96, 254]].mean(("line", "column")), [61.72, 79.23, 13.81], atol=0.005
    )
    means = [tile[name].mean() for name in ("latitude", "longitude", "sun_zenith", "view_zenith")]
    assert_allclose(means, [32.63, -114.885, 32.5, 17.3], atol=0.05)
    assert tile.attrs["sensor_altitude"] == pytest.approx(19_800, abs=50)
    assert tile.attrs["mean_ground_elevation"] == pytest.approx(34, abs=0.5)
    assert tile.attrs["start_time"] == "2017-03-23T20:33:48Z"
    assert "slope" not in tile and "slope" in said(tile) and "assumed" in said(tile)
    assert not tile.attrs["warnings"]
    assert_array_equal(tile["detector"] == "SWIR", tile["wavelength"] >= 1000)


def test_the_real_cube_on_a_map(data):
    tile = open_product(data / "avirisng_cubes/ang20160910t185702_rdn.hdr")
    assert_allclose(tile["radiance"][[35, 96, 254]].mean(("y", "x")), [44.11, 46.46, 19.36], atol=0.005)
    with rasterio.open(data / "avirisng_cubes/ang20160910t185702_rdn.img") as image:
        assert tile.rio.transform().almost_equals(image.transform) and tile.rio.crs.to_epsg() == 32611
    assert tile["wavelength"][0] == 376.44 and float(tile["slope"].max()) == pytest.approx(48, abs=1)
    assert tile.attrs["start_time"] == "2016-09-10T18:57:02Z"
    assert tile.attrs["sensor_above_ground"] == pytest.approx(1900, abs=20)
    assert all(words in said(tile) for words in ("band widths", "utc", "sea level"))


def test_prism_with_west_counted_positive_and_junk_bands(data, tmp_path):
    folder = data / "santamonica_prism"
    centres, radiance = np.loadtxt(folder / "D8W_radiance.txt").T
    write_envi(
        tmp_path / "prm20151026t173213_rdn_v1h_img", radiance[:, None, None], ending="", wavelength=centres
    )
    for role in ("obs", "loc"):
        companion(
            tmp_path, f"prm20151026t173213_rdn_v1h_{role}_ort", np.loadtxt(folder / f"D8W_{role}.txt"), (1, 1)
        )
    tile = open_product(tmp_path)
    assert_allclose(tile["wavelength"], 1000 * centres)
    assert_allclose([tile["longitude"][0, 0], tile["sun_zenith"][0, 0]], [-118.4854, 55.21046])
    assert tile.attrs["sensor_altitude"] == pytest.approx(20_081, abs=2)
    assert "degrees west" in said(tile) and not tile.attrs["warnings"]


@pytest.mark.parametrize(
    "fields",
    [
        {"interleave": "bip"},
        {"interleave": "bsq", "ending": ".dat"},
        {"values": (RADIANCE / 10).astype(">f8"), "ending": ""},
        {"wavelength": WAVELENGTH / 1000, "fwhm": [0.006] * 6, "wavelength_units": "Micrometers"},
        {"wavelength": None, "band_names": [f"{centre} Nanometers" for centre in WAVELENGTH]},
        {
            "values": np.rint(RADIANCE * 100 - 1000).astype(">i2"),
            "data_gain_values": [1e-3] * 6,
            "data_offset_values": [1] * 6,
        },
        {"values": RADIANCE / 1000, "data_units": "W m-2 sr-1 nm-1"},
        {"values": RADIANCE[::-1] / 10, "wavelength": WAVELENGTH[::-1]},
    ],
)
def test_headers_of_other_programs(tmp_path, fields):
    tile = open_product(cube(tmp_path, **fields))
    assert_allclose(tile["radiance"], RADIANCE, atol=0.006)
    assert_array_equal(tile["wavelength"], WAVELENGTH)
    assert_allclose(tile["fwhm"], 6)


def test_a_header_from_windows_with_an_offset_and_fill(tmp_path):
    values = (RADIANCE / 10).astype("f4")
    values[:, 0, 0], values[2, 1, 1] = -1, np.inf
    header = cube(
        tmp_path, values=values, data_ignore_value=-1, header_offset=3, description=["a = b,\n Zoë"]
    )
    (tmp_path / "lawn_rdn.img").write_bytes(b"abc" + (tmp_path / "lawn_rdn.img").read_bytes())
    text = header.read_text(encoding="utf-8").upper().replace(", ", " ,\n  ") + "; bands = 1\n"
    header.unlink()
    (tmp_path / "lawn_rdn.img.HDR").write_text(text, encoding="utf-16", newline="\r\n")
    assert open_product(tmp_path)["radiance"].isnull().sum(("line", "column")).values.tolist() == [
        1,
        1,
        2,
        1,
        1,
        1,
    ]


def test_integers_with_a_gain_file(tmp_path):
    factors = np.array([300, 300, 300, 300, 600, 1200])
    cube(
        tmp_path,
        "f170323t01p00r06rdn_e_sc01_ort_img",
        np.rint(RADIANCE / 10 * factors[:, None, None]).astype(">i2"),
    )
    np.savetxt(tmp_path / "f170323t01p00r06rdn_e.gain", np.column_stack([factors, np.arange(1, 7)]))
    companion(tmp_path, "f170323t01p00r06rdn_e_obs_ort", OBS)
    tile = open_product(tmp_path)
    assert_allclose(tile["radiance"], RADIANCE, atol=0.02)
    assert tile.attrs["start_time"] == "2017-03-23T18:42:00Z"


@pytest.mark.parametrize(
    ("words", "factor"),
    [
        ("uW cm-2 nm-1 sr-1", 10),
        ("Calibrated radiance (µW/cm²/sr/nm)", 10),
        ("microwatts per centimeter_squared per nanometer per steradian", 10),
        ("W/(m^2 sr micron)", 1),
        ("mW/m2/sr/nm", 1),
        ("mW/(cm2*sr*um)", 10),
        ("W/m^2/sr/nm", 1000),
        ("new flight, 2 m pixels", None),
    ],
)
def test_spellings_of_units(words, factor):
    assert radiance_units.stated({"description": words}) == (factor and ("description", factor))


@pytest.mark.parametrize("factor", [1, 1e-3])
def test_an_implausible_radiance_is_refused_until_its_unit_is_given(tmp_path, factor):
    header = cube(tmp_path, values=RADIANCE * factor)
    companion(tmp_path, "lawn_obs", OBS)
    with refused("lawn_rdn.img", "implausible", "assumed", "envi.radiance_unit"):
        open_product(header)
    given = EnviParameters(radiance_unit="mW/m2/sr/nm" if factor == 1 else "W/m2/sr/nm")
    assert_allclose(open_product(header, given)["radiance"], RADIANCE, rtol=1e-6)


def test_local_time_given_as_utc_is_not_blamed_on_the_unit(tmp_path):
    with refused("lawn_rdn.img", "below the horizon", "UTC"):
        open_product(
            cube(tmp_path), EnviParameters(time="2017-11-08T10:42", latitude=LOC[1], longitude=LOC[0])
        )


def test_each_cube_finds_its_own_companions(tmp_path):
    for name, zenith in (("lawn", 52.5), ("lawn_2", 40), ("Zoë's lot", 30)):
        cube(tmp_path, f"{name}_rdn")
        companion(tmp_path, f"{name}_obs", [*OBS[:4], zenith, *OBS[5:]])
    found = {ref.datatake: float(ref.open()["sun_zenith"].mean()) for ref in find_products(tmp_path)}
    assert found == {"Zoe_s_lot": 30, "lawn": 52.5, "lawn_2": 40}
    companion(tmp_path, "lawn_obs", OBS, shape=(3, 3))
    with refused("lawn_obs.img", "3 × 3"):
        open_product(tmp_path / "lawn_rdn.hdr")


def test_a_cube_without_a_date_gets_the_day_that_fits_its_sun(tmp_path):
    companion(tmp_path, "obs", OBS)
    companion(tmp_path, "loc", LOC[::-1], band_names=["Elevation (m)", "Latitude", "Longitude"])
    tile = open_product(cube(tmp_path, "radiance"))
    assert tile.attrs["start_time"][:10] in ("2000-11-07", "2000-11-08", "2000-11-09") and "No date" in said(
        tile
    )
    assert tile.attrs["sensor_altitude"] == pytest.approx(350 + 1950 * np.cos(np.radians(5)), abs=0.1)


def test_parameters_state_what_one_pixel_lacks(tmp_path):
    write_envi(tmp_path / "pixel", np.full((20, 1, 1), 3.0))
    with refused("pixel.img", "envi.bands"):
        open_product(tmp_path)
    rows = [f"{number};0,{45 + number};0,006" for number in range(20)]
    (tmp_path / "bands.csv").write_text("\n".join(["band;centre;width", *rows]), encoding="utf-16")
    bare = open_product(tmp_path, EnviParameters(bands=tmp_path / "bands.csv"))
    assert "sun_zenith" not in bare and "envi.sun_zenith" in bare.attrs["warnings"][0]
    assert "sensor_altitude" not in bare.attrs and "above the atmosphere" in said(bare)
    place = {"latitude": LOC[1], "longitude": LOC[0], "ground_elevation": 350, "sensor_altitude": 2300}
    tile = open_product(
        tmp_path, EnviParameters(bands=tmp_path / "bands.csv", time="2017-11-08T10:42-08:00", **place)
    )
    assert float(tile["sun_zenith"][0, 0]) == pytest.approx(52.5, abs=0.2)
    assert (tile["wavelength"][1], tile["fwhm"][1], tile["view_zenith"], tile["elevation"]) == (
        460,
        6,
        0,
        350,
    )
    assert (tile.attrs["sensor_altitude"], tile.attrs["start_time"]) == (2300, "2017-11-08T18:42:00Z")


@pytest.mark.parametrize("container", ["geotiff", "bil"])
def test_a_rotated_map_is_kept(tmp_path, container):
    place = ["UTM", 1, 1, 396000, 3778000, 2, 2, 11, "North", "WGS-84", "units=Meters", "rotation=-63.0"]
    tile = open_product(cube(tmp_path, map_info=place, sun_elevation=40, sun_azimuth=160))
    folder = write_product(tile, tmp_path / "out", OutputParameters(format=container))
    written = one(folder, "SPECTRAL_IMAGE." + {"geotiff": "TIF", "bil": "BIL"}[container])
    with rasterio.open(tmp_path / "lawn_rdn.img") as original, rasterio.open(written) as ours:
        assert ours.transform.almost_equals(original.transform) and ours.crs.to_epsg() == 32611
        place = rasterio.warp.transform(original.crs, "EPSG:4326", *np.array([original.xy(1, 2)]).T)
    back = open_product(folder)
    assert_allclose([[back["longitude"][1, 2]], [back["latitude"][1, 2]]], place, rtol=1e-10)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"lines": 3}, "header describes"),
        ({"data_type": 2}, "header describes"),
        ({"data_type": 6}, "data type 6"),
        ({"samples": None}, "'samples'"),
        ({"fwhm": [6, 6]}, "2 values"),
        ({"wavelength": [1, 2, 3, 4, 5, 6]}, "envi.bands"),
        ({"ending": ".txt"}, "no data file"),
    ],
)
def test_faults(tmp_path, fields, words):
    with refused("lawn_rdn", words):
        open_product(cube(tmp_path, **fields))


def test_reflectance_from_another_program_is_l2a(tmp_path):
    header = cube(
        tmp_path, "scene", np.full((6, 2, 3), 2500, "i2"), reflectance_scale_factor=10000, bbl=[1] * 5 + [0]
    )
    tile = open_product(header)
    assert tile.attrs["level"] == "L2A" and tile["good_band"].values.tolist() == [True] * 5 + [False]
    assert_allclose(tile["reflectance"], 0.25)


@pytest.mark.parametrize(
    ("name", "stated", "given", "sensor"),
    [
        ("lawn_rdn", "Unknown", None, "unknown"),
        ("ang20171108t184227_rdn_v2p11_img", "Unknown", None, "AVIRIS-NG"),
        ("ang20171108t184227_rdn_v2p11_img", "AVIRIS", None, "AVIRIS-NG"),
        ("prm20151026t173213_rdn", None, None, "PRISM"),
        ("emit20220815t042838_o22703_s002_l1b_rdn", None, None, "EMIT"),
        ("AV320230711t225833_000_L1B_RDN_3f4aef90_RDN", None, None, "AVIRIS-3"),
        ("prm20151026t173213_rdn", "HYSPEX VNIR-1800", None, "HySpex"),
        ("lawn_rdn", "AisaFENIX", None, "AisaFENIX"),
        ("lawn_rdn", "PRISM", "enmap", "EnMAP"),
    ],
)
def test_the_sensor_is_named(tmp_path, name, stated, given, sensor):
    header = cube(tmp_path, name, sensor_type=stated, data_units="uW/cm2/sr/nm")
    assert open_product(header, EnviParameters(sensor=given)).attrs["sensor"] == sensor
