"""Terrain correction

On real ground the figure is the correlation of reflectance near 1650 nm with the cosine of the sun's
incidence. The hills are an AVIRIS-NG cube with the slopes of its `obs` file; Pennsylvania is Landsat 7 in
November with a DEM. Sky view and cast shadow are held against closed forms.
"""

import numpy as np

from benchmarks import Figure, real_data
from benchmarks.accuracy import _land_scenes as scenes
from benchmarks.accuracy._l2a import correct
from enmap_nb import open_product
from enmap_nb.model import band_index
from enmap_nb.scene import relief

NORTH_UP = np.array([[0.0, 30.0], [-30.0, 0.0]])


def real_slopes(data):
    hills = open_product(data / "avirisng_cubes" / "ang20160910t185702_rdn.hdr")
    for name, tile, bar in (("Hills", hills, 0.25), ("Pennsylvania", scenes.landsat(data, "nov"), 0.15)):
        (result,), band = correct([tile]), band_index(tile, 1649)
        cosine = result["cos_incidence"].values.ravel()
        before, after = (
            np.corrcoef(cube[band].values.ravel(), cosine)[0, 1]
            for cube in (tile["radiance"], result["reflectance"])
        )
        yield Figure(f"{name}: correlation before", before, "real")
        yield Figure(f"{name}: correlation after", after, "real", at_least=-bar, at_most=bar)
        yield Figure(
            f"{name}: share of the Lambertian correction applied", result.attrs["terrain_response"], "real"
        )


def closed_forms():
    east = 30.0 * (np.indices((101, 101))[1] - 50).astype("f4")
    slope = np.radians(30)
    errors = []
    # A plane sees (1 + cos s) / 2 of the sky, and the floor of a V-shaped valley cos s.
    for elevation, expected in ((east, (1 + np.cos(slope)) / 2), (np.abs(east), np.cos(slope))):
        elevation = (elevation * np.tan(slope)).astype("f4")
        rises = (rise[50:51, 50:51] for rise in relief.gradient(elevation, NORTH_UP))
        errors.append(abs(relief.sky_view(elevation, 50, NORTH_UP, *rises).item() - expected))
    yield Figure("Sky view of a plane and of a valley: error", max(errors), "model", at_most=0.005)

    cliff = np.pad(np.where(east > 1000, 500, 0).astype("f4"), 100, mode="edge")
    shadow = (relief.horizon(cliff, 100, NORTH_UP, 120.0, growth=1.04)[50] > np.tan(np.radians(20))).sum()
    expected = 500 / np.tan(np.radians(20)) * np.sin(np.radians(120)) / 30
    yield Figure(
        "Shadow of a cliff, 40 pixels long: error", abs(shadow - expected), "model", "pixel", at_most=2
    )


def measure():
    yield from real_slopes(real_data())
    yield from closed_forms()
