"""Terrain correction: cases and scores."""

import numpy as np
from scipy import ndimage, signal

from enmap_nb import open_product
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.l2a.land.adjacency import AEROSOL, AIR
from enmap_nb.model import WATER, band_index
from enmap_nb.scene.terrain import relief
from enmap_nb.simulate.aperture import rugged_radiance
from enmap_nb.simulate.ground import illumination
from enmap_nb.simulate.ground.landscape import Landscape
from enmap_nb.simulate.ground.surface import through_bands
from enmap_nb.simulate.patterns import Plane
from testbed import Figure
from testbed.scenes import land_scenes as scenes
from testbed.scenes.l2a import correct

NORTH_UP = np.array([[0.0, 30.0], [-30.0, 0.0]])
LOW_SUN, MOUNTAINS = Angles(70, 165), (-84.28, 36.52)
SHADOW_BANDS = scenes.ENMAP.isel(band=[scenes.at(at) for at in (480, 555, 670, 865, 1640, 2140)])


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
    swir = result["reflectance"][band].values.ravel()
    ratio = np.median(swir[cosine < 0.15]) / np.median(swir[cosine > 0.5])
    yield Figure("Pennsylvania: grazing over well-lit reflectance", ratio, "real", at_least=0.8, at_most=1.25)
    for aot550, each in (("the fallback's 0.15", result), ("0.2", correct([tile], aot550=0.2)[0])):
        blue = np.corrcoef(each["reflectance"][0].values.ravel(), cosine)[0, 1]
        yield Figure(f"Pennsylvania: correlation at 483 nm, aerosol thickness {aot550}", blue, "real")


def scattered(cube, scatterer):
    """Each pixel's surroundings, summed pixel by pixel. Beyond the edge lies the scene's mean."""
    offsets = 30.0 * np.arange(1 - cube.shape[1], cube.shape[1])
    radius = np.hypot(offsets[:, None], offsets).clip(8.5)  # the mean of 1/r over the middle pixel
    ring = scatterer.within(radius + 0.5, None) - scatterer.within(radius - 0.5, None)
    mean = cube.mean(axis=(1, 2), keepdims=True)
    return mean + signal.fftconvolve(cube - mean, [30**2 * ring / (2 * np.pi * radius)], "same", axes=(1, 2))


def mountains(size):
    """A tile under a low sun, its true reflectance, and its true direct sun relative to flat ground."""
    surface, offsets = Landscape(), 30.0 * (np.arange(size) - size // 2)
    place = Plane(*MOUNTAINS).degrees(*np.meshgrid(offsets, -offsets))
    sun = [np.full((size, size), angle) for angle in LOW_SUN[:2]]
    rise, cos_sun = illumination.gradient(surface, *place), np.cos(np.radians(LOW_SUN.sun_zenith))
    beam = illumination.sunlit(surface, *place, *sun) * illumination.incidence(rise, *sun).clip(0) / cos_sun
    sky_view = (1 + 1 / np.sqrt(1 + (rise**2).sum(axis=0))) / 2 - illumination.hidden_sky(surface, *place)
    elevation, bands = (
        surface.elevation(*place),
        (SHADOW_BANDS["wavelength"].values, SHADOW_BANDS["fwhm"].values),
    )
    truth = np.tensordot(through_bands(surface.spectra, *bands), surface.fractions(*place), 1)

    table = solve(Conditions(), LOW_SUN, elevation=elevation).resample(*bands)
    air = table.evaluate(table.locate(0.15, 1.5, elevation))
    by_air = (
        table.at(0, 1.5, elevation.mean()).diffuse_transmittance[:, None, None] / air.diffuse_transmittance
    )
    background, sunlight = truth, table.solar_irradiance[:, None, None] * cos_sun
    for _ in range(4):
        radiance = rugged_radiance(air, truth, background, sunlight, beam, sky_view)
        leaving = air.reflectance(radiance)
        leaving += (leaving - background) * air.diffuse_transmittance / air.direct_transmittance
        background = by_air * scattered(leaving, AIR) + (1 - by_air) * scattered(leaving, AEROSOL)
    tile = scenes.tile_of(scenes.noisy(radiance, bands=SHADOW_BANDS), LOW_SUN, elevation, bands=SHADOW_BANDS)
    return tile, truth, beam


def shadows(size=200):
    tile, truth, beam = mountains(size)
    inner = ndimage.binary_erosion(
        np.ones_like(beam, bool), iterations=size // 6
    )  # ridges beyond are unknown
    shadow = inner & ndimage.binary_erosion(beam == 0, np.ones((3, 3)))
    grazing = inner & (beam > 0) & (beam < 0.3)
    bumps = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(beam.shape), 1.5)
    exact = tile["elevation"].values
    poor = ndimage.shift(exact, (1, 0), order=0, mode="nearest") + 4 * bumps / bumps.std()
    for name, elevation in (("Exact", exact), ("Poor", poor.astype("f4"))):
        given = tile.assign(elevation=(("y", "x"), elevation))
        (result,) = correct([given], aot550=0.15, water_vapour=1.5, ozone=330)
        found, sigma = result["reflectance"].values, result["reflectance_uncertainty"].values
        yield Figure(
            f"{name} DEM: share of the correction applied", result.attrs["terrain_response"], "simulation"
        )
        for at in (555, 865, 1640, 2140):
            ratio = np.median((found / truth)[band_index(tile, at), shadow])
            bars = {"at_least": 0.9, "at_most": 1.1} if at < 1000 else {}
            yield Figure(f"{name} DEM: shadow over its truth at {at} nm, median", ratio, "simulation", **bars)
        lakes = 100 * np.mean(result["classes"].values[shadow] == WATER)
        yield Figure(f"{name} DEM: shadow taken for water", lakes, "simulation", "%")
        honest = 100 * (np.abs(found - truth) < sigma)[:, shadow].mean()
        yield Figure(f"{name} DEM: truth within one sigma in shadow", honest, "simulation", "%")
        ratios = np.percentile((found / truth)[band_index(tile, 865), grazing], [10, 50, 90])
        for rank, ratio in zip(("darkest tenth", "median", "brightest tenth"), ratios):
            yield Figure(f"{name} DEM: grazing light over its truth at 865 nm, {rank}", ratio, "simulation")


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
