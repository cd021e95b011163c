"""The front door: arrays in, reflectance and products out."""

import re
import subprocess
import sys
from datetime import date, datetime, timedelta, timezone
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import enmap_nb as en
from enmap_nb.l2a import runs, stages
from testbed import ROOT
from testbed.scenes import pasadena

CALTECH = {"time": "2017-11-08T18:42:27Z", "longitude": -118.1275, "latitude": 34.1392, "elevation": 350}
YEMEN = {"time": "2022-06-09T08:09:50Z", "longitude": 45.0, "latitude": 14.0}


def codes(tile):
    return {finding.code for finding in en.findings(tile)}


def targets(data, values=None, **changed):
    wavelength, fwhm = pasadena.bands(data)
    arguments = {"unit": "uW/cm2/sr/nm", "wavelength": wavelength, "fwhm": fwhm, "sensor": "AVIRIS-NG"}
    values = pasadena.radiance(data).T if values is None else values
    return en.make_tile(values, **(arguments | CALTECH | {"sensor_altitude": 2300} | changed))


@pytest.fixture(scope="module")
def corrected(data):
    return en.correct_atmosphere(targets(data), aot550=0.06, aerosol="rural")


def readme_example(**names):
    """Runs the README's three statements on the given arrays."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    exec(
        next(code for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL) if "make_tile" in code),
        names,
    )
    return names["surface"]


def rmse(data, reflectance):
    scored = pasadena.within(pasadena.bands(data)[0], pasadena.WINDOWS)
    return np.sqrt(np.mean((reflectance - pasadena.field(data)[0].T)[scored] ** 2, axis=0))


def test_the_readmes_example_on_pasadena(data):
    wavelength, fwhm = pasadena.bands(data)
    surface = readme_example(radiance=pasadena.radiance(data).T, wavelength=wavelength, fwhm=fwhm)
    assert surface["reflectance"].dims == surface["reflectance_uncertainty"].dims == ("band", "point")
    assert surface["aot550"].dims == surface["aot550_uncertainty"].dims == ("point",)
    assert (rmse(data, surface["reflectance"].values) < 0.013).all()


def test_the_in_orbit_mean_spectrum_in_three_statements(data):
    root = ElementTree.parse(next((data / "enmap" / "in_orbit").glob("*.XML"))).getroot()
    bands = root.findall("specific/bandCharacterisation/bandID")
    centre = root.find("base/spatialCoverage/boundingPolygon/point[frame='center']")
    tile = en.make_tile(
        [float(mean.text) for mean in root.findall("product/bandStatistics/bandID/mean")],
        unit="W/m2/sr/nm",
        sensor="EnMAP",
        wavelength=[float(band.findtext("wavelengthCenterOfBand")) for band in bands],
        fwhm=[float(band.findtext("FWHMOfBand")) for band in bands],
        time=root.findtext("base/temporalCoverage/startTime"),
        longitude=float(centre.findtext("longitude")),
        latitude=float(centre.findtext("latitude")),
        elevation=float(root.findtext("specific/meanGroundElevation")),
    )
    surface = en.correct_atmosphere(tile)
    assert surface["reflectance"].dims == ("band",)
    assert (np.diff(surface["wavelength"]) > 0).all()
    assert (surface["detector"] == "VNIR").sum() == 91
    assert float(surface["water_vapour"]) == pytest.approx(1.066, rel=0.1)  # DLR's
    at = (
        surface["reflectance"]
        .swap_dims(band="wavelength")
        .sel(wavelength=[2270, 2340, 2385], method="nearest")
    )
    assert at[1] < 0.97 * (at[0] + at[2]) / 2  # limestone


def test_arrays_give_what_their_envi_cube_gives(data, corrected, tmp_path):
    cube = en.open_product(pasadena.write_cube(data, tmp_path))
    from_file = en.correct_atmosphere(cube, aot550=0.06, aerosol="rural")
    scored = pasadena.within(pasadena.bands(data)[0], pasadena.WINDOWS)
    assert_allclose(
        corrected["reflectance"][scored], from_file["reflectance"][scored, 0], rtol=0.015, atol=1e-3
    )
    assert (rmse(data, corrected["reflectance"].values) < [0.012, 0.012, 0.007]).all()


def test_order_and_unit_of_the_input_do_not_matter(data, corrected):
    wavelength, fwhm = pasadena.bands(data)
    values = pasadena.radiance(data).T[::-1, ::-1] / 100
    turned = targets(
        data, values, unit="W m-2 sr-1 nm-1", wavelength=wavelength[::-1] / 1000, fwhm=fwhm[::-1] / 1000
    )
    result = en.correct_atmosphere(turned, aot550=0.06, aerosol="rural")
    assert_allclose(result["reflectance"][:, ::-1], corrected["reflectance"], rtol=1e-3, atol=1e-5)


def test_the_units_attribute_is_honoured(data, corrected):
    tile = targets(data)
    tile["radiance"] = (tile["radiance"] / 10).assign_attrs(units="µW cm-2 sr-1 nm-1")
    result = en.correct_atmosphere(tile.drop_vars("detector"), aot550=0.06, aerosol="rural")
    assert_allclose(result["reflectance"], corrected["reflectance"], rtol=1e-3, atol=1e-5)
    tile["radiance"].attrs["units"] = "counts"
    with pytest.raises(en.EnmapError, match="'counts', which is no unit"):
        en.correct_atmosphere(tile)


def test_a_product_is_named_for_its_sensor_and_keeps_its_history(corrected, tmp_path):
    product = en.open_product(en.write_product(corrected, tmp_path / "l2a"))
    assert not list((tmp_path / "l2a").glob("ENMAP01*"))
    assert product.attrs["sensor"] == "AVIRIS-NG"
    assert product.attrs["quality"]["rating"] in ("nominal", "reduced")
    assert product.attrs["provenance"]["parameters"]["l2a.aot550"] == 0.06
    assert codes(corrected) <= codes(product)
    assert_allclose(product["reflectance"][:, 0], corrected["reflectance"], atol=5.1e-5)


def test_each_sensor_has_its_own_noise_and_an_unknown_one_says_so(data, corrected):
    unknown = en.correct_atmosphere(targets(data, sensor=None), aot550=0.06, aerosol="rural")
    assert "noise_assumed" in codes(unknown) - codes(corrected)
    assert not np.allclose(
        unknown["reflectance_uncertainty"], corrected["reflectance_uncertainty"], equal_nan=True
    )


def test_sentinel_2_over_gobabeb_finds_the_ground(data):
    """The README of the data gives the site's reflectance under the measured atmosphere."""
    rows = pd.read_csv(data / "gobabeb" / "sentinel2_overpasses.csv").dropna(subset=["aot550", "toa_B10"])
    row = rows[rows["toa_B10"] < 0.003].sort_values("toa_B04").pipe(lambda some: some.iloc[len(some) // 2])
    names = [
        f"toa_B{band}"
        for band in ("01", "02", "03", "04", "05", "06", "07", "08", "8A", "09", "10", "11", "12")
    ]
    angles = {name: row[name] for name in ("sun_zenith", "sun_azimuth", "view_zenith", "view_azimuth")}
    place = {"longitude": 15.1196, "latitude": -23.6002, "elevation": 510}
    tile = en.make_tile(
        row[names].to_numpy(float),
        unit="toa_reflectance",
        sensor=row["sensor"],
        time=row["date"],
        **place,
        **angles,
    )
    surface = en.correct_atmosphere(tile, aot550=row["aot550"], ozone=row["ozone_du"])
    assert_allclose(
        surface["reflectance"][[0, 2, 3, 8, 11, 12]], [0.130, 0.232, 0.328, 0.370, 0.470, 0.409], rtol=0.1
    )
    assert "water_vapour_assumed" in codes(surface) or float(surface["water_vapour_uncertainty"]) < 0.5


def test_radiative_transfer_against_modtran(data):
    wavelength, fwhm = pasadena.bands(data)
    state = {"aot550": 0.06, "water_vapour": 1.5, "ozone": 300, "elevation": 350, "sensor_altitude": 2300}
    terms = en.radiative_transfer(wavelength, fwhm, sun_zenith=52, sun_distance=0.9906, **state)
    ours = terms.reflectance(10 * pasadena.radiance(data))
    scored = pasadena.within(wavelength, pasadena.WINDOWS)
    assert np.sqrt(np.mean((ours - pasadena.by_modtran(data))[:, scored] ** 2)) < 0.005
    assert np.isnan(terms.path_radiance[np.abs(wavelength - 1820).argmin()])
    with pytest.raises(en.EnmapError, match="water_vapour = 15"):
        en.radiative_transfer(sensor="S2A", sun_zenith=30, aot550=0.1, water_vapour=15)


def plain(values=None, **changed):
    arguments = {"unit": "toa_reflectance", "wavelength": [480, 560, 660, 865], "fwhm": 10} | YEMEN | changed
    return en.make_tile(np.full(4, 0.2) if values is None else values, **arguments)


def test_the_sun_follows_from_time_and_place():
    tile = plain(**CALTECH)
    assert float(tile["sun_zenith"]) == pytest.approx(52.0, abs=0.7)
    local = datetime(2017, 11, 8, 10, 42, 27, tzinfo=timezone(timedelta(hours=-8)))
    for time in (local, np.datetime64("2017-11-08T18:42:27.000000000"), "2017-11-08 18:42:27"):
        xr.testing.assert_identical(plain(**CALTECH | {"time": time}), tile)
    assert "sun_mismatch" in codes(plain(**CALTECH, sun_zenith=38)) - codes(plain(**CALTECH, sun_zenith=52))


def test_a_pixel_size_makes_an_image_and_survives_a_crop():
    image = plain(np.full((4, 20, 30), 0.2), pixel_size=30)
    assert runs.pixel_size([image]) == pytest.approx(30, rel=1e-3)
    assert runs.pixel_size([image.isel(line=slice(0, None, 2), column=slice(0, None, 2))]) == pytest.approx(
        60, rel=1e-3
    )
    assert image["latitude"][0, 0] > image["latitude"][-1, 0]
    assert runs.are_points([plain(np.full((4, 20, 30), 0.2))])


def test_masked_values_are_no_data():
    assert_array_equal(plain(np.ma.masked_less([0.2, -9999, 0.2, 0.2], 0))["radiance"].isnull(), [0, 1, 0, 0])


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"values": np.full((5, 4), 0.2)}, "Put the bands first"),
        ({"values": np.full((4, 1, 1, 1), 0.2)}, "Give \\(band,\\)"),
        ({"values": np.full(4, 2000)}, "Check unit"),
        ({"values": np.full(4, 0.05), "unit": "mW/m2/sr/nm"}, "Check unit"),
        ({"unit": "counts"}, "no unit of spectral radiance"),
        ({"wavelength": None}, "Give wavelength"),
        ({"wavelength": None, "sensor": "EnMAP"}, "EnMAP has 224"),
        ({"wavelength": None, "sensor": "Hyperion"}, "no sensor 'Hyperion'"),
        ({"wavelength": [480, 560, 660, 1240], "sensor": "S2A"}, "no band at 1240"),
        ({"wavelength": [20000, 17000, 15000, 11000]}, "nm or µm"),
        ({"fwhm": [10, 10]}, "one for each of the 4"),
        ({"sensor": "PRISM"}, "Give sensor_altitude"),
        ({"sensor_altitude": 2.3, "elevation": 350}, "not above the ground"),
        ({"time": date(2022, 6, 9)}, "date alone"),
        ({"time": 201711081842}, "not one moment"),
        ({"time": "2022-06-09T20:00"}, "below the horizon"),
        ({"latitude": 118}, "latitude reaches 118"),
        ({"elevation": [1, 2, 3]}, "one for each"),
        ({"pixel_size": "wide"}, "must be a number"),
    ],
)
def test_a_mistake_is_named(changed, message):
    with pytest.raises(en.EnmapError, match=message):
        plain(**changed)


@pytest.mark.parametrize(
    ("tile", "arguments", "message"),
    [
        (np.ones(4), {}, "make_tile"),
        (xr.Dataset({"reflectance": ("band", [0.1])}), {}, "reflectance already"),
        (xr.Dataset({"radiance": ("band", [0.1])}), {}, "each band's wavelength"),
        (None, {"aot": 0.1}, "Did you mean 'aot550'"),
        (None, {"aot550": 3}, "aot550 = 3"),
        (None, {"dem": "nowhere.tif"}, "nowhere.tif does not exist"),
        (None, {"radiance_gains": "nowhere.txt"}, "nowhere.txt"),
    ],
)
def test_the_correction_says_what_is_missing(tile, arguments, message):
    with pytest.raises(en.EnmapError, match=message):
        en.correct_atmosphere(plain() if tile is None else tile, **arguments)


def test_the_library_loads_nothing_of_the_notebooks():
    heavy = ("dvc", "jupyterlab", "panel", "distributed", "holoviews", "papermill", "IPython")
    code = (
        "import sys, enmap_nb as en; assert 'xarray' not in sys.modules\n"
        "[getattr(en, name) for name in en.__all__]\n"
        f"print([name for name in {heavy} if name in sys.modules])"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )


def test_a_point_in_a_list_is_the_point_alone(tmp_path):
    angles = {"sun_zenith": [30, 45, 60], "view_zenith": [0, 15, 28], "view_azimuth": [0, 100, 280]}
    air = {"aot550": 0.2, "water_vapour": 1.5, "ozone": 300}
    own = [{name: values[point] for name, values in angles.items()} for point in range(3)]
    bands = {"wavelength": [420, 660, 865, 940], "fwhm": 8, "sun_azimuth": 150}
    radiance = np.transpose([en.radiative_transfer(**bands, **air, **one).radiance(0.05) for one in own])
    place = {"unit": "mW/m2/sr/nm", "time": "2020-04-04", "longitude": 10, "latitude": 50, **bands}
    listed, alone = en.correct_atmosphere(
        [en.make_tile(radiance, **place, **angles), en.make_tile(radiance[:, 2], **place, **own[2])], **air
    )
    assert_allclose(listed["reflectance"], 0.05, atol=5e-4)
    for name in ("reflectance", "reflectance_uncertainty"):
        assert_allclose(listed[name].isel(point=2), alone[name], rtol=1e-3)
    # Both are tile 1, and neither may replace the other.
    folder = en.write_product([listed, alone], tmp_path, replace=True)
    assert [en.open_product(folder / name).sizes["column"] for name in ("001", "002")] == [3, 1]


def test_a_point_has_the_uncertainty_of_a_pixel(data):
    values = np.tile(pasadena.radiance(data)[0][:, None, None], (1, 2, 2))
    point, pixel = (
        en.correct_atmosphere(targets(data, values, pixel_size=size), aot550=0.06, adjacency=False)
        for size in (None, 30)
    )
    ratio = point["reflectance_uncertainty"] / pixel["reflectance_uncertainty"]
    assert float(abs(ratio - 1).quantile(0.95)) < 0.1


def test_too_many_angles_far_apart_get_a_warning():
    sun, view = (angles.ravel() for angles in np.meshgrid(np.linspace(30, 55, 6), np.linspace(0, 25, 6)))
    tile = en.make_tile(
        np.full((1, sun.size), 0.2),
        unit="toa_reflectance",
        wavelength=[865],
        fwhm=10,
        **YEMEN | {"time": "2022-06-09"},
        sun_zenith=sun,
        sun_azimuth=150,
        view_zenith=view,
    )
    masked = stages.classify(stages.prepare(tile))
    assert "angles_far_apart" in codes(stages.solve_radiative_transfer(masked))


@pytest.mark.parametrize("wrong", ["out/l2a", xr.DataArray([0.1, 0.2]), None])
def test_findings_are_asked_of_whole_tiles(wrong):
    with pytest.raises(en.EnmapError, match="whole tile"):
        en.findings(wrong)
