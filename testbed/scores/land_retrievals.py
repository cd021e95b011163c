"""Aerosol, water vapour and uncertainty over land: cases and scores."""

import numpy as np

from enmap_nb import open_product
from enmap_nb.atmosphere.conditions import Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.l2a.land import aerosol
from testbed import Figure
from testbed.scenes import land_scenes as scenes
from testbed.scenes import pasadena
from testbed.scenes.l2a import correct
from testbed.scenes.land_scenes import CASES, FWHM, WAVELENGTH, WINDOW

# 6S's pixels each lie in ground like themselves.
PLAIN = {"adjacency": False, "ozone": 330}


def vegetated(data):
    return {
        "Potsdam": scenes.potsdam(data),
        "all library vegetation": scenes.patchwork(scenes.library(data, "vegetation")),
        "green library vegetation": scenes.patchwork(scenes.green(data)),
    }


def with_our_gases(case, reflectance):
    """Radiance by 6S's scattering, with its gas transmittance on the ground's light replaced by ours."""
    angles, _, vapour, elevation = case
    table = solve(Conditions(), angles, elevation=elevation).resample(WAVELENGTH, FWHM)
    gas = table.gas_transmittance(0, vapour, elevation)
    apparent = scenes.sixs(*case)._replace(gas=gas).over(reflectance.transpose(1, 2, 0))
    return apparent.transpose(2, 0, 1) * scenes.white(angles)


def close(tile, truth):
    return (np.abs(tile["reflectance"].values - truth) < 0.005 + 0.03 * truth)[WINDOW].mean()


def against_6s(data, cases=CASES, *, own_gases=False):
    within, vapour = [], []
    for name, truth in vegetated(data).items():
        errors = []
        for case in cases:
            angles, aot550, column, elevation = case
            radiance = (
                scenes.under(case, truth) * scenes.white(angles) if own_gases else with_our_gases(case, truth)
            )
            (tile,) = correct(
                [scenes.tile_of(scenes.noisy(radiance), angles, elevation)], uncertainty=False, **PLAIN
            )
            errors.append(np.abs(tile["aot550"].values - aot550).max() / (0.03 + 0.1 * aot550))
            within.append(close(tile, truth))
            vapour.append(abs(np.median(tile["water_vapour"]) - column) / (0.1 + 0.03 * column))
        gases = "6S's gases" if own_gases else "our gases"
        what = f"Aerosol thickness, {name}, {gases}: worst error over 0.03 + 10 %"
        yield Figure(what, max(errors), "model", at_most=1)
    what = f"Window samples within 0.005 + 3 %, aerosol and vapour retrieved, {gases}"
    yield Figure(what, 100 * np.mean(within), "model", "%", at_least=95)
    if own_gases:
        yield Figure(
            "Vapour under 6S's gases: worst error over 0.1 cm + 3 %", max(vapour), "model", at_most=1
        )


def against_modtran(data, folder):
    bands = tuple(pasadena.bands(data))
    for name, spectra in (
        ("soils", scenes.library(data, "soils", bands)),
        ("dense vegetation", scenes.green(data, bands)),
    ):
        errors = []
        for column in (1.5, 2.0):
            path, gain, albedo = pasadena.modtran(data, column)
            cube = pasadena.write_cube(
                data, folder / f"{name}{column}", path + gain * spectra / (1 - albedo * spectra)
            )
            (tile,) = correct([open_product(cube)], aot550=0.06, ozone=300)
            errors.append(np.abs(tile["water_vapour"].values - column) / (0.1 + 0.03 * column))
        what = f"Vapour under MODTRAN, {name}: 95th percentile of the error over 0.1 cm + 3 %"
        yield Figure(what, np.percentile(errors, 95), "model", at_most=1)


def all_under_modtran(data, folder):
    """Green vegetation among soils, so that the aerosol can be retrieved."""
    bands = tuple(pasadena.bands(data))
    spectra = np.concatenate(
        [np.tile(scenes.green(data, bands), (4, 1)), scenes.library(data, "soils", bands)]
    )
    within, thickness = [], []
    for column in (1.5, 2.0):
        path, gain, albedo = pasadena.modtran(data, column)
        cube = pasadena.write_cube(data, folder / str(column), path + gain * spectra / (1 - albedo * spectra))
        (tile,) = correct([open_product(cube)], ozone=300, adjacency=False)
        assert (tile["aot550_source"] == aerosol.MEASURED).mean() > 0.9
        thickness.append([float(tile[name].mean()) for name in ("aot550", "aot550_uncertainty")])
        error = np.abs(tile["reflectance"].values[:, 0].T - spectra)
        within.append((error < 0.005 + 0.03 * spectra)[:, pasadena.within(bands[0])].mean())
    what = "Window samples within 0.005 + 3 %, aerosol and vapour retrieved, under MODTRAN"
    yield Figure(what, 100 * np.mean(within), "model", "%", at_least=95)
    found, sigma = np.mean(thickness, axis=0)
    what = "Aerosol of 0.06 under MODTRAN, from a low aircraft"
    yield Figure(f"{what}: error over 0.03 + 10 %", abs(found - 0.06) / 0.036, "model", at_most=1)
    yield Figure(f"{what}: error over the stated sigma", abs(found - 0.06) / sigma, "model")


def coverage(data, cases=CASES):
    random, covered = np.random.default_rng(1), []
    surfaces = [*vegetated(data).values(), scenes.patchwork(scenes.library(data, "soils"))]
    for case in cases:
        for truth in surfaces:
            truth = truth[:, ::2, ::2]
            knots = np.arange(400, 2600, 200)
            error = 0.025 * np.sqrt(1.5) * np.interp(WAVELENGTH, knots, random.standard_normal(len(knots)))
            radiance = scenes.noisy(with_our_gases(case, truth) * (1 + error[:, None, None]))
            tile = correct([scenes.tile_of(radiance, case[0], case[3])], **PLAIN)[0].compute()
            inside = np.abs(tile["reflectance"] - truth) < tile["reflectance_uncertainty"]
            covered.append(inside.values[tile["good_band"].values].mean())
    yield Figure("Truth within one sigma", 100 * np.mean(covered), "model", "%", at_least=60, at_most=80)
