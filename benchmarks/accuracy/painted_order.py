"""A painted in-orbit order, and dry ground at 1380 nm

The order has the real metadata of an L1B of Yemen (1723 m, 1024 × 1000 pixels). No pixels of it are held, so
each is the scene's real mean radiance × (1 + 0.15 × texture), laid through each band's RPCs by GDAL. It goes
through `enmap-nb process` with the defaults. Only its spectrum is real: it has no smile, noise or relief, and
all of its signal at 1380 nm follows the ground. Cirrus is added to a crop of 256 × 256 pixels; "removed" is
one less the ratio of the RMS errors with and without the step.

The mountains are Zion's relief under library soils and vegetation, with the named column at their foot. False
cirrus is a signal over 0.005, with or without a DEM. Gobabeb is 209 real overpasses of Sentinel-2, taken as
points, with vapour measured on the ground. The margin for the ground's share was set with both in view.
"""

import tempfile
from pathlib import Path

from testbed import Figure, real_data
from testbed.scenes import painted_order as painted
from testbed.scores import painted_order as scores

CROP = 256, 256


def measure():
    data = real_data()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from scores.clear(scores.processed(painted.write(data, folder, painted.FULL), folder / "out"))
        without = scores.by_library(painted.write(data, folder / "clear", CROP))
        yield from scores.veiled(painted.write(data, folder / "cirrus", CROP, cirrus=True), without)
    for cirrus, how in ((True, "with the defaults"), (False, "with `l2a.cirrus=false`")):
        vapour = float(scores.mean_spectrum(data, cirrus=cirrus)["water_vapour"])
        yield Figure(f"Water vapour of the mean spectrum alone, {how}", vapour, "real", "cm")
    yield from scores.gobabeb(data)
    yield from scores.dry_mountains(data)
