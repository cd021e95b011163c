"""Resampling, indices, continuum removal, filters and the normalisation to nadir."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import savgol_filter
from scipy.spatial import ConvexHull

import enmap_nb as en
from enmap_nb.analysis.spectral import nadir
from enmap_nb.records import has_finding
from testbed.scenes.study_area import LIBRARY_NM, bands, clouded, library, product, through
from testbed.scores.study_area import published_responses, resampling_errors


def spectra(values, wavelength=None, fwhm=10.0, sigma=0.01):
    """Of (band,) or (band, point) values, by default in EnMAP's bands."""
    coords = (
        bands()
        if wavelength is None
        else {"wavelength": ("band", wavelength), "fwhm": ("band", 0 * wavelength + fwhm)}
    )
    dims = ("band", "point")[: np.ndim(values)]
    return xr.Dataset(
        {"reflectance": (dims, values), "reflectance_uncertainty": (dims, 0 * values + sigma)}, coords
    )


def seen(fine):
    return spectra(through(fine, bands()["wavelength"][1], bands()["fwhm"][1]))


@pytest.mark.parametrize(("sensor", "empty"), [("S2A", "B10"), ("L8", "B9")])
def test_resampling_agrees_with_direct_integration(data, sensor, empty):
    resampled, errors = resampling_errors(data, sensor)
    good = resampled["good_band"].values
    assert resampled["band_name"].values[~good].tolist() == [empty]
    assert np.isnan(errors[~good]).all()
    assert has_finding(resampled, "bands_not_covered")
    worst = np.abs(errors[good]).max(axis=0)
    # Spectrum 418 has absorptions that are narrower than EnMAP's bands, and misses the bar.
    assert np.flatnonzero(worst > 0.002).tolist() == [418]
    assert worst[418] < 0.008


def test_enmaps_bands_do_not_determine_the_spectrum_that_misses(data):
    """Another plausible spectrum gives the same bands, and no answer is within 0.002 of both."""
    lines = library(data, "man_made")[8].astype(float)  # number 418 of all
    own = through(np.eye(len(lines)), bands()["wavelength"][1], bands()["fwhm"][1])
    smooth = np.minimum.outer(LIBRARY_NM, LIBRARY_NM) @ own.T
    twin = smooth @ np.linalg.solve(own @ smooth, own @ lines)
    assert 0 < twin.min() < twin.max() < 1
    np.testing.assert_allclose(own @ twin, own @ lines, atol=1e-8)
    assert abs(published_responses(data, "S2A")[5] @ (twin - lines)) > 2 * 0.002


def test_given_responses(data, tmp_path):
    fine = library(data, "vegetation")[::30]
    tile, centres = seen(fine), np.array([560.0, 710.0, 2200.0])
    shapes = np.exp(-4 * np.log(2) * ((LIBRARY_NM - centres[:, None]) / 20) ** 2)
    table = pd.DataFrame({"wavelength": LIBRARY_NM / 1000, **dict(zip("ABC", shapes))})
    table.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False, float_format="%.6f")
    for arguments in (
        {"wavelength": centres[::-1], "fwhm": 20},
        {"sensor": en.Sensor.from_wavelengths(centres, 20)},
        {"sensor": tmp_path / "a.csv"},
        {"sensor": table},
        {"responses": table.set_index("wavelength")},
        {"responses": shapes, "wavelength": LIBRARY_NM},
        {"responses": {name: (LIBRARY_NM, shape) for name, shape in zip("ABC", shapes)}},
    ):
        resampled = en.resample_bands(tile, **arguments)
        np.testing.assert_allclose(resampled["reflectance"], through(fine, centres, [20] * 3), atol=0.002)
        np.testing.assert_allclose(resampled["reflectance_uncertainty"], 0.01, rtol=1e-4)
    assert has_finding(en.resample_bands(tile, wavelength=700, fwhm=2), "bands_too_narrow")
    with pytest.raises(en.EnmapError, match="covers none"):
        en.resample_bands(tile, wavelength=1400, fwhm=200)


def test_a_pixel_that_lacks_bands():
    tile = product((1, 3))
    tile["reflectance"].values[np.abs(tile["wavelength"].values - 704) < 4, 0, 1] = np.nan
    tile["reflectance"].values[np.abs(tile["wavelength"].values - 2200) < 4, 0, 2] = np.nan
    got, whole = (
        en.resample_bands(one, "S2A")["reflectance"].values[:, 0] for one in (tile, product((1, 3)))
    )
    assert np.argwhere(np.isnan(got) & ~np.isnan(whole)).tolist() == [[4, 1]]
    assert got[12, 2] == pytest.approx(whole[12, 2], abs=1e-4)


def test_indices_by_name_and_formula(data):
    fine = library(data, "vegetation")[::30]
    tile, msi = seen(fine), published_responses(data, "S2A") @ fine.T
    blue, red, nir = msi[[1, 3, 7]]
    expected = {
        "NDVI": (nir - red) / (nir + red),
        "EVI": 2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1),
        "SAVI": 1.5 * (nir - red) / (nir + red + 0.5),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(en.index(tile, name.lower())[name], values, atol=0.003)
    broad = en.resample_bands(tile, "S2A")
    for formula in ("NDVI", "(B8 - B4) / (B8 + B4)"):
        np.testing.assert_allclose(en.index(broad, formula, name="a")["a"], expected["NDVI"], atol=0.003)
    ramp = spectra(bands()["wavelength"][1] / 1e4)
    assert en.index(ramp, "k * R(800) / R705.5^1", k=2)["index"] == pytest.approx(1600 / 705.5)
    assert en.index(ramp, "REP")["REP"].attrs["units"] == "nm"


def test_the_uncertainty_of_an_index_against_sampling():
    wavelength = np.array([670.0, 800.0])
    noisy = np.array([[0.05], [0.4]]) + 0.005 * np.random.default_rng(0).standard_normal((2, 20_000))
    result = en.index(spectra(noisy, wavelength, sigma=0.005), "(R800 - R670) / (R800 + R670)")
    assert np.median(result["index_uncertainty"]) == pytest.approx(result["index"].values.std(), rel=0.03)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("NDVJ", "Did you mean NDVI"),
        ("R1400 / R800", "no usable bands"),
        ("NBLI", "needs T"),
        ("open('a')", "no formula"),
        ("R800.real", "no formula"),
        ("1 + 1", "uses no band"),
    ],
)
def test_bad_indices(formula, cause):
    with pytest.raises(en.EnmapError, match=cause):
        en.index(product((1, 1)), formula)


def test_continuum_against_qhull_and_a_known_band():
    centres = bands()["wavelength"][1]
    dip = 1 - 0.2 * np.exp(-0.5 * ((centres - 2207) / 20) ** 2)
    rough = 0.3 + 0.02 * np.random.default_rng(0).standard_normal(len(centres))
    tile = spectra(np.column_stack([(0.2 + centres / 1e4) * dip, rough, 0 * dip + 0.3]))
    result = en.remove_continuum(tile, 2100, 2300)
    assert result["band_depth"].values[[0, 2]] == pytest.approx([0.2, 0], abs=0.004)
    assert result["band_position"][0] == pytest.approx(2207, abs=0.2)
    assert np.isnan(result["band_position"][2])
    assert 0.01 / 0.42 < result["band_depth_uncertainty"][0] < 1.5 * 0.01 / 0.42
    assert 0 < result["band_position_uncertainty"][0] < 20
    x = result["wavelength"].values
    points = np.column_stack([[x[0], *x, x[-1]], [-9, *rough[np.isin(centres, x)], -9]])
    corners = np.sort(ConvexHull(points).vertices)[1:-1]
    np.testing.assert_allclose(
        result["reflectance"][:, 1], points[1:-1, 1] / np.interp(x, *points[corners].T), atol=1e-6
    )
    assert en.band_depth(tile.chunk(), 2100, 2300)["band_depth"].equals(result["band_depth"])


def test_nothing_reaches_across_a_gap():
    centres = bands()["wavelength"][1]
    tile = spectra(np.where(centres < 1400, 0.1, np.where(centres < 1850, 0.5, 0.3)))
    cleaned = en.clean(tile)["reflectance"]
    np.testing.assert_allclose(en.smooth(tile)["reflectance"], cleaned, atol=1e-6)
    np.testing.assert_allclose(en.derivative(tile)["derivative"], 0, atol=1e-6)
    removed = en.remove_continuum(tile)
    np.testing.assert_allclose(removed["reflectance"], 1, atol=1e-6)
    assert has_finding(removed, "continuum_split")


def test_filters_against_scipy():
    wavelength, values = np.arange(500.0, 700, 10), np.random.default_rng(0).random(20)
    tile = spectra(values, wavelength)
    np.testing.assert_allclose(en.smooth(tile)["reflectance"], savgol_filter(values, 7, 2), atol=1e-6)
    for order in (1, 2):
        result = en.derivative(tile, order)
        np.testing.assert_allclose(result["derivative"], savgol_filter(values, 5, 2, order, 10), atol=1e-7)
    assert en.derivative(tile)["derivative_uncertainty"][10] == pytest.approx(
        0.01 / 10 / np.sqrt(10), rel=1e-4
    )
    with pytest.raises(en.EnmapError, match="odd number"):
        en.smooth(tile, 4)


def test_tools_on_a_stack_keep_dates_and_flags():
    coords = bands(slice(30, 80))
    series = en.stack(
        [clouded(product((2, 2), coords=coords), 0, 0), product((2, 2), coords=coords, time="2025-06-01")]
    )
    for result in (en.index(series, "NDVI"), en.derivative(series), en.band_depth(series, 600, 750)):
        main = result[result.attrs["quantity"]]
        assert main.dims[0] == "time"
        np.testing.assert_array_equal(main[0, ..., 1, 1], main[1, ..., 1, 1])
        assert en.clean(result)[main.name][..., 0, 0].isnull().values.reshape(2, -1).all(axis=1).tolist() == [
            True,
            False,
        ]


def test_kernels_where_they_have_a_closed_form():
    assert nadir.kernels(0.0, 0.0, 0.0) == pytest.approx((0, 0))
    secant = 1 / np.cos(angle := np.radians(30))
    assert nadir.kernels(angle, angle, 0.0) == pytest.approx((np.pi / 4 * (secant - 1), secant**2 - secant))
    # Their integrals over both hemispheres are published (Lucht et al. 2000, table 1).
    nodes, weights = np.polynomial.legendre.leggauss(48)
    zenith, share = np.arccos((nodes + 1) / 2), weights * (nodes + 1) / 2
    both = nadir.kernels(zenith[:, None, None], zenith[:, None], (np.arange(90) + 0.5) * np.pi / 90)
    assert [share @ one.mean(axis=2) @ share for one in both] == pytest.approx(
        [0.189184, -1.377622], abs=2e-3
    )


def test_normalisation_to_nadir():
    tile = product((1, 4), coords=bands(slice(40, 44)))
    angles = {
        "sun_zenith": 40,
        "sun_azimuth": 150,
        "view_zenith": [0, 20, 20, 20],
        "view_azimuth": [0, 150, 330, 150],
    }
    tile = tile.assign({name: (("y", "x"), np.full((1, 4), value, "f4")) for name, value in angles.items()})
    tile["classes"].values[0, 3] = 2
    result = en.normalise_to_nadir(tile)
    straight, with_sun, against, water = (result["reflectance"] / tile["reflectance"]).values[0, 0]
    assert straight == pytest.approx(1) == water
    assert 0.8 < with_sun < 0.95 < 1.05 < against < 1.2
    assert result["reflectance_uncertainty"][0, 0, 1] > tile["reflectance_uncertainty"][0, 0, 1]
    assert "approximation" in en.findings(result)[0].message
    for bad in (result, product((1, 1))):
        with pytest.raises(en.EnmapError):
            en.normalise_to_nadir(bad)
