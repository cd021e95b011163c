"""A study area against its whole tile

Landsat 8's four visible and near-infrared bands of Zion, cut to 30 km, are corrected with SRTM and a given
atmosphere (aerosol 0.2, vapour 1.5 cm). Three areas of 5 km, in the middle, at an edge and in a corner, are
compared with the same pixels of the whole. A figure is the worst over areas, pixels and bands.
"""

import numpy as np
import rasterio
import shapely
from pyproj import CRS

import enmap_nb as en
from enmap_nb.formats.vectors import Area
from enmap_nb.pipeline.area import StudyArea
from testbed import Figure, real_data
from testbed.scenes import land_scenes

GIVEN = {"aot550": 0.2, "water_vapour": 1.5, "aerosol": "rural"}
CENTRES = (500, 500), (500, 110), (880, 880)  # row and column


def measure():
    folder = real_data() / "zion"
    tile = land_scenes.landsat(real_data(), "zion").drop_vars(["elevation", "spatial_ref"])
    with rasterio.open(folder / "landsat8_b4.tif") as image:
        x, _ = image.transform * (np.arange(image.width) + 0.5, 0)
        _, y = image.transform * (0, np.arange(image.height) + 0.5)
        tile = tile.assign_coords(x=x, y=y).isel(y=slice(200, 1200), x=slice(60, 1060))
        tile = tile.rio.write_crs(image.crs)
    whole = en.correct_atmosphere(tile, dem=folder / "srtm.tif", **GIVEN)["reflectance"].compute()
    for margin in (None, 12_000.0, 2000.0):
        errors = []
        for row, column in CENTRES:
            square = shapely.Point(tile["x"][column], tile["y"][row]).buffer(2500, cap_style="square")
            area = StudyArea(Area(square, CRS(tile.rio.crs)), "The area", margin)
            part = en.correct_atmosphere(area.with_margin([tile]), dem=folder / "srtm.tif", **GIVEN)
            errors.append(abs(area.clipped(part)[0]["reflectance"] - whole).values.ravel())
        name = "`auto`" if margin is None else f"{margin / 1000:g} km"
        bar = 0.002 if margin is None else None
        yield Figure(f"Margin {name}: largest difference", np.nanmax(np.hstack(errors)), "real", at_most=bar)
        share = max(np.mean(error[np.isfinite(error)] > 0.002) for error in errors)
        yield Figure(f"Margin {name}: values that differ by more than 0.002", 100 * share, "real", "%")
