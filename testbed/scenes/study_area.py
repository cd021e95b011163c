"""Reflectance products over a made-up ground whose value at every place is known."""

import numpy as np
import xarray as xr
from pyproj import Transformer
from rasterio.transform import Affine

from enmap_nb import get_sensor, model, portable
from enmap_nb.formats.raster import grids

LEFT, TOP = 366015.0, 5807085.0  # EPSG:32633
LIBRARY_NM = np.arange(350.0, 2501.0)
LIBRARIES = ("vegetation", "soils", "man_made", "snow_and_liquids")


def library(data, name):
    """Spectra (spectrum, nm)."""
    return np.fromfile(data / "speclib" / f"{name}.img", "<f4").reshape(-1, len(LIBRARY_NM))


def through(spectra, wavelength, fwhm):
    """What Gaussian bands see of 1 nm spectra, as (band, spectrum)."""
    weights = np.exp(-4 * np.log(2) * ((LIBRARY_NM - np.c_[wavelength]) / np.c_[fwhm]) ** 2)
    return weights @ spectra.T / weights.sum(axis=1, keepdims=True)


def bands(chosen=slice(None), shift=0.0):
    """EnMAP's bands; those in the water vapour's gaps are bad."""
    sensor = get_sensor("EnMAP")
    centres = sensor.wavelength[chosen] + shift
    coords = grids.band_coordinates(centres, sensor.fwhm[chosen], sensor.detector[chosen])
    bad = ((centres > 1330) & (centres < 1450)) | ((centres > 1780) & (centres < 1960))
    return coords | {"good_band": ("band", ~bad)}


def spectrum(wavelength):
    """Like a leaf: dark below the red edge."""
    return 0.05 + 0.35 / (1 + np.exp((715 - wavelength) / 15)) - 5e-5 * (wavelength - 400).clip(400) + 0.02


def brightness(east, north):
    """A factor that rises by 0.001 a pixel eastwards and by 0.0005 southwards."""
    return 1 + (east - LEFT) / 30e3 + (TOP - north) / 60e3


def product(shape=(12, 16), at=(0, 0), *, time="2024-06-01T10:30:00Z", number=1, coords=None, crs=32633):
    """A tile whose corner lies `at` a row and column of the grid that starts at LEFT, TOP."""
    corner = LEFT + 30 * at[1], TOP - 30 * at[0]
    left, top = np.round(Transformer.from_crs(32633, crs, always_xy=True).transform(*corner))
    x, y = left + 30 * (np.arange(shape[1]) + 0.5), top - 30 * (np.arange(shape[0]) + 0.5)
    factor = brightness(*Transformer.from_crs(crs, 32633, always_xy=True).transform(*np.meshgrid(x, y)))
    coords = coords or bands()
    cube = spectrum(coords["wavelength"][1]).astype("f4")[:, None, None] * factor.astype("f4")
    layers = {name: (("y", "x"), np.zeros(shape, "u1")) for name in ("cloud", "cloud_shadow", "haze", "snow")}
    layers |= {
        "classes": (("y", "x"), np.full(shape, model.LAND, "u1")),
        "reflectance": (("band", "y", "x"), cube, {"units": "1"}),
        "reflectance_uncertainty": (("band", "y", "x"), 0.002 + 0.03 * cube, {"units": "1"}),
    }
    attrs = {
        "level": "L2A",
        "sensor": "EnMAP",
        "datatake": f"DT{time[:10].replace('-', '')}00",
        "tile": number,
    }
    tile = xr.Dataset(layers, coords | {"y": y, "x": x}, attrs | {"start_time": time})
    tile["reflectance_uncertainty"].encoding["scale_factor"] = 1e-4
    return portable.prepare(tile.rio.write_crs(crs).rio.write_transform(Affine(30, 0, left, 0, -30, top)))


def clouded(tile, rows, columns, layer="cloud"):
    tile = tile.copy(deep=True)
    tile[layer].values[rows, columns] = 1
    tile["reflectance"].values[:, rows, columns] = 0.9
    return tile


def degrees(row, column):
    """Longitude and latitude of a place on the grid, counted from its outer corner."""
    to_degrees = Transformer.from_crs(32633, 4326, always_xy=True).transform
    return to_degrees(LEFT + 30 * np.asarray(column), TOP - 30 * np.asarray(row))
