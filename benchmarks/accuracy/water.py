"""L2A over water

**PRISM.** Four stations in Santa Monica Bay, seen from 20 km by a sensor without SWIR, against spectra
measured from a ship, over 418-600 nm. Each station is corrected alone, with the default parameters. The
sensor's calibration is uncertain by more than the water's signal, so figures are given without and with the
radiance factors of the data's source, which may have been fitted to these stations. Nothing of ours was.

**6S.** Measured spectra (Kramer: 17 in the open ocean; CoastColour: 336 on coasts) lie under 6S's atmosphere
and its rough sea, in EnMAP's bands and with its noise, and go through all of L2A with the default wind. There
are seven calm scenes (sun zenith 35-60°, aerosol 0.05-0.3, one lake at 1800 m) and four in glint, all with
6S's own aerosols, which are not ours, 1.5 cm of vapour, and their ozone given. Only measured wavelengths
from 440 to 670 nm are scored. Suspended matter is the measured one, or else Nechad's. "No SWIR" is the same
cut at 1000 nm. Each group of stations lies side by side in one tile.

**Other air** is 23 more calm scenes, 20 of them drawn at random: 6S's five aerosols, 0.04-0.3 thick,
0.5-4 cm of vapour, and ozone up to 30 DU from what L2A is told. "One water" fills a whole tile with one
station of odd number, which is harder than a mixture: four stations in each of these scenes.

**Tuning.** The fit's shapes and sigmas were chosen by the scores on all but the last two calm scenes and the
last in glint, and on 35 scenes of another random draw. The stations up to 10 g m⁻³ were used side by side,
and those of even number also alone. So other air is new to the fit, but its five kinds of aerosol are not.
The lake and a gradient of aerosol, both under our own model, decided between nearly equal scores.

**Negative values.** EnMAP's noise is about half of Kramer's reflectance at 650 nm. "Noise alone" is the true
spectrum plus the same noise: what a perfect correction would give. Only a positive bias, clipping or
smoothing could give fewer. CoastColour's brownest water is as dark as the noise at 420 nm.

**Oxygen.** 6S lacks the collision bands at 477, 577 and 630 nm, which real air has and L2A removes. That
leaves peaks of 0.001 to 0.004 there, and they count as our error.

**Vapour.** 6S dims the aerosol's light by half of the column, and that of the molecules not at all. So over
dark water it shows less vapour than it was given, and ours follows what it shows.

**Lake.** A round lake 1 km wide in forest, under our own forward model with aerosol 0.2 and a plain
convolution with Vermote's environment functions. The signal is the excess at 800 nm over the truth, in the
lake's inner 700 m.
"""

from pathlib import Path

import numpy as np

from testbed import Figure, real_data
from testbed.scenes import l2a, water
from testbed.scores.water import difference_errors, greenness, lake_signal, lake_tile, prism, under_6s


def _prism_figures(data: Path):
    for factors, name in ((False, "without"), (True, "with")):
        wavelength, retrieved, measured = prism(data, factors=factors)
        green, errors = greenness(wavelength, retrieved), np.abs(difference_errors(retrieved, measured))
        name = f"PRISM {name} the factors"
        lead = green[2] - np.delete(green, 2).max()
        yield Figure(f"{name}: D9W's lead in 555 less 443 nm", lead, "real", at_least=0)
        yield Figure(
            f"{name}: largest error of a difference between stations", errors.max(), "real", at_most=0.002
        )
        yield Figure(f"{name}: RMS error of those differences", np.sqrt(np.mean(errors**2)), "real")
        yield Figure(
            f"{name}: median error",
            100 * np.median(np.abs(retrieved / measured - 1)),
            "real",
            "%",
            at_most=20,
        )


def _sixs_figures(data: Path):
    groups = water.stations(data)
    for name, seas, last, bar in (
        ("calm", water.CALM, 2500, 10),
        ("glint", water.GLINTING, 2500, 20),
        ("other air", water.UNSEEN, 2500, 10),
        ("calm, no SWIR", water.CALM, 1000, None),
    ):
        results = [under_6s(sea, groups, last=last) for sea in seas]

        def pooled(group: str, key: str, results=results) -> np.ndarray:
            return np.concatenate([result[group][key] for result in results])

        for group in groups:
            yield Figure(
                f"6S, {name}, {group}: median error",
                100 * np.median(pooled(group, "error")),
                "model",
                "%",
                at_most=bar,
            )
        if seas is not water.UNSEEN:
            untuned = results[-1 if name == "glint" else -2 :]
            yield Figure(
                f"6S, {name}: median error to 10 g m⁻³ in the scenes not used for tuning",
                100 * np.median(np.concatenate([r[g]["error"] for r in untuned for g in list(groups)[:2]])),
                "model",
                "%",
                at_most=bar,
            )
        worst = max(np.median(result[group]["error"]) for result in results for group in groups)
        yield Figure(f"6S, {name}: median error of the worst scene and group", 100 * worst, "model", "%")
        negative = pooled("Kramer", "negative")
        what = f"6S, {name}: negative at 420-670 nm, of Kramer's"
        yield Figure(f"{what} samples", 100 * negative.mean(), "model", "%", at_most=bar and 1)
        yield Figure(
            f"{what} pixels in any band", 100 * (negative > 0).mean(), "model", "%", at_most=bar and 1
        )
        if bar:
            anywhere = np.concatenate([pooled(group, "negative") for group in groups]) > 0
            yield Figure(
                f"6S, {name}: negative at 420-670 nm, of all stations' pixels in any band",
                100 * anywhere.mean(),
                "model",
                "%",
                at_most=1,
            )
            by_noise = pooled("Kramer", "negative by noise") > 0
            yield Figure(f"{what} pixels in any band, by noise alone", 100 * by_noise.mean(), "model", "%")
            yield Figure(
                f"{what} means of six pixels", 100 * pooled("Kramer", "negative mean").mean(), "model", "%"
            )
            yield Figure(
                f"6S, {name}, Kramer: bias at 600-670 nm", np.median(pooled("Kramer", "red")), "model"
            )
            floor = 100 * np.median(pooled("Kramer", "noise"))
            yield Figure(f"6S, {name}, Kramer: median error by noise alone", floor, "model", "%")
            covered, vapour = (
                np.concatenate([pooled(g, key) for g in groups]) for key in ("covered", "vapour")
            )
            yield Figure(f"6S, {name}: errors within the stated sigma", 100 * covered.mean(), "model", "%")
            yield Figure(f"6S, {name}: median of retrieved over given vapour", np.median(vapour), "model")
        missed = np.concatenate([pooled(group, "missed") for group in groups])
        yield Figure(f"6S, {name}: pixels not taken for water", 100 * missed.mean(), "model", "%")
        thickness = np.concatenate([pooled(group, "aot550") for group in groups])
        yield Figure(
            f"6S, {name}: RMS error of the aerosol thickness", np.sqrt(np.mean(thickness**2)), "model"
        )
    yield Figure(
        "6S: strongest glint",
        100 * max(water.rough_sea(sea, 860)[1] for sea in water.GLINTING),
        "model",
        "%",
    )


def _one_water_figures(data: Path):
    random = np.random.default_rng(0)
    for (group, stations), number in zip(water.stations(data).items(), (1, 2, 1)):
        errors = []
        for sea in water.UNSEEN:
            chosen = {
                index: 30 * [stations[index]]
                for index in random.choice(range(1, len(stations), 2), number, False)
            }
            errors += [result["error"] for result in under_6s(sea, chosen).values()]
        yield Figure(
            f"6S, other air, one water, {group}: median error",
            100 * np.median(errors),
            "model",
            "%",
            at_most=10,
        )


def measure():
    yield from _prism_figures(real_data())
    yield from _sixs_figures(real_data())
    yield from _one_water_figures(real_data())
    tile, distance, truth = lake_tile()
    (before,), (after,) = (l2a.correct([tile], mode="combined", adjacency=on) for on in (False, True))
    signals = [lake_signal(result, distance, truth) for result in (before, after)]
    yield Figure("Lake: signal at 800 nm without the correction", signals[0], "simulation")
    yield Figure(
        "Lake: share of it that is removed",
        100 * (1 - abs(signals[1] / signals[0])),
        "simulation",
        "%",
        at_least=75,
    )
    visible = (tile["wavelength"].values >= 440) & (tile["wavelength"].values <= 670)
    error = after["reflectance"].values[visible][:, distance < 350] / truth[visible, None] - 1
    yield Figure("Lake: median error at 440-670 nm", 100 * np.median(np.abs(error)), "simulation", "%")
