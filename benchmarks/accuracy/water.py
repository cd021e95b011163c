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
import xarray as xr
from scipy import signal

from benchmarks import Figure, real_data
from benchmarks.accuracy import _l2a, _water
from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.model import WATER, band_index
from enmap_nb.water import model, surface

STATIONS = ("D8W", "D8p5W", "D9W", "D9p5W")


def prism_tile(data: Path, station: str) -> xr.Dataset:
    folder = data / "santamonica_prism"
    wavelength, fwhm = 1000 * np.loadtxt(folder / "wavelengths.txt")[:, 1:].T
    radiance = 10 * np.loadtxt(folder / f"{station}_radiance.txt")[:, 1]
    path, view_azimuth, view_zenith, sun_azimuth, sun_zenith, *_, distance = np.loadtxt(
        folder / f"{station}_obs.txt"
    )
    coords = {"wavelength": wavelength, "fwhm": fwhm, "detector": np.full(len(fwhm), "VNIR")}
    bands = xr.Dataset(
        {name: ("band", values) for name, values in coords.items()}, {"band": 1 + np.arange(len(fwhm))}
    )
    angles = Angles(sun_zenith, sun_azimuth, view_zenith, view_azimuth)
    altitude = path * np.cos(np.radians(view_zenith))
    return _water.as_tile(
        np.tile(radiance[:, None, None], (1, 2, 2)),
        bands,
        angles,
        0.0,
        sensor_altitude=altitude,
        sun_distance=distance,
    )


def prism(data: Path, *, factors: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Wavelengths, and the retrieved and the ship's reflectance (station, band)."""
    folder = data / "santamonica_prism"
    gains = folder / "radiance_factors.txt" if factors else None
    retrieved, measured = [], []
    for station in STATIONS:
        (tile,) = _l2a.correct(
            [prism_tile(data, station)], mode="water", radiance_gains=gains, uncertainty=False
        )
        spectrum = tile["water_reflectance"][:, 0, 0]
        spectrum = spectrum[(tile["water_wavelength"] >= 418) & (tile["water_wavelength"] <= 600)]
        retrieved.append(spectrum.values)
        measured.append(
            np.interp(spectrum["water_wavelength"], *np.loadtxt(folder / f"{station}_insitu.txt").T)
        )
    return spectrum["water_wavelength"].values, np.array(retrieved), np.array(measured)


def greenness(wavelength: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Reflectance at 555 nm less that at 443 nm."""
    return spectra[:, np.abs(wavelength - 555).argmin()] - spectra[:, np.abs(wavelength - 443).argmin()]


def difference_errors(retrieved: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Errors (pair, band) of the differences between stations."""
    first, second = np.triu_indices(len(retrieved), 1)
    return (retrieved - measured)[first] - (retrieved - measured)[second]


def under_6s(sea: _water.Sea, groups: dict[str, list], *, span=(400, 2250), last=2500.0) -> dict[str, dict]:
    """For each group of stations: relative errors, negative and missed pixels, and the air's errors."""
    results = {}
    for name, chosen in groups.items():
        tile, truth, noise = _water.sea_tile(sea, chosen, span)
        kept = tile["wavelength"].values < last
        (tile,) = _l2a.correct(
            [tile.isel(band=kept)], mode="water", ozone=_water.OZONE, calibration_uncertainty=0
        )
        tile = tile.isel(band=slice(band_index(tile, 700))).drop_dims("water_band").compute()
        wavelength, found = tile["wavelength"].values, tile["reflectance"].values
        truth, noise = truth[: len(found), :, None], noise[: len(found)]
        measured = chosen[0].measured[(chosen[0].measured >= 440) & (chosen[0].measured <= 670)]
        scored = np.unique([band_index(tile, nm) for nm in measured])
        visible, red = ((wavelength >= low) & (wavelength <= 670) for low in (420, 600))
        results[name] = {
            # A pixel that was not taken for water counts as wholly wrong.
            "error": np.nan_to_num(np.abs(found[scored] / truth[scored] - 1), nan=1.0).ravel(),
            "noise": np.abs(noise[scored] / truth[scored]).ravel(),
            "covered": (np.abs(found - truth) < tile["reflectance_uncertainty"].values)[scored].ravel(),
            "negative": (found[visible] < 0).mean(axis=0).ravel(),
            "negative by noise": ((truth + noise)[visible] < 0).mean(axis=0).ravel(),
            "negative mean": (found[visible].mean(axis=2) < 0).any(axis=0),
            "red": (found - truth - noise)[red].ravel(),
            "missed": (tile["correction_method"].values != WATER).ravel(),
            "aot550": np.atleast_1d(np.nanmedian(tile["aot550"].values) - sea.aot550),
            "vapour": np.atleast_1d(np.nanmedian(tile["water_vapour"].values) / sea.vapour),
        }
    return results


def lake_tile(
    size: int = 160, aot550: float = 0.2, elevation: float = 600.0
) -> tuple[xr.Dataset, np.ndarray, np.ndarray]:
    """The tile, each pixel's distance from the lake's middle [m], and the lake's π·Rrs (band)."""
    bands = _water.enmap_bands((400, 2250)).isel(band=slice(None, None, 2))
    wavelength, angles = bands["wavelength"].values, Angles(42.0, 150.0, 6.0, 100.0)
    table = solve(Conditions(), angles, elevation=elevation, aot550=(0, aot550)).resample(
        wavelength, bands["fwhm"]
    )
    sky, clear = (table.at(thickness, 1.5, elevation) for thickness in (aot550, 0.0))
    forest = _water.forest(wavelength)
    lake = model.reflectance(wavelength, 4.0, 2.0, 0.4)
    geometry = table.sweep.anchors()[0]
    mirror = surface.reflection(
        sky, wavelength, table.conditions, geometry, aot550=aot550, elevation=elevation, wind_speed=3
    )

    offsets = 30.0 * (np.arange(size) - size // 2)
    distance = np.hypot(offsets[:, None], offsets)
    inside = distance < 500
    near = np.arange(-40, 41) * 0.03
    km = np.hypot(near[:, None], near)
    shares = []
    for terms in (((0.93, 0.08), (0.07, 1.1)), ((0.448, 0.27), (0.552, 2.83))):
        kernel = (
            sum(share * rate * np.exp(-rate * km) for share, rate in terms)
            * 0.03**2
            / (2 * np.pi * np.maximum(km, 0.0085))
        )
        shares.append(signal.fftconvolve(inside, kernel, "same"))
    air = (clear.diffuse_transmittance / clear.transmittance * sky.transmittance / sky.diffuse_transmittance)[
        :, None, None
    ]
    share = air * shares[0] + (1 - air) * shares[1]
    ground = np.where(inside, (lake + mirror.sky + mirror.enclosed)[:, None, None], forest[:, None, None])
    background = forest[:, None, None] + share * (lake + mirror.sky - forest)[:, None, None]
    radiance = sky.radiance(ground.T, background.T).T
    return _water.as_tile(_water.with_noise(radiance, bands), bands, angles, elevation), distance, lake


def lake_signal(tile: xr.Dataset, distance: np.ndarray, truth: np.ndarray) -> float:
    band = band_index(tile, 800)
    return float(tile["reflectance"][band].values[distance < 350].mean() - truth[band])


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
    groups = _water.stations(data)
    for name, seas, last, bar in (
        ("calm", _water.CALM, 2500, 10),
        ("glint", _water.GLINTING, 2500, 20),
        ("other air", _water.UNSEEN, 2500, 10),
        ("calm, no SWIR", _water.CALM, 1000, None),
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
        if seas is not _water.UNSEEN:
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
        100 * max(_water.rough_sea(sea, 860)[1] for sea in _water.GLINTING),
        "model",
        "%",
    )


def _one_water_figures(data: Path):
    random = np.random.default_rng(0)
    for (group, stations), number in zip(_water.stations(data).items(), (1, 2, 1)):
        errors = []
        for sea in _water.UNSEEN:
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
    (before,), (after,) = (_l2a.correct([tile], mode="combined", adjacency=on) for on in (False, True))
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
