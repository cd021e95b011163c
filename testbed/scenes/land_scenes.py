"""Map tiles in EnMAP's bands, from library spectra and real Potsdam reflectance, under 6S's atmosphere."""

from functools import cache

import numpy as np
import rasterio
import rioxarray  # noqa: F401
import xarray as xr

from enmap_nb.atmosphere import solar
from enmap_nb.atmosphere.conditions import Angles
from enmap_nb.instrument.bands import band_set, noise
from enmap_nb.model import band_index
from testbed.scenes import sixs as sixs_cases
from testbed.scenes.pasadena import gaussian_bands, within

ENMAP = band_set().sortby("wavelength").assign_coords(band=np.arange(1, 225))
WAVELENGTH, FWHM = ENMAP["wavelength"].values, ENMAP["fwhm"].values
WINDOW = within(WAVELENGTH)
USUAL = Angles(40, 150, 10, 100)
# Angles, aerosol thickness, vapour [cm], elevation [m].
CASES = (
    (USUAL, 0.15, 1.5, 0.0),
    (USUAL, 0.3, 1.5, 0.0),
    (USUAL, 0.6, 1.5, 0.0),
    (Angles(25, 130, 25, 285), 0.05, 0.3, 1500.0),
    (Angles(60, 165, 5, 100), 0.2, 3.0, 200.0),
    (Angles(35, 140, 28, 100), 0.4, 4.0, 0.0),
)


def at(wavelength):
    return int(np.abs(WAVELENGTH - wavelength).argmin())


@cache
def sixs(angles, aot550, vapour, elevation, aerosol="rural"):
    found = sixs_cases.run(
        angles, aerosol=aerosol, aot550=aot550, vapour=vapour, elevation=elevation, span=(400, 2470)
    )
    return found.band_means(WAVELENGTH, FWHM)


def under(case, reflectance):
    """6S's apparent reflectance over a (band, row, column) cube, each pixel in ground like itself."""
    return sixs(*case).over(reflectance.transpose(1, 2, 0)).transpose(2, 0, 1)


def library(data, name, bands=(WAVELENGTH, FWHM)):
    """The spectra (spectrum, band) of one file of `speclib`."""
    spectra = np.fromfile(data / "speclib" / f"{name}.img", "<f4").reshape(-1, 2151)
    return spectra[spectra[:, 70:2100].min(axis=1) > 0] @ gaussian_bands(*bands, np.arange(350, 2501)).T


def green(data, bands=(WAVELENGTH, FWHM)):
    """The library's dense, green vegetation."""
    spectra = library(data, "vegetation")
    return library(data, "vegetation", bands)[spectra[:, at(865)] > 4 * spectra[:, at(670)]]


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
        {
            "level": "L1C",
            "datatake": "DT0000000001",
            "tile": number,
            "producer": "enmap-nb",
            "sensor": "EnMAP",
        },
    )
    return tile.assign(radiance=(("band", "y", "x"), radiance.astype("f4"))).rio.write_crs(32633)


def seen_by_enmap(case, reflectance, **place):
    """A tile of `reflectance` under a case's atmosphere, with EnMAP's noise."""
    angles, _, _, elevation = case[:4]
    return tile_of(noisy(under(case, reflectance) * white(angles)), angles, elevation, **place)


def landsat(data, scene):
    """A real Landsat scene as a tile: `cloudy`, `zion`, or Pennsylvania's `july` or `nov`."""
    if scene in ("july", "nov"):
        centres, widths = (
            (483, 560, 662, 835, 1648, 2206),
            (44, 54, 41, 82, 136, 177),
        )  # of Gaussians as wide as the boxes
        angles = Angles(28.6, 125.8) if scene == "july" else Angles(63.8, 159.5)
        gain = np.array([0.77569, 0.79569, 0.61922, 0.63725, 0.12573, 0.04373])[:, None, None]
        offset = np.array([-6.2, -6.4, -5.0, -5.1, -1.0, -0.35])[:, None, None]
        radiance = raster(data / "pennsylvania" / f"{scene}.tif") * gain + offset
        return tile_of(
            radiance, angles, raster(data / "pennsylvania" / "dem.tif")[0], bands=_bands(centres, widths)
        )
    oli = {1: (443, 16), 2: (482, 60), 3: (561, 57), 4: (655, 37), 5: (865, 28), 9: (1373, 20)}
    oli |= {6: (1609, 85), 7: (2201, 187)}
    if scene == "zion":
        oli, angles, elevation = {n: oli[n] for n in (2, 3, 4, 5)}, Angles(31, 135), 1800.0
        counts = np.concatenate([raster(data / "zion" / f"landsat8_b{n}.tif") for n in oli])
    else:
        angles, elevation = Angles(25.26, 115), 50.0
        counts = np.concatenate([raster(data / "landsat8_cloudy" / f"B{n}.tif") for n in oli])
    bands = _bands(*zip(*oli.values()))
    radiance = np.where(counts == 65535, np.nan, 2e-5 * counts - 0.1) * white(Angles(0), bands)
    return tile_of(radiance, angles, elevation, bands=bands)


def raster(path):
    with rasterio.open(path) as source:
        return source.read()


def _bands(centres, widths):
    centres = np.array(centres, float)
    named = {
        "wavelength": centres,
        "fwhm": np.array(widths, float),
        "detector": np.where(centres < 1000, "VNIR", "SWIR"),
    }
    return xr.Dataset(
        coords={"band": np.arange(1, len(centres) + 1)} | {k: ("band", v) for k, v in named.items()}
    )


def some_bands(tile, *wavelengths):
    return tile.isel(band=np.unique([band_index(tile, wavelength) for wavelength in wavelengths]))


def rms(values, axis=None):
    return np.sqrt(np.nanmean(np.square(values), axis=axis))
