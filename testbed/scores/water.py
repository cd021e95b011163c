"""L2A over water: cases and scores."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy import signal

from enmap_nb.atmosphere.conditions import Angles, Conditions
from enmap_nb.atmosphere.solve import solve
from enmap_nb.model import WATER, band_index
from enmap_nb.water import model, surface
from testbed.scenes import l2a, water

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
    return water.as_tile(
        np.tile(radiance[:, None, None], (1, 2, 2)),
        bands,
        angles,
        0.0,
        sensor_altitude=altitude,
        sun_distance=distance,
        sensor="PRISM",
    )


def prism(data: Path, *, factors: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Wavelengths, and the retrieved and the ship's reflectance (station, band)."""
    folder = data / "santamonica_prism"
    gains = folder / "radiance_factors.txt" if factors else None
    retrieved, measured = [], []
    for station in STATIONS:
        (tile,) = l2a.correct(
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


def under_6s(sea: water.Sea, groups: dict[str, list], *, span=(400, 2250), last=2500.0) -> dict[str, dict]:
    """For each group of stations: relative errors, negative and missed pixels, and the air's errors."""
    results = {}
    for name, chosen in groups.items():
        tile, truth, noise = water.sea_tile(sea, chosen, span)
        kept = tile["wavelength"].values < last
        (tile,) = l2a.correct(
            [tile.isel(band=kept)], mode="water", ozone=water.OZONE, calibration_uncertainty=0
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
    bands = water.enmap_bands((400, 2250)).isel(band=slice(None, None, 2))
    wavelength, angles = bands["wavelength"].values, Angles(42.0, 150.0, 6.0, 100.0)
    table = solve(Conditions(), angles, elevation=elevation, aot550=(0, aot550)).resample(
        wavelength, bands["fwhm"]
    )
    sky, clear = (table.at(thickness, 1.5, elevation) for thickness in (aot550, 0.0))
    forest = water.forest(wavelength)
    lake = model.reflectance(wavelength, 4.0, 2.0, 0.4)
    geometry = table.directions.anchors()[0]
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
    return water.as_tile(water.with_noise(radiance, bands), bands, angles, elevation), distance, lake


def lake_signal(tile: xr.Dataset, distance: np.ndarray, truth: np.ndarray) -> float:
    band = band_index(tile, 800)
    return float(tile["reflectance"][band].values[distance < 350].mean() - truth[band])
