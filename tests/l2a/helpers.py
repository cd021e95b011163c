"""Small scenes under our own atmosphere, for tests of behaviour rather than accuracy."""

from functools import cache

import numpy as np

from enmap_nb.atmosphere.conditions import Conditions
from enmap_nb.atmosphere.solve import solve
from testbed.scenes import land_scenes as scenes
from testbed.scenes.land_scenes import ENMAP, USUAL, at

FEW = ENMAP.isel(band=[at(w) for w in (432, 480, 555, 670, 865, 1050, 1130, 1245, 1367, 1640, 2140)])
FOREST = np.array([0.017, 0.019, 0.04, 0.02, 0.38, 0.4, 0.4, 0.37, 0.28, 0.17, 0.06])
SAND = np.array([0.1, 0.14, 0.22, 0.32, 0.38, 0.42, 0.44, 0.46, 0.47, 0.5, 0.46])
KNOWN = {"ozone": 330, "water_vapour": 1.5}


def holds(figures):
    figures = list(figures)
    assert any(figure.at_most is not None or figure.at_least is not None for figure in figures)
    missed = [figure for figure in figures if not figure.met]
    assert not missed, missed


@cache
def air(aerosol="rural", thickest=1.0, angstrom=None):
    table = solve(Conditions(aerosol, angstrom), USUAL, aot550=(0, thickest))
    return table.resample(FEW["wavelength"], FEW["fwhm"])


def scene(spectrum, aot550=0.15, shape=(40, 40), table=None, **place):
    """A tile of even ground; `aot550` may be a map."""
    table = table or air()
    pixels = table.locate(np.broadcast_to(aot550, shape), 1.5, 0.0)
    return scenes.tile_of(table.radiance(spectrum[:, None, None], pixels), bands=FEW, **place)
