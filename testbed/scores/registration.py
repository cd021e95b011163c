"""Registration of bands and detectors: cases and scores."""

from collections.abc import Sequence

import numpy as np

from enmap_nb.validation import measure_distortion
from testbed.scenes import registration_cases as cases

EDGE = 50


def errors(images, scenarios: Sequence, *, model="spline", interpolator="cubic", by_line=False) -> np.ndarray:
    """For each scenario, the mean error over the image and over its edges [millipixel]."""
    edge = np.pad(np.zeros((cases.SIZE - 2 * EDGE,) * 2, bool), EDGE, constant_values=True)
    results = []
    for seed, scenario in enumerate(scenarios):
        true = cases.field(scenario, by_line=by_line)
        seen = cases.observed(images[0], cases.distorted(images[1], true, interpolator), seed)
        error = cases.deviation(measure_distortion(*seen, model=model), true)
        results.append((error.mean(), error[edge].mean()))
    return np.array(results)
