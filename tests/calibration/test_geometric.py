import numpy as np
import pytest
import xarray as xr

from enmap_nb.calibration import geometric
from enmap_nb.errors import ProductError
from enmap_nb.instrument import tables
from enmap_nb.simulate import sites
from testbed.scores import geometric_calibration as cases

FIELD = tables.field_position(1000)


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    return cases.shift_fields(sites.moved_instrument(), 5, tmp_path_factory.mktemp("site"))


def noise_only(random, scenes=6, attitude=3.0):
    """Shift fields of a sound instrument, whose scenes have only their own attitude errors."""
    for scene in range(scenes):
        line, column = random.uniform(0, 1000, (2, 120))
        relative = np.arange(120) % 2 == 1
        along, across = random.normal(0, 0.5, (2, 120)) + ~relative * random.normal(0, attitude, (2, 1))
        layers = {
            "line": line // 4,
            "column": column,
            "field": column / 500 - 1,
            "along": along,
            "across": across,
        }
        layers |= {"relative": relative, "sigma": 0.3, "scene": f"DT{scene}", "tile": 1, "warming": np.nan}
        yield xr.Dataset({name: ("point", np.broadcast_to(values, 120)) for name, values in layers.items()})


def test_planted_terms_return_within_three_sigma_and_mend_the_tables(fields):
    adjustment = geometric.adjust(fields, attitude_error=0.3)
    assert cases.worst_ratio(adjustment) < 3
    assert geometric.verdict(adjustment, FIELD)[0]
    # Five scenes whose attitude is known to 0.3″ hold the boresight less well than the benchmark's eight.
    mended = geometric.corrected(tables.nominal(), adjustment)
    limit = (
        3
        * np.hypot(adjustment.sigma["boresight roll"], 1.5 * adjustment.sigma["roll per kelvin"])
        / geometric.PIXEL
    )
    assert cases.worst_line_of_sight(mended, sites.moved_instrument()) < limit < 0.15
    for way in ("along", "across"):
        assert (
            3600 * abs(mended - sites.moved_instrument())[f"look_{way}"].sum("look_power").max()
            < 0.05 * geometric.PIXEL
        )


def test_false_tie_points_do_not_move_the_result(fields):
    spoilt = [
        field.assign(along=field["along"] + 30 * (np.arange(field.sizes["point"]) % 10 == 0))
        for field in fields
    ]
    assert cases.worst_ratio(geometric.adjust(spoilt, attitude_error=0.3)) < 3


def test_errors_of_attitude_are_not_taken_for_a_change_of_the_instrument():
    random = np.random.default_rng(0)
    adjustments = [geometric.adjust(list(noise_only(random)), attitude_error=1.0) for _ in range(10)]
    assert not any(geometric.verdict(adjustment, FIELD)[0] for adjustment in adjustments)
    assert np.mean([adjustment.attitude_error for adjustment in adjustments]) == pytest.approx(3, rel=0.25)
    assert "roll per kelvin" not in adjustments[0].values


def test_too_few_scenes_and_other_tables_are_refused(fields):
    with pytest.raises(ProductError, match="Only 2 of the datatakes"):
        geometric.adjust(fields[:2], attitude_error=1.0)
    tile = xr.Dataset(attrs={"source": "scene", "provenance": {"calibration": {"sha256": "ab"}}})
    with pytest.raises(ProductError, match="other calibration tables"):
        geometric.check_tables([tile], tables.nominal(16))
