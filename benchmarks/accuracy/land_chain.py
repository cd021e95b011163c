"""From L1B to L2A

Two simulated tiles of hills, fields and a lake, with smile, noise, cast shadows and adjacency, pass through
L1C. They show that the steps fit together, not that the physics is right. "DLR's layers" is the same L1C
without our elevation, angles and source columns. Pressure is held against the standard atmosphere.
"""

import tempfile
from pathlib import Path

from testbed import real_data
from testbed.scores.land_chain import cut_in_two, pressures, routes, simulated


def measure():
    with tempfile.TemporaryDirectory() as name:
        yield from pressures(Path(name))
        yield from routes(*simulated(Path(name)), Path(name))
    yield from cut_in_two(real_data())
