"""L2A on real AVIRIS-NG radiance

The three Pasadena targets stand side by side in one ENVI cube with `obs` and `loc` files, and pass through
`enmap-nb process --set l2a.aot550=0.06`; vapour is retrieved. The error is taken against field spectra over
237 window bands. A residue is the RMS error within a gas band, and its bar is that of the inversion by
MODTRAN's tables (vapour 1.5 cm) plus 0.01. The two cubes have no ground truth:
they must be positive and smooth.
"""

import tempfile
from pathlib import Path

from testbed import real_data
from testbed.scores.land_airborne import against_field, cubes, mislabelled, processed


def measure():
    data = real_data()
    with tempfile.TemporaryDirectory() as folder:
        yield from against_field(data, processed(data, Path(folder)))
        yield from mislabelled(data, Path(folder))
    yield from cubes(data)
