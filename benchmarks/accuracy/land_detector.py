"""Smile, solar lines and stripes

The smile is a parabola with 1 nm between the middle and the edges of the swath, over even vegetation and
even soil. For the oxygen band, radiance comes from our own fine grid at each column's wavelengths. For the
solar lines it is 6S's apparent reflectance times the solar spectrum at 0.025 nm, in each column's bands;
467–489 nm is left out, because 6S lacks the oxygen dimer's band there.
Stripes are the real flat field of EMIT's detector on Landsat's real picture of Zion.
"""

from testbed import real_data
from testbed.scores.land_detector import destriping, smile


def measure():
    yield from destriping(real_data())
    yield from smile(real_data())
