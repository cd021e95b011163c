"""Boresight from 38,000 matches

The paper's scene, with a tenth of the matches false, and a DEM of 1 m. Each time is the best of three and
runs from the matches to the angles, so it includes putting the VNIR points on the ground. ESTIMATE takes a
dropped point out of its normal equations and does not fit anew, which makes it far quicker than the
paper's.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial

from affine import Affine
from scipy import ndimage

from enmap_nb.airborne import coregistration, fitting, level_ground
from enmap_nb.geometry.terrain import Terrain
from testbed import Figure, real_data
from testbed.scenes.airborne_cases import CRS, Scene


def seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def measure() -> Iterator[Figure]:
    scene = Scene.of_paper(real_data(), relief=15)
    fine = ndimage.zoom(scene.terrain.elevation, 10, order=1, mode="nearest", grid_mode=True)
    dem = Terrain(fine, scene.terrain.transform @ Affine.scale(0.1), CRS)
    inputs = (scene.vnir, scene.swir, scene.matches(38_000, 0.1))
    with_dem, baseline = (
        seconds(partial(coregistration.swir_boresight, *inputs, dem, method=method, threshold=2.0))
        for method in ("ransac", "estimate")
    )
    without = seconds(partial(level_ground.mean_level, *inputs, threshold=2.0))
    sightings = coregistration.sightings_on(dem, *inputs)
    alone = [seconds(partial(method, sightings, 2.0)) for method in (fitting.estimate, fitting.ransac)]
    yield Figure("RANSAC with a DEM", with_dem, "timing", "s")
    yield Figure("RANSAC without a DEM", without, "timing", "s")
    yield Figure("ESTIMATE with a DEM", baseline, "timing", "s")
    yield Figure("RANSAC with a DEM over RANSAC without (paper: 25)", with_dem / without, "timing", at_most=3)
    yield Figure("ESTIMATE over RANSAC (paper: 1.8)", baseline / with_dem, "timing")
    yield Figure("The same for the fit alone (aim: 100)", alone[0] / alone[1], "timing")
