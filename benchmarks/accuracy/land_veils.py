"""Adjacency, haze and cirrus

"Removed" is one less the ratio of the RMS errors with and without a correction, against the same scene
without the effect. Adjacency is 6S's round lake of 500 m radius in forest, taken at its centre. Haze is a
patch of 6S's atmosphere with 0.45 more aerosol, over the real Potsdam reflectance and over library
vegetation. Cirrus has a random pattern and is added as a layer, with and without dimming the ground. On the
real Landsat scene the figure is how much of the red's variation with the cirrus band goes.
"""

from testbed import real_data
from testbed.scores.land_veils import adjacency, cirrus, haze, real_cirrus


def measure():
    for part in (real_cirrus, adjacency, haze, cirrus):
        yield from part(real_data())
    yield from cirrus(real_data(), repeats=2)
