"""Study areas and places, in every form that users give them."""

import json
import zipfile

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from pyproj import Transformer

from enmap_nb import EnmapError
from enmap_nb.formats.vectors import read_area, read_places

BOX = shapely.box(13.0, 52.4, 13.1, 52.5)
EAST, NORTH = Transformer.from_crs(4326, 32633, always_xy=True).transform(13.05, 52.45)


def write(path, geometries, names, crs, **options):
    options |= {"driver": "KML"} if path.suffix == ".kml" else {}
    outlines, fields = shapely.to_wkb(geometries), [np.array(names, object)]
    pyogrio.raw.write(
        path, outlines, fields, ["Name"], geometry_type=geometries[0].geom_type, crs=crs, **options
    )
    return path


@pytest.mark.parametrize(
    "aoi",
    [
        (13.0, 52.4, 13.1, 52.5),
        np.array(BOX.bounds),
        "13.0,52.4,13.1,52.5",
        "[13.0, 52.4, 13.1, 52.5]",
        BOX,
        [BOX],
        BOX.wkt,
        BOX.__geo_interface__,
        json.dumps({"type": "Feature", "properties": None, "geometry": BOX.__geo_interface__}),
        pd.DataFrame({"geometry": [BOX]}),
    ],
)
def test_forms_of_an_area(aoi):
    geometry, crs = read_area(aoi)
    assert geometry.equals(BOX)
    assert crs.to_epsg() == 4326


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson", "a.fgb", "a.kml", "a.zip"])
def test_files_in_their_own_crs(tmp_path, name):
    write(tmp_path / name.replace("zip", "shp"), [shapely.Point(EAST, NORTH)], ["Wiese ä"], "EPSG:32633")
    if name == "a.zip":
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for part in parts:
                archive.write(part, f"plots/{part.name}")
    places = read_places(tmp_path / name)
    assert places.names == ["Wiese ä"]
    np.testing.assert_allclose(shapely.get_coordinates(places.to_crs(4326)), [[13.05, 52.45]], atol=1e-7)


def test_a_layer_must_be_chosen(tmp_path):
    for layer in ("plots", "farm"):
        path = write(tmp_path / "a.gpkg", [BOX], [layer], "EPSG:4326", layer=layer)
    with pytest.raises(EnmapError, match="layers plots, farm"):
        read_area(path)
    assert read_places(f"{path}|layername=farm").names == ["farm"]


@pytest.mark.parametrize(
    "text",
    [
        "name,lon,lat\n#1,13.05,52.45\n007,13.05,52.45\n007,13.05,52.45\n",
        "My plots\n\nLatitude (°);Plot ID;Longitude (°)\r\n"
        "52,45;#1;13,05\r\n# dry\r\n52,45;007;13,05\r\n52,45;007;13,05",
        "id\tx\ty\tepsg\n" + "".join(f"{name}\t{EAST}\t{NORTH}\t32633\n" for name in ("#1", "007", "007")),
    ],
)
def test_tables(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    places = read_places(tmp_path / "a.csv")
    assert places.names == ["#1", "007", "007 (2)"]
    np.testing.assert_allclose(shapely.get_coordinates(places.to_crs(4326)), [[13.05, 52.45]] * 3, atol=1e-7)


def test_a_box_keeps_its_parallels_and_may_cross_the_date_line():
    to_map = Transformer.from_crs(4326, 32633, always_xy=True).transform
    assert read_area("12,52,14,53").to_crs(32633).exterior.distance(shapely.Point(to_map(13, 52))) < 0.1
    assert read_area("179.9,-17,-179.9,-16.9").to_crs(32760).area == pytest.approx(21.3e3 * 11.07e3, rel=0.01)


@pytest.mark.parametrize(
    ("aoi", "cause"),
    [
        ("13,52,14", "no box"),
        ("13,53,14,52", "empty"),
        ("14,52,13,53", "empty"),
        ((EAST, NORTH, EAST + 90, NORTH + 90), "states no CRS"),
        ("missing.gpkg", "cannot be read"),
        ({"type": "FeatureCollection", "features": []}, "no geometry"),
        ({"type": "Polygon"}, "no valid GeoJSON"),
        (pd.DataFrame({"a": [1]}), "longitude and latitude"),
        (pd.DataFrame({"lon": [34.1], "lat": [-118.1]}), "Check their order"),
        (None, "no place"),
    ],
)
def test_refusals(aoi, cause):
    with pytest.raises(EnmapError, match=cause):
        read_area(aoi)
