"""Quality control

The metrics that quality control takes from an image are compared with faults of known size. Real images have
noise and stripes of their own, so a known amount is added, and the rise of the estimate's square is compared
with it. Real smile is not at hand: that metric is checked on simulation only, with the same oxygen lines on
both sides.
"""

import numpy as np

from enmap_nb.scene import quality
from testbed import Figure, real_data
from testbed.scores.quality import (
    REAL_CUBES,
    added_noise_found,
    real_stripes,
    simulated,
    true_smile,
    with_stripes,
)


def measure():
    for name, path in REAL_CUBES.items():
        yield Figure(
            f"{name}: noise found over noise added",
            added_noise_found(real_data() / path),
            "real",
            at_least=0.85,
            at_most=1.15,
        )
    own, share = real_stripes(real_data())
    yield Figure("EnMAP SWIR, Agadez: stripes in DLR's L1B", own, "real", "%")
    yield Figure("The same with 0.5 % added: found over added", share, "real", at_least=0.85, at_most=1.15)
    tile, noise = simulated()
    checked = quality.assess(tile)
    metrics, errors = (
        checked.attrs["quality"]["metrics"],
        100 * np.abs(checked["band_noise"].values / noise - 1),
    )
    yield Figure("Error of a band's noise, median", np.median(errors), "simulation", "%", at_most=15)
    yield Figure("Error of a band's noise, 90th percentile", np.percentile(errors, 90), "simulation", "%")
    yield Figure(
        "Stripes found where there are none", metrics["stripes_percent"], "simulation", "%", at_most=0.1
    )
    found = quality.assess(with_stripes(tile, 0.01)).attrs["quality"]["metrics"]["stripes_percent"]
    yield Figure("Stripes found where there are 1 %", found, "simulation", "%", at_least=0.85, at_most=1.15)
    what = f"Error of the smile's range, which is {true_smile(tile):.2f} nm"
    yield Figure(
        what, abs(metrics["smile_760nm_range_nm"] - true_smile(tile)), "simulation", "nm", at_most=0.1
    )
