"""Map tiles in EnMAP's bands, from library spectra and real Potsdam reflectance, under 6S's atmosphere."""

from functools import cache

import numpy as np
import rasterio
import rioxarray  # noqa: F401
import xarray as xr

from benchmarks.accuracy import _sixs
from benchmarks.accuracy._pasadena import gaussian_bands, within
from enmap_nb.atmosphere import solar
from enmap_nb.atmosphere.conditions import Angles
from enmap_nb.instrument.bands import band_set, noise

ENMAP = band_set().sortby("wavelength").assign_coords(band=np.arange(1, 225))
WAVELENGTH, FWHM = ENMAP["wavelength"].values, ENMAP["fwhm"].values
WINDOW = within(WAVELENGTH)
USUAL = Angles(40, 150, 10, 100)
# Angles, aerosol thickness, vapour [cm], elevation [m].
CASES = (
    (USUAL, 0.15, 1.5, 0.0),
    (USUAL, 0.3, 1.5, 0.0),
    (USUAL, 0.6, 1.5, 0.0),
    (Angles(25, 130, 25, 285), 0.05, 0.6, 1500.0),
    (Angles(60, 165, 5, 100), 0.2, 3.0, 200.0),
    (Angles(35, 140, 28, 100), 0.4, 4.0, 0.0),
)


def at(wavelength):
    return int(np.abs(WAVELENGTH - wavelength).argmin())


@cache
def sixs(angles, aot550, vapour, elevation, aerosol="rural"):
    found = _sixs.run(
        angles, aerosol=aerosol, aot550=aot550, vapour=vapour, elevation=elevation, span=(400, 2470)
    )
    return found.band_means(WAVELENGTH, FWHM)


def under(case, reflectance):
    """6S's apparent reflectance over a (band, row, column) cube, each pixel in ground like itself."""
    return sixs(*case).over(reflectance.transpose(1, 2, 0)).transpose(2, 0, 1)


def library(data, name):
    """The spectra (spectrum, band) of one file of `speclib`."""
    spectra = np.fromfile(data / "speclib" / f"{name}.img", "<f4").reshape(-1, 2151)
    return (
        spectra[spectra[:, 70:2100].min(axis=1) > 0]
        @ gaussian_bands(WAVELENGTH, FWHM, np.arange(350, 2501)).T
    )


def green(data):
    """The library's dense, green vegetation."""
    spectra = library(data, "vegetation")
    return spectra[spectra[:, at(865)] > 4 * spectra[:, at(670)]]


def potsdam(data):
    """The four real EnMAP crops as one (band, 64, 64) cube; empty bands are bridged."""
    crops = []
    for path in sorted((data / "enmap" / "l2a_potsdam").glob("*.tif")):
        with rasterio.open(path) as crop:
            crops.append(crop.read()[np.argsort(band_set()["wavelength"].values)] / 1e4)
    cube = np.block([crops[:2], crops[2:]])
    cube = xr.DataArray(np.where(cube > -1, cube, np.nan), {"w": WAVELENGTH}, ("w", "y", "x"))
    return cube.interpolate_na("w").values.clip(0, 1)


def patchwork(spectra, size=64, patch=2, seed=0):
    """A (band, size, size) cube of square fields, each with one of the spectra."""
    choice = np.random.default_rng(seed).integers(len(spectra), size=(size // patch,) * 2)
    return spectra[choice.repeat(patch, 0).repeat(patch, 1)].transpose(2, 0, 1)


def white(angles=USUAL, bands=ENMAP):
    """Radiance (band, 1, 1) of an apparent reflectance of 1, at 1 au."""
    irradiance = solar.band_irradiance(bands["wavelength"].values, bands["fwhm"].values)
    return (irradiance * np.cos(np.radians(angles.sun_zenith)) / np.pi)[:, None, None]


def noisy(radiance, seed=0, bands=ENMAP):
    return radiance + noise(bands, radiance) * np.random.default_rng(seed).standard_normal(
        radiance.shape, "f4"
    )


def tile_of(radiance, angles=USUAL, elevation=0.0, *, bands=ENMAP, pixel=30.0, top=0, number=1):
    """An L1C tile near Potsdam, `top` pixels south of the first. It has no date, so the sun is at 1 au."""
    rows, columns = radiance.shape[1:]
    layers = {**angles._asdict(), "elevation": elevation}
    tile = xr.Dataset(
        {
            name: (("y", "x"), np.broadcast_to(np.float32(value), (rows, columns)))
            for name, value in layers.items()
        },
        {**bands.coords, "y": 5.8e6 - pixel * (top + np.arange(rows)), "x": 5e5 + pixel * np.arange(columns)},
        {"level": "L1C", "datatake": "DT0000000001", "tile": number, "producer": "enmap-nb"},
    )
    return tile.assign(radiance=(("band", "y", "x"), radiance.astype("f4"))).rio.write_crs(32633)


def seen_by_enmap(case, reflectance, **place):
    """A tile of `reflectance` under a case's atmosphere, with EnMAP's noise."""
    angles, _, _, elevation = case[:4]
    return tile_of(noisy(under(case, reflectance) * white(angles)), angles, elevation, **place)
