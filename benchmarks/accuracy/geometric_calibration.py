"""Geometric calibration in orbit

Eight simulated scenes of 160 × 1000 pixels, with tilts to 25°, optics from 19.5 to 22.5 °C, noise, jitter and
an attitude error of 1 m, are matched with a reference of another year and another sun. The instrument has
moved by about two pixels in twelve terms. Its lines of sight after the update are compared with the true
ones, for every column of both detectors and at the lowest, middle and highest temperature.

The absolute figure depends on how well the attitude is known: the boresight cannot be better than a scene's
attitude error over the root of the number of scenes. So the last rows add 30 m to each scene's measured
shifts, which is nearer what the mission expects. Nothing here was checked on real scenes.
"""

import tempfile
from pathlib import Path

import numpy as np

from enmap_nb.calibration import geometric
from enmap_nb.instrument import tables
from enmap_nb.simulate import sites
from testbed import Figure
from testbed.scores.geometric_calibration import shift_fields, worst_line_of_sight, worst_ratio


def with_attitude_errors(fields, arc_seconds):
    random = np.random.default_rng(0)
    return [
        field.assign(
            {
                way: field[way] + ~field["relative"] * random.normal(0, arc_seconds)
                for way in ("along", "across")
            }
        )
        for field in fields
    ]


def measure():
    true, nominal = sites.moved_instrument(), tables.nominal()
    with tempfile.TemporaryDirectory() as folder:
        fields = shift_fields(true, 8, Path(folder))
        adjustment = geometric.adjust(fields, attitude_error=0.3)
        unchanged = geometric.adjust(shift_fields(nominal, 5, Path(folder)), attitude_error=0.3)
    yield Figure(
        "Worst of 13 terms, in its own standard deviations", worst_ratio(adjustment), "simulation", at_most=3
    )
    yield Figure("Worst line of sight before", worst_line_of_sight(nominal, true), "simulation", "pixel")
    after = worst_line_of_sight(geometric.corrected(nominal, adjustment), true)
    yield Figure("Worst line of sight after", after, "simulation", "pixel", at_most=0.05)
    yield Figure(
        "Test for systematic shifts, instrument unchanged: p",
        unchanged.chance,
        "simulation",
        at_least=geometric.SIGNIFICANCE,
    )

    rough = geometric.adjust(with_attitude_errors(fields, 30 / 3.16), attitude_error=1.0)
    mended = geometric.corrected(nominal, rough)
    interior = mended.assign(true[["mounting", "mounting_per_kelvin"]].data_vars)
    what = "With attitude errors of 30 m"
    yield Figure(
        f"{what}: worst term, in its standard deviations", worst_ratio(rough), "simulation", at_most=3
    )
    for part, instrument in (("apart from the boresight", interior), ("in all", mended)):
        miss = worst_line_of_sight(instrument, true)
        yield Figure(f"{what}: worst line of sight {part}", miss, "simulation", "pixel", at_most=0.05)
