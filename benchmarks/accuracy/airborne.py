"""Airborne boresight and co-registration

The real records are four HySpex lines with control points and the offsets that PARGE found. Where PARGE's
offsets are already in the navigation, they are subtracted first. Wrong points lie 10 to 100 m off, in 20
random draws, and the worst draw is given. They are either added to the record's points, or replace a third
of them. Then a third of the evidence is lost, and the heading scatters by its own standard deviation: the
fit to the right points alone, which no method can better, misses by the same amount.

The paper's scene (VNIR 1600 × 7800, SWIR 320 × 3900, 1000 m above ground, boresight −1.52°, −0.50°, −0.45°)
is simulated with the real navigation of one record, stretched to 3.9 km, over Sentinel-2 and Landsat images
laid out at 1 m a pixel. The hills have a standard deviation of 15 m. False matches are random pairs within
60 m.
"""

from collections.abc import Iterator

import numpy as np

from enmap_nb.airborne import boresight, check, coregistration, level_ground
from testbed import Figure, real_data
from testbed.scenes import airborne_cases as cases

DRAWS = 20
RANSAC = {"method": "ransac", "threshold": 2.0}


def real_records() -> Iterator[Figure]:
    for name, checked in cases.CHECKED_RMS.items():
        sensor, points, parge = cases.record(real_data(), name)
        variants = {
            "": [points],
            ", wrong third added": [
                cases.with_wrong_third(points, seed, added=True) for seed in range(DRAWS)
            ],
            ", a third replaced": [
                cases.with_wrong_third(points, seed, added=False) for seed in range(DRAWS)
            ],
        }
        for label, draws in variants.items():
            fits = [boresight.from_control_points(sensor, draw, name) for draw in draws]
            error = max(np.abs(fit.angles - parge).max() for fit in fits)
            yield Figure(f"`{name}`{label}: largest difference from PARGE", error, "real", "°", at_most=0.06)
            rmse = max(fit.rmse for fit in fits)
            yield Figure(f"`{name}`{label}: RMS", rmse, "real", "m", at_most=round(checked + 0.05, 2))
            if not label:
                yield Figure(f"`{name}`: standard deviation of the heading", fits[0].sigma[2], "real", "°")
        known = (cases.without_wrong_third(points, seed) for seed in range(DRAWS))
        best = [boresight.from_control_points(sensor, draw, name).angles for draw in known]
        apart = np.abs(np.subtract([fit.angles for fit in fits], best)).max()
        what = f"`{name}`, a third replaced: largest difference from the fit to the right points alone"
        yield Figure(what, round(apart, 5), "real", "°", at_most=0.001)


def paper_scene() -> Iterator[Figure]:
    def figure(what: str, value: float, unit: str = "", bar: float | None = None) -> Figure:
        return Figure(what, value, "simulation", unit, at_most=bar)

    texture = cases.mosaic(real_data())
    scene = cases.Scene.of_paper(real_data(), relief=15)
    images = scene.images(texture)
    matches = coregistration.find_matches(scene.vnir, scene.swir, images)
    yield figure("BRISK matches", len(matches))
    fit = coregistration.swir_boresight(scene.vnir, scene.swir, matches, scene.terrain, **RANSAC)
    yield figure(
        "With a DEM: largest error of an angle", np.abs(fit.angles - cases.BORESIGHT).max(), "°", 0.02
    )
    yield figure("With a DEM: SWIR against its true place, RMS", scene.true_error(fit.angles), "m", 0.3)
    for label, angles, bar in (("Before", np.zeros(3), None), ("With a DEM", fit.angles, 0.3)):
        agreement = check.agreement(scene.vnir, scene.swir.with_boresight(angles), images, scene.terrain)
        for way, rmse in zip(("across", "along"), agreement.rmse):
            yield figure(f"{label}: SIFT check, RMSE {way} the track", rmse, "m", bar)
    fit = coregistration.swir_boresight(
        scene.vnir, scene.swir, cases.mostly_false(matches), scene.terrain, **RANSAC
    )
    yield figure(
        "80 % false matches: largest error of an angle", np.abs(fit.angles - cases.BORESIGHT).max(), "°", 0.02
    )

    flat = cases.Scene.of_paper(real_data(), relief=0)
    images = flat.images(texture)
    matches = coregistration.find_matches(flat.vnir, flat.swir, images)
    level = level_ground.mean_level(flat.vnir, flat.swir, matches, threshold=2.0)
    yield figure(
        "No DEM: error of the height from BRISK's matches alone", abs(level.height - cases.GROUND_HEIGHT), "m"
    )
    for label, given in (("No DEM", matches), ("No DEM, 80 % false matches", cases.mostly_false(matches))):
        ground = level_ground.estimated_ground(flat.vnir, flat.swir, given, images, threshold=2.0).terrain
        error = abs(ground.limits[0] - flat.terrain.limits[0])
        yield figure(f"{label}: error of flat ground's height", error, "m", 7)
        fit = coregistration.swir_boresight(flat.vnir, flat.swir, given, ground, **RANSAC)
        yield figure(
            f"{label}: largest error of an angle", np.abs(fit.angles - cases.BORESIGHT).max(), "°", 0.02
        )


def measure() -> Iterator[Figure]:
    yield from real_records()
    yield from paper_scene()
