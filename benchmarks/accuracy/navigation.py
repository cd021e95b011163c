"""Direct georeferencing and the geolayer

The rigorous model is built from the orbit, attitude, mounting and interior orientation in the XML of an in-
orbit L1B (Yemen, 2022-06-09). It takes 65 × 11 pixels to the ground at three heights, and GDAL takes them
back through DLR's RPCs of the same band. Figures are the RMS distance, for the worst of the detector's first,
middle and last band.

No angle or offset is fitted. But the [conventions](../navigation.md) that DLR does not state, and the
smoothing of the attitude, were chosen on this same product, so it is no independent test of them. The rows
marked "instead" show what each choice is worth. Agreement with the RPCs is not accuracy on the ground: no
pixels were at hand.

Our own XML is written for a simulated tile at a tilt of 25°, and read back without any other file. The
geolayer is that of two simulated tiles of Zion at a tilt of 30°, 500 m off and adjusted to a reference,
against where each pixel truly looked.
"""

import tempfile
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from pyproj import Transformer

from enmap_nb import formats
from enmap_nb.geometry import orientation
from enmap_nb.l1c import models, stages
from testbed import Figure, real_data
from testbed.scenes import sites
from testbed.scores import navigation
from testbed.scores.geolocation import SWIR_ERROR

DETECTORS = ("VNIR", "SWIR")


def _alternatives(tile):
    def worst():
        return max(navigation.worst_band(tile, detector) for detector in DETECTORS)

    with patch.object(models, "smoothed", lambda times, quaternions: quaternions):
        yield "a spline through the attitude's samples", worst()
    with patch.dict(orientation.REFERENCE_COLUMN, dict.fromkeys(DETECTORS, 500)):
        yield "reference column 500 in both detectors", worst()
    geometric = replace(models.rigorous(tile, "VNIR"), velocity=None)
    yield "no aberration and light time", navigation.rms(navigation.misfit(tile, 0, geometric))


def measure():
    data = real_data()
    tile = navigation.in_orbit(data)
    for detector in DETECTORS:
        yield Figure(f"{detector} against DLR's RPCs", navigation.worst_band(tile, detector), "real", "m", 10)
    yield Figure("The part that VNIR and SWIR do not share", navigation.detector_error(tile), "real", "m")
    yield Figure("SWIR keystone against that of the RPCs", navigation.keystone_error(tile), "real", "m")
    for what, error in _alternatives(tile):
        yield Figure(f"Instead, {what}", error, "real", "m")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site = sites.zion(data, folder)
        formats.write_product(sites.acquire(site, 300, 300, tilt=25.0, rigorous=True)[0], folder / "l1b")
        ours = navigation.from_xml(next((folder / "l1b").glob("*METADATA.XML")))
        error = max(navigation.worst_band(ours, detector) for detector in DETECTORS)
        yield Figure("Our own XML's navigation against its RPCs", error, "simulation", "m", 0.3)

        tiles = sites.acquire(site, 300, 400, tiles=2, tilt=30.0, error=(-400, 300), swir_error=SWIR_ERROR)
        layers = stages.geolayer(tiles, dem=site.dem, reference=site.reference)
        to_site = Transformer.from_crs(4326, site.crs, always_xy=True)
        for detector, shown in (("vnir", slice(2)), ("swir", slice(-2, None))):
            errors = [
                to_site.transform(own[f"longitude_{detector}"].values, own[f"latitude_{detector}"].values)
                - (tile["radiance"].values[shown] + np.reshape(site.middle, (2, 1, 1)))
                for own, tile in zip(layers, tiles)
            ]
            yield Figure(f"Geolayer, {detector.upper()}", sites.rms(errors), "simulation", "m", 3)
