"""The SWIR's smile, planted shifts, automatic destriping and the step between the detectors

Agadez is real EnMAP radiance: the mean of each of the SWIR's columns over desert. DLR's polynomial is that
of an L1B made a month earlier. The smile is measured on every other block of 8 columns, and the trend is
scored on the rest, in the reflectance of L2A. A trend is the RMS, over a window's bands, of a
polynomial of degree 4 across the track, after each column has lost its own straight line over the window.
Nothing is fitted at 1600 and 2350 nm. Wrong labels are planted at -2.637, -0.963, -0.048, 0.341 and 1.276
nm. Stripes are EMIT's real flat field, on Landsat's picture of Zion and on the Agadez columns. Potsdam is
DLR's real L2A.
"""

import tempfile
from pathlib import Path

from testbed import real_data
from testbed.scores import bands, land_detector


def measure():
    data = real_data()
    yield from bands.follows_polynomial(data)
    yield from bands.removes_trend(data)
    yield from bands.removes_trend(data, stated=False)
    with tempfile.TemporaryDirectory() as folder:
        yield from bands.mislabelled(data, Path(folder))
    yield from bands.feigned(data)
    yield from land_detector.automatic(data)
    yield from bands.potsdam(data)
