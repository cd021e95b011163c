"""Registration of bands and detectors

The 144 distortions of the EnMAP geometric validation (1 or 2 waves over the tile, three slopes, 0.05 or 0.2
pixel, in each axis) are applied by cubic convolution to 1000 × 1000 real pixels, and both images get
EnMAP's noise at 975 nm. The estimator interpolates with a quintic spline. Each figure is the mean length of
the error in both axes together; the edges are the outer 50 pixels. The paper reports 10.1 millipixel.

`zion` is two mixes of Landsat's blue, green, red and near infrared:

| Pair | Reference | Moving | First row and column |
|---|---|---|---|
| visible mixes | 25:50:25:0 | 15:40:45:0 | 200, 60 |
| mixes with near infrared | 10:20:30:40 | 15:25:30:30 | 200, 60 |
| forest, near infrared in one mix only | 0:50:50:0 | 0:30:50:20 | 14, 110 |
| south, other mixes | 10:10:40:40 | 0:20:25:55 | 428, 0 |

The estimator's constants were chosen by the scores of the first three pairs and of `s2_pair`, which is one
band twice. The last pair took no part in that, though it shares much of their ground. Any misregistration
of Landsat's own bands counts as error here. Rows that name a number of scenarios take them evenly from the
144.

The keystone is that of 91 VNIR bands over library spectra that are laid out by `zion`, with EnMAP's noise.
"""

from collections.abc import Iterator

import numpy as np

from enmap_nb.validation import measure_distortion
from enmap_nb.validation.distortion import keystone as distortion_keystone
from testbed import Figure, real_data
from testbed.scenes import registration_cases as cases
from testbed.scores.registration import errors

FEW = cases.SCENARIOS[::13]


def measure() -> Iterator[Figure]:
    def figure(what: str, value: float, bar: float | None) -> Figure:
        return Figure(what, value, "simulation", "millipixel", at_most=bar)

    data = real_data()
    for label, name, scenarios in (
        ("`zion`, visible mixes", "visible", cases.SCENARIOS),
        ("`s2_pair`", "s2_pair", cases.SCENARIOS[::5]),
        ("`zion`, mixes with near infrared", "near infrared", cases.SCENARIOS[::5]),
        ("`zion`, forest", "forest", FEW),
        ("`zion`, south", "south", FEW),
    ):
        images = cases.pair(data, name)
        whole, edges = errors(images, scenarios).T
        yield figure(f"{label}: {len(scenarios)} scenarios", whole.mean(), 5)
        yield figure(f"{label}: at the edges", edges.mean(), 5)
        yield figure(f"{label}: the worst scenario", whole.max(), None)
        yield figure(
            f"{label}: no distortion",
            cases.deviation(measure_distortion(*cases.observed(*images, 0)), 0).mean(),
            2,
        )

    images = cases.pair(data, "visible")
    for what, options, bar in (
        ("the paper's polynomials", {"model": "polynomial"}, None),
        ("both axes vary with the line", {"by_line": True}, 5),
        ("distorted by a quintic spline", {"interpolator": "quintic"}, 5),
    ):
        yield figure(
            f"`zion`, visible mixes, {len(FEW)} scenarios: {what}",
            errors(images, FEW, **options)[:, 0].mean(),
            bar,
        )

    cube, keystone = cases.keystoned_cube(data, cases.SIZE)
    left = np.abs(distortion_keystone.estimate(cube).values - keystone)
    fall = 100 * (1 - left.mean() / np.abs(keystone).mean())
    yield Figure("Keystone of up to 0.25 pixel: fall of its mean", fall, "simulation", "%", at_least=99)
    yield figure("Keystone: the most that is left", 1e3 * left.max(), None)
