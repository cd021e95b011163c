"""Aerosol, water vapour and uncertainty over land

Surfaces are patchworks of library spectra and the real EnMAP reflectance of Potsdam, with EnMAP's noise. Six
atmospheres come from 6S (sun zenith 25–60°, aerosol thickness 0.05–0.6, ground to 1.5 km). An error "over
its tolerance" is the error divided by what is allowed, so its bar is 1. The two constants of the aerosol
rule were chosen with these surfaces in view; the atmospheres are independent.

6S has no water continuum and no collision-induced absorption by oxygen, so its gas bands are shallower than
MODTRAN's, ours and those of the real spectra. Figures that depend on its gases are given, and miss
([why](land_vapour.md)); vapour and reflectance are also held against MODTRAN's tables for Pasadena, which
cover one geometry, and reflectance against 6S's scattering with our gases. Those tables are for a low
aircraft, which sees only part of the aerosol's light, so that an error of the surface rule weighs more.

For the uncertainty, each scene's radiance has a smooth calibration error of 2.5 %, as the default assumes.
"""

import tempfile
from pathlib import Path

from enmap_nb.atmosphere.conditions import Conditions
from enmap_nb.atmosphere.solve import solve
from testbed import Figure, real_data
from testbed.scenes import land_scenes as scenes
from testbed.scenes.l2a import correct
from testbed.scenes.land_scenes import FWHM, WAVELENGTH
from testbed.scores.land_retrievals import PLAIN, against_6s, against_modtran, all_under_modtran, coverage


def aerosol_types(data):
    truth, right, warned = scenes.potsdam(data), [], []
    for name in ("rural", "urban", "maritime", "desert"):
        table = solve(Conditions(name), scenes.USUAL).resample(WAVELENGTH, FWHM)
        radiance = table.at(0.6, 1.5, 0).radiance(truth.transpose(1, 2, 0)).transpose(2, 0, 1)
        tile = scenes.some_bands(scenes.tile_of(radiance), 432, 480, 555, 670, 865, 1640, 2140)
        (result,) = correct([tile], **PLAIN)
        right.append(result.attrs["aerosol"] == name)
        warned.append(not right[-1] and "l2a.aerosol" in str(result.attrs.get("warnings")))
    yield Figure("Aerosol types recognised, of four, at a thickness of 0.6", sum(right), "simulation")
    yield Figure("Of the other types, warned of", sum(warned), "simulation")


def measure():
    data = real_data()
    yield from against_6s(data)
    yield from against_6s(data, own_gases=True)
    with tempfile.TemporaryDirectory() as folder:
        yield from against_modtran(data, Path(folder))
        yield from all_under_modtran(data, Path(folder))
    yield from aerosol_types(data)
    yield from coverage(data)
