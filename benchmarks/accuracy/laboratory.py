"""Laboratory characterisation

The simulated campaign of a 1000-column instrument is written to files, read back and analysed. Its shapes are
not the fitted ones: flat-topped, skewed responses with a skirt, line spreads with a displaced halo, a soft
saturation, fringes in dispersive silicon and a wedged polariser. The scans are in air of changing pressure,
with noise in signal, wavelength, angle and flux.

Each figure is the worst error of both detectors. Centres, widths, lines of sight, keystone and coefficients
are those of the proposed tables, for every band and column in vacuum. MTF and polarisation are those of every
measured pixel. No real laboratory scans were at hand.
"""

import tempfile
from pathlib import Path

from enmap_nb.formats.instrument import scans
from enmap_nb.instrument import tables
from enmap_nb.simulate.laboratory import campaign
from testbed.scores.laboratory import analyse, figures


def measure():
    designed = tables.nominal()
    with tempfile.TemporaryDirectory() as folder:
        scans.write_campaign(campaign(designed), Path(folder))
        measured = scans.read_campaign([Path(folder)])
    yield from figures(measured, designed, analyse(measured, designed))
