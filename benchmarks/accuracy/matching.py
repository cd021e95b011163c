"""Image matching

Each figure is the distance of the tie points' median displacement from the expected one, before any
adjustment. Added shifts are made by resampling with a quintic spline. The bands of a Landsat scene are
themselves registered to some hundredths of a pixel, and that is part of the figures.

`s2_pair` is matched with no cloud mask; its expected shift is itself an estimate by phase correlation. The
dates of `pennsylvania` are not aligned, so their own offset is measured first. In `landsat8_cloudy` both
bands show the same clouds, displaced by parallax of up to two pixels, and the quality band misses the thin
ones. Near infrared against red is a hard case that the chain avoids by choosing the nearest bands: trees
are bright in one and dark in the other, and their shadows pull the match along the sun's direction. The
shaded DEM is SRTM at 3″ under an approximate sun.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from testbed import Figure, real_data
from testbed.scenes import matching_cases as cases

SHIFT = (11.3, -9.6)  # pixels east and north: 445 m
TRIALS = 200


def measure() -> Iterator[Figure]:
    data = real_data()

    def figure(what: str, error: float, bar: float) -> Figure:
        return Figure(what, error, "real", "pixel", at_most=bar)

    def added(tile, *references: Path) -> float:
        return cases.error(cases.find(cases.displaced(tile, *SHIFT), *references), SHIFT)

    yield figure(
        "`s2_pair`, two dates, thick cloud", cases.error(cases.s2_pair(data), cases.S2_SHIFT, 10), 0.15
    )
    worst = max(cases.pennsylvania(data, *shift) for shift in [(0.5, 0.5), (3.4, -2.7), (-15.5, 9.25), SHIFT])
    yield figure("`pennsylvania`, November against July, worst of four shifts", worst, 0.3)

    for number, colour in {2: "blue", 3: "green", 5: "near infrared", 6: "1610 nm"}.items():
        error = added(cases.landsat_cloudy(data, [number]), data / "landsat8_cloudy")
        yield figure(f"`landsat8_cloudy`, {colour} against red", error, 0.3)
    red = data / "zion" / "landsat8_b4.tif"
    error = added(cases.zion_under_landsat_clouds(data), red)
    yield figure("`zion` under the clouds of `landsat8_cloudy`, unmasked, green against red", error, 0.1)

    for number, colour in {2: "blue", 3: "green", 5: "near infrared"}.items():
        yield figure(f"`zion`, {colour} against red", added(cases.zion(data, [number]), red), 0.1)
    relief = cases.with_terrain(cases.zion(data, [2, 3, 4, 5]), data / "zion" / "srtm.tif", 31.0, 135.0)
    yield figure("`zion` against the shaded DEM", added(relief), 0.5)

    with tempfile.TemporaryDirectory() as folder:
        false = cases.false_points(data, Path(folder), TRIALS)
    yield Figure(f"Tie points in {TRIALS} pairs of unrelated images", false, "real", at_most=0)
