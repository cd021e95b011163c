"""Terrain correction

On real ground the figure is the correlation of reflectance near 1650 nm with the cosine of the sun's
incidence. The hills are an AVIRIS-NG cube with the slopes of its `obs` file; Pennsylvania is Landsat 7 in
November with a DEM. Its bands allow no aerosol retrieval, and the blue depends on the thickness that is
assumed. Its grazing pixels (cosine under 0.15) are held against the slopes that face the sun (over 0.5); both
are mostly forest. The limit on over-correction was designed with this scene in view.

Sky view and cast shadow are held against closed forms. Reflectance in shadow is simulated: the demo's
mountains under a sun 20° high, with noise, a known aerosol, and surroundings that are shaded too. The poor
DEM is a pixel out of place and has errors of 4 m.
"""

from testbed import real_data
from testbed.scores.land_terrain import closed_forms, real_slopes, shadows


def measure():
    yield from real_slopes(real_data())
    yield from closed_forms()
    yield from shadows()
