import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from enmap_nb import formats
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.scene import footprint
from enmap_nb.simulate.tiles import simulate_l1b
from enmap_nb.validation.radiometry import agreement, sites, trend, vicarious
from testbed.scores import validation as cases
from tests.formats.helpers import make_tile
from tests.pipeline.helpers import cli


def clear_l2a(reflectance):
    tile = make_tile("L2A").drop_vars(["cloud", "cloud_shadow"])
    return tile.assign(reflectance=xr.full_like(tile["reflectance"], reflectance))


def write_sites(folder, tile, heading="", cells="", file="field.csv"):
    (folder / "field.csv").write_text("nm,a,b\n" + "".join(f"{nm},0.2,0.3\n" for nm in range(350, 2501, 10)))
    lon, lat = footprint.centre(*footprint.points(tile))
    (folder / "sites.csv").write_text(f"file,longitude,latitude{heading}\n{file},{lon},{lat}{cells}\n")
    return folder / "sites.csv"


def test_accuracy_precision_and_uncertainty_follow_their_definitions():
    reference = xr.DataArray([[0.1, 0.2, 0.3, 0.9], [np.nan] * 4], dims=("band", "sample"))
    found = agreement.by_band(reference + np.array([0.01, 0.02, 0.06, np.nan]), reference)
    expected = {"accuracy": 0.03, "precision": 7e-4**0.5, "uncertainty": (41e-4 / 3) ** 0.5, "gain": 1.15}
    assert {name: float(found[name][0]) for name in expected} == pytest.approx(expected)
    assert found["count"].values.tolist() == [3, 0] and found["precision"][1].isnull()


def test_a_gain_error_of_three_per_cent_is_found():
    assert cases.found_gain(cases.dry_lake(), cases.PLAYA, 1.03, size=48) == pytest.approx(3, abs=0.5)


def test_a_drift_of_one_per_cent_a_year_is_found():
    tiles = list(cases.playa_series(12, 5, 1.0, seed=0, most_aerosol=0.08))
    fitted = trend.fit(trend.series(tiles, *cases.PLAYA, 120))
    assert fitted.attrs["drift_percent_per_year"] == pytest.approx(1, abs=0.3)
    assert not trend.doubts(fitted)
    assert (
        "shorter than a year"
        in trend.doubts(trend.fit(trend.series(tiles[:4], *cases.PLAYA, 120)).assign_attrs(years=0.5))[
            0
        ].message
    )
    with pytest.raises(ProductError, match="Only 0 of the datatakes"):
        trend.series(tiles, 10, 48, 120)
    with pytest.raises(ParameterError, match=r"trend\.longitude"):
        trend.series(tiles, None, None, 120)


@pytest.mark.parametrize("spectrum, expected", [("a", 0.05), ("b", -0.05), ("mean", 0.0)])
def test_a_table_of_sites_is_compared_with_l2a(tmp_path, spectrum, expected):
    tile = clear_l2a(0.25)
    matchups, doubts = vicarious.match(
        [tile], sites.load(write_sites(tmp_path, tile, ",spectrum", f",{spectrum}"), [], "auto")
    )
    assert not doubts
    assert_allclose(
        vicarious.statistics(matchups)["reflectance"]["accuracy"].dropna("band"), expected, atol=1e-6
    )


def test_an_airborne_cube_serves_as_the_ground(tmp_path):
    airborne = clear_l2a(0.2)
    formats.write_product(airborne, tmp_path / "flight")
    (site,) = sites.load(write_sites(tmp_path, airborne, file="flight"), [], "auto")
    assert site.reflectance.count() > 2
    assert_allclose(site.reflectance.dropna("wavelength"), 0.2, atol=1e-4)


@pytest.mark.parametrize(
    "heading, cells, cause",
    [
        ("", "", "holds 2 spectra"),
        (",spectrum,water_vapour", ",a,18", "line 2: water_vapour is 18. Give it in cm"),
        (",spectrum,aerosol", ",a,smoke", "choose an aerosol among"),
        (",spectrum,time", ",a,2001-01-01T10:00", "No product shows"),
    ],
)
def test_unclear_sites_are_refused(tmp_path, heading, cells, cause):
    tile = clear_l2a(0.25)
    with pytest.raises(ProductError, match=cause):
        vicarious.match([tile], sites.load(write_sites(tmp_path, tile, heading, cells), [], "auto"))


def test_a_site_under_cloud_is_left_out_with_a_warning(tmp_path):
    tile = clear_l2a(0.25)
    clouded = tile.assign(cloud=xr.ones_like(tile["classes"]))
    matchups, doubts = vicarious.match(
        [tile, clouded], sites.load(write_sites(tmp_path, tile, ",spectrum", ",a"), [], "auto")
    )
    assert len(matchups) == 1 and doubts[0].code == "site_clouded"


def test_a_product_meets_the_nearest_half_hour_of_radcalnet(data):
    baotou = sites.load(None, [data / "radcalnet" / "BTCN02_2018_148_v02.03.output"], "auto")
    tile = simulate_l1b(48, 32, wavelengths=[550, 860], centre=baotou[0].place, weather=None).tiles[0]
    (matchup,), _ = vicarious.match([tile.assign_attrs(start_time="2018-05-28T04:10:00Z")], baotou)
    assert (matchup.kind, matchup.site) == ("radcalnet", "BTCN02 2018-05-28T04:00")
    assert_allclose(matchup.expected, [0.2011, 0.2060], atol=0.001)


def test_the_report_runs_on_baotou_and_pasadena(data, tmp_path):
    cube, table = cases.pasadena_inputs(data, tmp_path)
    radcalnet = json.dumps([str(path) for path in (data / "radcalnet").iterdir()])
    cli(
        "run",
        "field",
        cube,
        "--out",
        tmp_path / "out",
        "--set",
        f"field.sites={table}",
        "--set",
        f"field.radcalnet={radcalnet}",
    )
    metrics = json.loads((tmp_path / "out" / "reports" / "field.json").read_text())
    assert metrics["comparisons"] == 3 + 7 and metrics["warnings"] == 0
    assert abs(metrics["model_gain_error_percent"]) < 4
    assert metrics["radiance_uncertainty"] < 0.0107
    assert (
        (tmp_path / "out" / "field" / "bands" / "radiance.csv").read_text().startswith("wavelength,accuracy,")
    )
