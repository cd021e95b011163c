"""Tables of plots."""

import csv

import exactextract
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.features
import shapely
import xarray as xr

import enmap_nb as en
from testbed.scenes.study_area import LEFT, TOP, bands, brightness, clouded, degrees, product, spectrum
from testbed.scores.study_area import plot_errors

FEW = bands(slice(40, 44))
COLUMNS = ["place", "time", "wavelength", "reflectance", "spread", "uncertainty", "pixels", "flags"]


def box(top, left, bottom, right):
    return shapely.box(LEFT + 30 * left, TOP - 30 * bottom, LEFT + 30 * right, TOP - 30 * top)


def test_real_pixels_against_two_other_zonal_statistics(data):
    path = data / "enmap/l2a_potsdam/enmap_potsdam_tile_128_96.tif"
    ring = shapely.Point(LEFT + 500, TOP - 400).buffer(300).difference(box(10, 12, 15, 18))
    table = en.extract(path, {"field": box(3, 4, 9, 20), "ring": ring})
    assert list(table.columns) == COLUMNS
    assert (table["time"] == pd.Timestamp("2022-07-24T10:45:26")).all()
    assert table["uncertainty"].isna().all()
    assert "no_uncertainty" in [finding["code"] for finding in table.attrs["findings"]]
    kept = en.clean(path)["band"].values - 1
    field, rest = (table[table["place"] == name] for name in ("field", "ring"))
    with rasterio.open(path) as source:
        inside = rasterio.features.geometry_mask([ring], source.shape, source.transform, invert=True)
        counts = source.read()[kept]
    np.testing.assert_allclose(rest["reflectance"], counts[:, inside].mean(axis=1) / 1e4, atol=1e-7)
    assert (rest["pixels"] == inside.sum()).all()
    for row in (0, 100):
        raster = exactextract.raster.NumPyRasterSource(counts[row] / 1e4, *source.bounds)
        feature = {"type": "Feature", "geometry": box(3, 4, 9, 20).__geo_interface__}
        found = exactextract.exact_extract(raster, feature, ["mean", "stdev", "count"])[0]["properties"]
        ours = field.iloc[row][["reflectance", "spread", "pixels"]].tolist()
        assert ours == pytest.approx([found["mean"], found["stdev"], found["count"]], abs=1e-7)


def test_every_place_keeps_its_rows_with_the_reason():
    tile = clouded(clouded(product(coords=FEW), slice(2), slice(3)), 5, 5, "snow")
    tile["reflectance"].values[1, 8, 8] = tile["reflectance"].values[:, 10, 10] = np.nan
    places = {
        "cloudy": box(0, 0, 2, 2),
        "half": box(0, 2, 2, 4),
        "snowy": box(5, 5, 6, 7),
        "away": box(50, 50, 52, 52),
        "edge": box(10, 14, 14, 18),
        "tiny": box(3.1, 3.1, 3.3, 3.3),
        "hole": box(8, 8, 9, 10),
        "empty": box(10, 10, 11, 11),
        "undrawn": shapely.Polygon(),
    }
    table = en.extract(tile, places)
    assert table["place"].tolist() == np.repeat(list(places), 4).tolist()
    rows = table.iloc[1::4]
    assert list(zip(rows["pixels"], rows["flags"])) == [
        (0, "cloud"),
        (2, "cloud"),
        (2, "snow"),
        (0, "outside"),
        (4, "partly_outside"),
        (1, "subpixel"),
        (1, "incomplete"),
        (0, "no_data"),
        (0, "no_geometry"),
    ]
    assert (table["reflectance"].isna() == (table["pixels"] == 0)).all()
    half = tile.isel(band=1, y=slice(2), x=3)
    assert rows["reflectance"].iloc[1] == pytest.approx(half["reflectance"].mean())
    assert rows["uncertainty"].iloc[1] == pytest.approx(half["reflectance_uncertainty"].mean())


def test_dates_zones_and_a_plot_across_two_tiles():
    tiles = [
        product(coords=FEW, time="2024-07-01T10:30:00Z", crs=32632),
        product(coords=FEW),
        product(at=(12, 0), coords=FEW, time="2024-06-01T10:30:04Z"),
        product(at=(40_000, 9000), coords=FEW, time="2024-06-01T10:33:00Z"),
    ]
    lon, lat = degrees([5.5, 12.0], [6.5, 6.0])
    places = pd.DataFrame({"plot": ["a", "b"], "lon": lon, "lat": lat})
    rows = en.extract(tiles, places, radius=50).iloc[::4]
    assert rows["time"].astype(str).tolist() == ["2024-06-01 10:30:00", "2024-07-01 10:30:00"] * 2
    assert rows["pixels"].tolist()[::2] == [9, 12]
    truth = spectrum(FEW["wavelength"][1][0]) * brightness(
        LEFT + 30 * np.array([6.5, 6]), TOP - 30 * np.array([5.5, 12])
    )
    np.testing.assert_allclose(rows["reflectance"].iloc[::2], truth, rtol=1e-5)
    np.testing.assert_allclose(rows["reflectance"].iloc[1], truth[0], rtol=5e-4)
    of_stack = en.extract(en.stack(tiles[:3]), places, radius=50).iloc[::8]
    np.testing.assert_allclose(of_stack["reflectance"], truth, rtol=1e-5)


def test_spectra_without_a_map():
    image = product(coords=FEW).drop_vars(["x", "y", "spatial_ref"]).rename(y="line", x="column")
    lon, lat = degrees(*np.indices((12, 16)) + 0.5)
    image = image.assign(longitude=(("line", "column"), lon), latitude=(("line", "column"), lat))
    places = [degrees(3.4, 4.6), degrees(30, 4)]
    for tile in (image, image.isel(line=3).rename(column="point"), image.isel(line=3, column=4)):
        table = en.extract(tile, places)
        np.testing.assert_array_equal(table["reflectance"][:4], image["reflectance"][:, 3, 4])
        assert table["flags"].tolist() == [""] * 4 + ["outside"] * 4
    assert (en.extract(image, box(1, 1, 4, 3), crs=32633)["pixels"] == 6).all()
    assert en.clip(image, (*degrees(4, 1), *degrees(1, 3))).sizes == {"band": 4, "line": 3, "column": 2}


def test_a_wrong_place_is_not_silent():
    lon, lat = degrees(3, 3)
    assert "places_outside" in str(en.extract(product(coords=FEW), (lat, lon)).attrs["findings"])
    with pytest.raises(en.EnmapError, match="State its CRS"):
        en.extract(product(coords=FEW), shapely.Point(4.5e6, 3.2e6))
    with pytest.raises(en.EnmapError, match="does not say where"):
        en.extract(xr.Dataset({"reflectance": ("band", np.ones(4))}, FEW), (lon, lat))


def test_names_stay_text(tmp_path):
    names = ["=1+1", "@x", "-5", 'Wiese, "ä"']
    table = en.extract(product(coords=FEW), dict.fromkeys(names, box(0, 0, 2, 2)))
    with en.export(table, tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))[::4]
    assert [row["place"] for row in rows] == ["'=1+1", "'@x", "'-5", names[3]]
    assert rows[0]["time"] == "2024-06-01T10:30:00Z"
    pd.testing.assert_frame_equal(pd.read_parquet(en.export(table, tmp_path / "a.parquet")), table)


def test_the_uncertainty_of_a_mean_covers(data):
    stated, naive = plot_errors(data, 3)
    assert np.mean(np.abs(stated) < 2) > 0.93
    assert np.mean(np.abs(stated) < 1) > 0.6
    assert np.sqrt(np.mean(stated**2)) > 0.5  # nor is it far too wide
    assert np.mean(np.abs(naive) < 2) < 0.6
