import numpy as np
import pytest

from enmap_nb.plots import destriping
from enmap_nb.records import findings
from enmap_nb.scene import stripes, striping
from testbed.scores import land_detector
from tests.l2a.helpers import holds

RNG = np.random.default_rng(0)
GROUND = (50 + RNG.normal(0, 1, (96, 200))) * np.linspace(1, 0.8, 8)[:, None, None] + RNG.normal(
    0, 0.1, (8, 96, 200)
)
OWN = RNG.normal(1, 0.01, (8, 1, 200))


def tile_of(radiance):
    bands = {
        "wavelength": [650, 660, 670, 680, 1600, 1610, 1620, 1630],
        "detector": ["VNIR"] * 4 + ["SWIR"] * 4,
    }
    return land_detector.bare(radiance).assign_coords(
        {name: ("band", values) for name, values in bands.items()}
    )


def test_auto_on_real_stripes_and_real_columns(data):
    holds(land_detector.automatic(data))


def test_auto_changes_only_the_detector_that_has_stripes():
    tile = tile_of(GROUND * np.where(np.arange(8)[:, None, None] < 4, 1, OWN))
    cleaned = stripes.remove(tile, enabled="auto")
    (found,) = findings(cleaned)
    assert found.values == {
        "percent": pytest.approx(1, rel=0.2),
        "directions": ["columns"],
        "detectors": ["SWIR"],
    }
    np.testing.assert_array_equal(cleaned["radiance"][:4], tile["radiance"][:4])
    assert np.std(cleaned["radiance"].values[4:] / GROUND[4:]) < 0.005
    assert stripes.remove(cleaned, enabled=True) is cleaned
    assert len(destriping.effect([tile], [cleaned])) == 3 and destriping.effect([tile], [tile]) is None


def test_a_slits_stripes_and_those_of_lines_are_found():
    for pattern, direction in ((OWN[0], "columns"), (OWN[:, 0, :96, None], "lines")):
        assert {one.direction for one in striping.measure(tile_of(GROUND * pattern))} == {direction}


@pytest.mark.parametrize(
    "tile",
    [
        tile_of(GROUND),
        tile_of(GROUND * (1 + 0.05 * (np.arange(200) % 3 == 0))),
        tile_of(GROUND * (1 + 0.1 * (np.arange(200) == 70))),
        tile_of(GROUND * OWN).isel(line=slice(20)),
        tile_of(GROUND * OWN).rename(line="y", column="x"),
        tile_of(GROUND * np.nan),
    ],
    ids=["clean", "crop rows", "road", "tiny", "map", "empty"],
)
def test_auto_leaves_alone_and_is_silent(tile):
    assert stripes.remove(tile, enabled="auto") is tile
