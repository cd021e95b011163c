"""Measured water under 6S's atmosphere and rough sea, as tiles for L2A."""

import math
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import PchipInterpolator

from enmap_nb.atmosphere import solar
from enmap_nb.atmosphere.conditions import Angles
from enmap_nb.instrument.bands import band_set, noise
from enmap_nb.water.optics import pure_water_absorption
from enmap_nb.water.surface import sun_glint
from testbed.scenes import sixs

OZONE = 330.0  # DU; L2A is told this, also where a sea has more or less
_SURFACE_NODES = np.array([400, 470, 550, 670, 860, 1240, 1650, 2250])


class Sea(NamedTuple):
    angles: Angles
    aerosol: str
    aot550: float
    wind: float
    elevation: float = 0.0
    vapour: float = 1.5
    ozone: float = OZONE


# 6S's own aerosols, which are not ours.
CALM = (
    Sea(Angles(45.0, 150.0, 5.0, 100.0), "6s_maritime", 0.1, 5.0),
    Sea(Angles(35.0, 140.0, 20.0, 100.0), "6s_continental", 0.15, 3.0),
    Sea(Angles(60.0, 160.0, 25.0, 280.0), "6s_maritime", 0.25, 7.0),
    Sea(Angles(52.0, 155.0, 12.0, 280.0), "6s_continental", 0.05, 4.0, 1800.0),
    Sea(Angles(40.0, 150.0, 28.0, 100.0), "6s_biomass", 0.3, 2.0),
    Sea(Angles(50.0, 145.0, 15.0, 280.0), "6s_maritime", 0.06, 6.0),
    Sea(Angles(42.0, 155.0, 10.0, 100.0), "6s_continental", 0.1, 4.0, 400.0),
)
GLINTING = (
    Sea(Angles(30.0, 130.0, 8.0, 280.0), "6s_maritime", 0.1, 5.0),
    Sea(Angles(28.0, 120.0, 6.0, 280.0), "6s_continental", 0.2, 8.0),
    Sea(Angles(35.0, 135.0, 15.0, 280.0), "6s_maritime", 0.2, 6.0),
    Sea(Angles(32.0, 130.0, 3.0, 280.0), "6s_continental", 0.1, 6.0),
)


def drawn(seed: int, number: int) -> tuple[Sea, ...]:
    """Calm seas under 6S's five aerosols in turn, with random angles, wind and gases."""
    random, seas = np.random.default_rng(seed), []
    kinds = ("6s_maritime", "6s_continental", "6s_urban", "6s_desert", "6s_biomass")
    while len(seas) < number:
        angles = (*random.uniform((25, 130, 0), (62, 165, 30)), random.choice([100, 280]))
        angles = Angles(*(float(round(angle)) for angle in angles))
        wind, thickness, vapour, ozone = random.uniform(
            (2, np.log(0.04), 0.5, 300), (7, np.log(0.3), 4, 360)
        ).tolist()
        if sun_glint(angles, wind := round(wind, 1)) < 0.005:
            air = round(vapour, 1), float(round(ozone))
            seas.append(Sea(angles, kinds[len(seas) % 5], round(math.exp(thickness), 2), wind, 0.0, *air))
    return tuple(seas)


# Not used for any choice; the sigmas were chosen on `drawn(1, 35)`.
UNSEEN = (
    Sea(Angles(48.0, 150.0, 18.0, 100.0), "6s_maritime", 0.15, 4.0, vapour=3.5, ozone=300.0),
    Sea(Angles(55.0, 160.0, 3.0, 280.0), "6s_urban", 0.1, 3.0, vapour=0.7, ozone=360.0),
    Sea(Angles(38.0, 140.0, 24.0, 100.0), "6s_desert", 0.2, 5.0, vapour=2.5),
    *drawn(2, 20),
)


class Station(NamedTuple):
    """A spectrum of π·Rrs from 400 to 2500 nm, with the wavelengths at which it was measured."""

    wavelength: np.ndarray
    reflectance: np.ndarray
    measured: np.ndarray
    suspended: float  # g m-3: measured, else by Nechad's formula


def nechad(data: Path) -> np.ndarray:
    """Wavelength, A, B and C of Nechad et al. (2010)."""
    return np.loadtxt(data / "water" / "nechad2010_spm.txt", delimiter=",", usecols=(0, 1, 2, 4)).T


def read_spectra(data: Path, name: str, prefix: str) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A table of stations, its wavelengths, and its spectra as π·Rrs."""
    table = pd.read_csv(data / "water" / name)
    columns = [column for column in table if column.startswith(prefix)]
    wavelength = np.array([float(column.removeprefix(prefix)) for column in columns])
    return table, wavelength, table[columns].to_numpy() * (np.pi if prefix == "rrs_" else 1)


def stations(data: Path) -> dict[str, list[Station]]:
    """Kramer's and CoastColour's spectra. Nechad's table continues them to 885 nm."""
    nm, a, _, c = nechad(data)

    def extended(wavelength, spectrum, suspended):
        def load(at, value):
            return np.interp(at, nm, a) * value / (1 - value / np.interp(at, nm, c))

        beyond = nm > wavelength[-1]
        amount = load(wavelength[-1], max(spectrum[-1], 0))
        infrared = amount / (a[beyond] + amount / c[beyond])
        # Past the table, reflectance falls as water's absorption rises.
        far = np.arange(890, 2501, 5.0)
        tail = infrared[-1] * pure_water_absorption(nm[-1]) / pure_water_absorption(far)
        if np.isnan(suspended):
            suspended = load(665, np.interp(665, wavelength, spectrum)) + 1.74
        grid = np.concatenate([wavelength, nm[beyond], far])
        return Station(grid, np.concatenate([spectrum, infrared, tail]), wavelength, suspended)

    _, fine, ocean = read_spectra(data, "kramer_exports_rrs.csv", "rrs_")
    table, coarse, coast = read_spectra(data, "coastcolour_rhow_chl_tsm.csv", "rhow_")
    coastal = [extended(coarse, *row) for row in zip(coast, table["tsm_g_m3"])]
    return {
        "Kramer": [extended(fine, spectrum, np.nan) for spectrum in ocean],
        "CoastColour to 10 g m⁻³": [station for station in coastal if station.suspended <= 10],
        "CoastColour above 10 g m⁻³": [station for station in coastal if station.suspended > 10],
    }


def rough_sea(sea: Sea, wavelength: float) -> tuple[float, float]:
    """The Lambertian reflectance that looks like 6S's sea without its own water, and the glint in it.

    6S's step-by-step mode cannot be used for this: it takes the sky's radiance from the span's middle.
    """
    atmosphere = [0, sixs.OWN_AEROSOLS[sea.aerosol], 0, sea.aot550, -sea.elevation / 1000, -1000]
    geometry = " ".join(map(str, sea.angles)) + " 4 4"
    output = sixs.execute(
        [0, geometry, *atmosphere, -1, wavelength / 1000, 0, 1, 6, f"{sea.wind} 0 34.3 30", -1]
    )

    def numbers(label: str) -> list[float]:
        return [float(number) for number in re.findall(r"\d+\.\d+", re.search(f"{label}.*", output)[0])]

    seen = (numbers("apparent reflectance")[0] - numbers("reflectance I")[2]) / numbers("total  sca")[2]
    _, water, glint = numbers("Foam")
    return seen / (1 + numbers("spherical albedo")[2] * seen) - water, glint


@cache
def atmosphere_and_surface(sea: Sea, span: tuple[float, float]) -> tuple[sixs.Result, np.ndarray]:
    """6S's atmosphere, and what its sea surface adds to the water's reflectance."""
    settings = {name: value for name, value in sea._asdict().items() if name != "wind"}
    result = sixs.run(**settings, span=span)
    nodes = _SURFACE_NODES[: np.searchsorted(_SURFACE_NODES, span[1]) + 1]
    surface = PchipInterpolator(np.log(nodes), np.log([rough_sea(sea, nm)[0] for nm in nodes]))
    return result, np.exp(surface(np.log(result.wavelength)))


def as_tile(radiance: np.ndarray, bands: xr.Dataset, angles: Angles, elevation: float, **attrs) -> xr.Dataset:
    """An L1C tile of `radiance` (band, row, column) with pixels of 30 m."""
    rows, columns = radiance.shape[1:]
    layers = angles._asdict() | {"elevation": elevation}
    tile = xr.Dataset(
        {"radiance": (("band", "y", "x"), radiance.astype("f4"))}
        | {
            name: (("y", "x"), np.broadcast_to(value, (rows, columns)).astype("f4"))
            for name, value in layers.items()
        },
        coords={name: bands[name].variable for name in ("band", "wavelength", "fwhm", "detector")}
        | {"y": 5_000_000 - 30.0 * np.arange(rows), "x": 500_000 + 30.0 * np.arange(columns)},
        attrs={"level": "L1C", "datatake": "sea", "tile": 1, "sun_distance": 1.0, "sensor": "EnMAP"} | attrs,
    )
    return tile.rio.write_crs(32632).chunk(band=4)


def enmap_bands(span: tuple[float, float]) -> xr.Dataset:
    bands = band_set().sortby("wavelength")
    bands = bands.isel(band=(bands["wavelength"] > span[0] + 10) & (bands["wavelength"] < span[1] - 15))
    return bands.assign_coords(band=1 + np.arange(bands.sizes["band"]))


def forest(wavelength: np.ndarray) -> np.ndarray:
    knots = (400, 490, 550, 670, 700, 750, 900, 1080, 1250, 1450, 1650, 1950, 2200)
    values = (0.014, 0.02, 0.05, 0.022, 0.06, 0.33, 0.38, 0.39, 0.35, 0.07, 0.16, 0.02, 0.05)
    return np.interp(wavelength, knots, values)


def with_noise(radiance: np.ndarray, bands: xr.Dataset) -> np.ndarray:
    return radiance + noise(bands, radiance) * np.random.default_rng(0).standard_normal(radiance.shape)


def sea_tile(
    sea: Sea, chosen: list[Station], span=(400, 2250), repeats: int = 6
) -> tuple[xr.Dataset, np.ndarray, np.ndarray]:
    """A tile with one station in each row, its true π·Rrs (band, station), and its noise as a reflectance."""
    bands, (air, surface) = enmap_bands(span), atmosphere_and_surface(sea, span)
    wavelength, fwhm = bands["wavelength"].values, bands["fwhm"].values
    weights = np.exp(-4 * np.log(2) * ((air.wavelength - wavelength[:, None]) / fwhm[:, None]) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    water = np.array(
        [np.interp(air.wavelength, station.wavelength, station.reflectance) for station in chosen]
    )
    apparent = weights @ air.over(water + surface).T
    white = solar.band_irradiance(wavelength, fwhm) * np.cos(np.radians(sea.angles.sun_zenith)) / np.pi
    radiance = np.repeat((white[:, None] * apparent)[..., None], repeats, axis=2)
    noisy, gain = with_noise(radiance, bands), white * (weights @ (air.gas * air.down * air.up))
    tile = as_tile(noisy, bands, sea.angles, sea.elevation)
    return tile, weights @ water.T, (noisy - radiance) / np.maximum(gain, 1e-9)[:, None, None]
