"""Geolocation after adjustment

The texture is a real Landsat 8 image of Zion on SRTM; the sensor that images it is simulated, with noise. Its
attitude is wrong by up to 500 m, with yaw and drift, and its SWIR detector by 0.36 pixel. The reference is
Landsat's red band, which the sensor does not have. Errors are those of the L1C pixels against the truth, in
two dimensions, over two tiles of 450 × 600 pixels. No real EnMAP radiance was at hand.

Under DLR's metadata the same ground lies in the Alps, and the true geometry is DLR's RPCs, displaced. The L1C
order is made with the wrong pointing, and then co-registered on the map. Ground that Zion's cliffs hide has
no true pixel, and in an order it cannot be put right. The reported RMSE is held against all pixels.
"""

import tempfile
from pathlib import Path

import numpy as np

from testbed import Figure, real_data
from testbed.scenes import sites
from testbed.scores.geolocation import PLACES, SWIR_ERROR, holes_at, under_dlr_metadata
from testbed.scores.sensor_models import ALPS

CASES = [(0.0, (300.0, -400.0)), (30.0, (-400.0, 300.0))]


def _adjusted(name, tiles, site, ratios):
    products, report = sites.process(tiles, [site.dem], reference=[site.reference])
    error = sites.true_rmse(products, site)
    ratios.append(report["check_rmse_m"] / error)
    yield Figure(f"{name}: RMSE with the reference", error, "simulation", "m", 3)
    yield Figure(
        f"{name}: VNIR to SWIR", sites.detector_mismatch(products, site), "simulation", "pixel", 0.03
    )
    if len(products) > 1:
        yield Figure(f"{name}: tile to tile", sites.seam_mismatch(*products), "simulation", "pixel", 0.05)


def measure():
    data, ratios = real_data(), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        site = sites.zion(data, folder)
        for tilt, error in CASES:
            for model, rigorous in (("rigorous model", True), ("RPCs", False)):
                tiles = sites.acquire(
                    site, 450, 600, tiles=2, tilt=tilt, error=error, swir_error=SWIR_ERROR, rigorous=rigorous
                )
                yield from _adjusted(f"Tilt {tilt:g}°, {model}", tiles, site, ratios)
            products, report = sites.process(tiles, [site.dem], coregister=False)
            rmse = sites.true_rmse(products, site)
            ratios.append(report["check_rmse_m"] / rmse)
            yield Figure(f"Tilt {tilt:g}°, RPCs: RMSE with the shaded DEM alone", rmse, "simulation", "m", 15)
            products, report = sites.process(tiles, reference=[site.reference], coregister=False)
            rmse = sites.true_rmse(products, site)
            ratios.append(report["check_rmse_m"] / rmse)
            yield Figure(f"Tilt {tilt:g}°, RPCs: RMSE with the reference but no DEM", rmse, "simulation", "m")

        for tilt, error in ((0.0, CASES[0][1]), (30.0, (-25.0, 20.0)), CASES[1]):
            order = sites.direct(sites.acquire(site, 450, 600, tiles=2, tilt=tilt, error=error), [site.dem])
            products, report = sites.process(order, [site.dem], reference=[site.reference])
            visible, rmse = sites.visible_rmse(products, site), sites.true_rmse(products, site)
            ratios.append(report["check_rmse_m"] / rmse)
            what = f"L1C order, tilt {tilt:g}°, {np.hypot(*error):.0f} m off: RMSE"
            yield Figure(f"{what} of visible ground", visible, "simulation", "m")
            yield Figure(f"{what} with hidden ground", rmse, "simulation", "m")

        site = sites.zion(data, folder, ALPS)
        yield from _adjusted("DLR's metadata", [under_dlr_metadata(data, folder, site)], site, ratios)
        yield Figure(
            "Reported check-point RMSE over the true one, least of all above",
            min(ratios),
            "simulation",
            at_least=0.5,
        )

        for index, (place, centre) in enumerate(PLACES.items()):
            found = [
                holes_at(folder / f"{index}{number}", centre, crs)
                for number, crs in enumerate(("utm", "laea", "geographic", "EPSG:3857"))
            ]
            holes, errors = zip(*found)
            what = f"At {place}, in UTM, LAEA, geographic and Mercator"
            yield Figure(f"{what}: holes", sum(holes), "simulation", "pixels", 0)
            yield Figure(f"{what}: RMSE", max(errors), "simulation", "m", 3)
