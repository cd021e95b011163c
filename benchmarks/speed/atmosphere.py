"""Atmosphere tables

CPU seconds for the table of a new tile (aerosol 0-1, vapour 0-7 cm, ground 0-1500 m, the tile's span of
angles), resampled to 224 bands, with nothing cached but the compiled kernels. 6S is timed on a sample of
single bands and scaled to the same nodes and bands. Its step-by-step mode, which gives all bands of one node
from one run, is timed too, as the fastest way to use it.
"""

import resource
import sys
import time
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.speed import chain
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from testbed import Figure
from testbed.scenes import sixs
from testbed.scores.atmosphere import SWEEPS, without_cache

WAVELENGTH = np.linspace(420, 2450, 224)


def _sixs_seconds(spectral: list) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    sixs.execute(
        [0, "45 160 21 100 4 4", 8, "2 0.33", 1, 0, 0.3, -0.7, -1000, *spectral, 0, 0, 0, 0, -1], keep=False
    )
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before


def table_of_a_tile():
    return solve(Conditions(), SWEEPS["a tile"][1], elevation=(0, 1500)).resample(WAVELENGTH, 9.0)


def measure():
    with without_cache():
        solve(Conditions(), Angles(30.0), aot550=0.1)
        start = time.process_time()
        bands = table_of_a_tile()
        ours = time.process_time() - start
    yield Figure("The table of a new tile", ours, "timing", "s")
    with TemporaryDirectory() as empty:
        code = "from benchmarks.speed.atmosphere import table_of_a_tile; table_of_a_tile()"
        _, memory = chain.run(sys.executable, "-c", code, ENMAP_NB_CACHE=empty)
    yield Figure("Peak memory of a process that makes it", memory, "timing", "GB", at_most=2)

    nodes = np.prod(bands.terms.shape[:4])
    a_band = np.mean(
        [_sixs_seconds([0, f"{um - 0.005:.3f} {um + 0.005:.3f}"]) for um in (0.45, 0.65, 0.94, 1.6, 2.2)]
    )
    yield Figure(
        f"6S band by band on the same {nodes} nodes, over ours",
        nodes * 224 * a_band / ours,
        "timing",
        "×",
        at_least=50,
    )
    yield Figure(
        "6S step by step, over ours",
        nodes * _sixs_seconds([-2, "0.42 2.45"]) / ours,
        "timing",
        "×",
        at_least=50,
    )
