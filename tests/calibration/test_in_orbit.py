from datetime import date

import numpy as np
import pytest
import xarray as xr

from enmap_nb.calibration import updates
from enmap_nb.calibration.in_orbit import stripes
from enmap_nb.calibration.parameters import Parameters
from enmap_nb.errors import ParameterError
from enmap_nb.formats.instrument.calibration import read_tables, select_tables, write_tables
from enmap_nb.instrument import sources
from enmap_nb.instrument.facts import LOST
from enmap_nb.instrument.tables import nominal
from enmap_nb.simulate.detector import true_instrument
from testbed.scores import in_orbit
from tests.pipeline.helpers import contents

TABLES = nominal(24)


def changed(campaign):
    return set(updates.differences(campaign.current, campaign.tables).index)


def codes(campaign):
    return [finding.code for finding in campaign.findings]


@pytest.fixture(scope="module")
def worn(tmp_path_factory):
    """An instrument of which everything has changed, and its datatakes."""
    true = in_orbit.aged(TABLES, 60)
    pattern = np.random.default_rng(0).normal(1, 0.005, true["defects"].shape).astype("f4")
    true = true.assign(
        gain_ratio=true["gain_ratio"] * 1.01,
        nonlinearity=true["nonlinearity"] + 0.006,
        shutter_emission=true["shutter_emission"] * 1.5,
        non_uniformity=true["non_uniformity"] * pattern / pattern.mean(axis=1, keepdims=True),
    )
    true["dark_reference"][:, 200, np.flatnonzero(true["defects"][200] == 0)[0]] += 200
    tiles = in_orbit.record(tmp_path_factory.mktemp("worn"), true)
    return true, {source: tile.load() for source, tile in tiles.items()}


def test_every_change_of_the_instrument_is_found(worn):
    true, tiles = worn
    campaign = in_orbit.calibrate(tiles, TABLES)
    error, found = in_orbit.errors(campaign.tables, true, TABLES), campaign.tables
    assert error["shift"] < 0.1 and error["gain"] < 0.5 and error["gain_ratio"] < 0.5
    assert error["found"] >= 99 and error["false"] < 0.01 and error["named"] > 95
    assert float((found["nonlinearity"] - true["nonlinearity"]).mean()) == pytest.approx(0, abs=0.001)
    assert float(np.abs(found["shutter_emission"] - true["shutter_emission"])[-10:].mean()) < 2
    assert float((found["non_uniformity"] / true["non_uniformity"]).where(true["defects"] == 0).std()) < 0.002
    assert campaign.metrics["dark_outliers"] == 1 and not campaign.findings


@pytest.mark.parametrize("shift", in_orbit.SHIFTS_BETWEEN_NODES)
def test_a_shift_between_the_tabulated_ones_is_found(tmp_path, shift):
    assert in_orbit.sphere_error(tmp_path, TABLES, shift) < 0.1


def test_lamps_that_age_cause_no_update(tmp_path):
    campaign = in_orbit.calibrate(in_orbit.record(tmp_path, true_instrument(TABLES, 3), 0.05), TABLES)
    assert not changed(campaign) and "it is the lamps that have aged" in " ".join(campaign.evidence)
    # Nor do they confirm a diffuser that is a little off.
    reflectance = sources.diffuser_radiance(TABLES, 1) / sources.diffuser_radiance(
        TABLES.assign(diffuser_reflectance=1 + 0 * TABLES["coefficient"]), 1
    )
    mistaken = TABLES.assign(diffuser_reflectance=("band", 1.015 * reflectance[:, 0]))
    campaign = in_orbit.calibrate({name: campaign.datatakes[name] for name in ("lamp", "sun")}, mistaken)
    assert not changed(campaign) and codes(campaign)[0] == "sun_unconfirmed"


def test_the_sun_alone_causes_no_update(worn):
    campaign = in_orbit.calibrate({"sun": worn[1]["sun"]}, TABLES)
    assert "coefficient" not in changed(campaign)
    assert codes(campaign)[0] == "sun_unconfirmed"


def test_lamps_that_never_settle_and_a_diffuser_at_the_wrong_angle_are_not_used(worn):
    lamp, sun = worn[1]["lamp"], worn[1]["sun"]
    tiles = {
        "lamp": lamp.isel(line=slice(64 + 24)),
        "sun": sun.assign(sun_incidence=sun["sun_incidence"] + 9),
    }
    campaign = in_orbit.calibrate(tiles, TABLES)
    assert "coefficient" not in changed(campaign)
    assert codes(campaign)[:2] == ["lamps_unsteady", "diffuser_not_lit"]


def test_lost_packets_make_no_defects_and_no_bias(worn):
    true, tiles = worn
    tiles = {source: tile.copy(deep=True) for source, tile in tiles.items()}
    for tile in tiles.values():
        tile["counts"][91:123, 66::7] = LOST
    tiles["led"]["counts"][:32, 64 + 16 : 64 + 32] = LOST
    error = in_orbit.errors(in_orbit.calibrate(tiles, TABLES).tables, true, TABLES)
    assert error["false"] == 0 and error["found"] == 100 and error["gain"] < 0.5 and error["shift"] < 0.1


def test_a_change_is_written_only_when_accepted_and_old_tables_stay(tmp_path):
    old = write_tables(TABLES, tmp_path / "launch.nc")
    current, before = read_tables(old), contents(tmp_path)
    proposed = current.assign(coefficient=current["coefficient"] * 1.04)

    def propose(tables=proposed, **settings):
        p = Parameters(tables=tmp_path, **settings)
        return updates.propose(
            current, tables, ["Why."], p, measured="2025-03-01T10:00:00Z", folder=tmp_path / "x"
        )

    assert propose().changes.loc["coefficient", "median"] == pytest.approx(4)
    assert propose(current, accept=True).path is None and contents(tmp_path) == before
    first, again = (propose(accept=True, valid_from=date(2025, 2, 1)) for _ in range(2))
    new = first.path
    assert (again.path, again.metrics) == (new, first.metrics)
    assert sorted(contents(tmp_path)) == ["launch.nc", "tables_2025-02-01_v2.nc"]
    assert old.read_bytes() == before["launch.nc"]
    assert (select_tables(tmp_path, "2025-01-31"), select_tables(tmp_path, "2025-02-01")) == (old, new)
    attrs = read_tables(new).attrs
    assert (attrs["evidence"], attrs["derived_from"]) == ("Why.", current.attrs["sha256"])
    trend = updates.mission(Parameters(tables=tmp_path), current, proposed, "2025-03-01")
    assert trend[trend["detector"] == "VNIR"]["response"].round(2).tolist() == [0, -3.85, -3.85]

    write_tables(TABLES.assign_attrs(valid_from="2025-04-01"), tmp_path / "april.nc")
    assert "ends on 2025-04-01: april.nc lacks" in propose(accept=True).outcome
    with pytest.raises(ParameterError, match="would be undone"):
        propose(accept=True, valid_from=date(2025, 5, 1))


def test_stripes_are_told_from_the_scene():
    random = np.random.default_rng(0)
    frame = np.outer(random.uniform(1, 9, 60), random.uniform(0.8, 1.2, 200)) * random.normal(
        1, 5e-4, (60, 200)
    )
    frame[10, 50], frame[30, 0], frame[40, 7], frame[:, -1] = frame[10, 50] * 1.02, 0, np.nan, np.nan
    verdict = stripes.find(xr.DataArray(frame, dims=("band", "column")))["verdict"].values
    assert {tuple(place): verdict[tuple(place)] for place in np.argwhere(verdict)} == {
        (10, 50): 1,
        (30, 0): 2,
        (40, 7): 2,
    }


def test_on_real_frames_the_defects_found_are_emits_and_dlrs_product_is_clean(data):
    flat, agadez, bad = in_orbit.real_frames(data)
    defective = flat["verdict"].values == 2
    assert defective.sum() > 30 and bad[defective].mean() > 0.9
    assert (agadez["verdict"] > 0).mean() < 0.001
