"""The paper's 144 distortions, real images to apply them to, and a cube with keystone."""

from itertools import product
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from scipy import ndimage

from enmap_nb.geometry.resample import Plan
from enmap_nb.instrument import bands as instrument
from enmap_nb.simulate.ground import materials

SIZE = 1000
# Cycles over the tile, sign of the linear part and amplitude [pixel], each for dy and for dx.
SCENARIOS = list(
    product(product((1, 2), repeat=2), product((-1, 0, 1), repeat=2), product((0.05, 0.2), repeat=2))
)
LINEAR = 0.001  # pixel, before the sum is scaled to the amplitude
# Weights of Landsat's blue, green, red and near infrared.
MIXES = {
    "visible": ((0.25, 0.5, 0.25, 0.0), (0.15, 0.4, 0.45, 0.0)),
    "near infrared": ((0.1, 0.2, 0.3, 0.4), (0.15, 0.25, 0.3, 0.3)),
    "forest": ((0.0, 0.5, 0.5, 0.0), (0.0, 0.3, 0.5, 0.2)),
    "south": ((0.1, 0.1, 0.4, 0.4), (0.0, 0.2, 0.25, 0.55)),
}
CORNERS = {"forest": (14, 110), "south": (428, 0)}  # row and column, where not the middle
MIDDLE = (200, 60)
OVERLAP_NM, OVERLAP_RADIANCE = 975.0, 40.0  # the radiance of a reflectance of 0.25 there


def field(scenario, size: int = SIZE, *, by_line: bool = False) -> np.ndarray:
    """dy along the lines and dx across the columns; or, as attitude would cause it, both along the lines."""
    place = np.linspace(0, 1, size)
    profiles = []
    for cycles, slope, amplitude in zip(*scenario):
        profile = amplitude * np.sin(2 * np.pi * cycles * place) + slope * LINEAR * (2 * place - 1)
        profiles.append(np.tile(profile * amplitude / np.abs(profile).max(), (size, 1)))
    return np.array([profiles[0].T, profiles[1].T if by_line else profiles[1]])


def zion(data: Path, corner: tuple[int, int] = MIDDLE) -> np.ndarray:
    """Landsat's four bands, in proportion to reflectance."""
    bands = []
    for number in (2, 3, 4, 5):
        with rasterio.open(data / "zion" / f"landsat8_b{number}.tif") as source:
            bands.append(source.read(1, window=tuple((start, start + SIZE) for start in corner)))
    return np.array(bands, "f4") - 5000


def pair(data: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Two mixes of `zion`, or for `s2_pair` a clear part of one image twice."""
    if name in MIXES:
        first, second = np.tensordot(np.array(MIXES[name], "f4"), zion(data, CORNERS.get(name, MIDDLE)), 1)
        return first, second
    with rasterio.open(next((data / "s2_pair").glob("ref_*"))) as source:
        image = source.read(1, window=((1000, 1000 + SIZE), (1350, 1350 + SIZE))).astype("f4")
    return image, image


def distorted(image: np.ndarray, shift: np.ndarray, interpolator: str = "cubic") -> np.ndarray:
    """By cubic convolution, as in the paper, or `bilinear`, or a `quintic` spline."""
    where = np.indices(image.shape) - shift
    if interpolator == "quintic":
        return ndimage.map_coordinates(image, where, order=5, mode="mirror")
    return Plan(*where).apply(image[None], interpolator)[0]


def observed(first: np.ndarray, second: np.ndarray, seed: int) -> list[np.ndarray]:
    """As radiance with the noise of EnMAP's VNIR and SWIR bands in their overlap."""
    random, table = np.random.default_rng(seed), instrument.band_set()
    images = []
    for image, detector in ((first, "VNIR"), (second, "SWIR")):
        own = table.isel(band=table["detector"].values == detector)
        band = own.isel(band=[np.abs(own["wavelength"].values - OVERLAP_NM).argmin()])
        radiance = image[None] * (OVERLAP_RADIANCE / np.nanmean(image))
        images.append(
            (radiance + instrument.noise(band, radiance) * random.standard_normal(image.shape, "f4"))[0]
        )
    return images


def deviation(measured, true) -> np.ndarray:
    """The length of the error in both axes together [millipixel]."""
    return 1e3 * np.hypot(*np.subtract(measured, true))


def keystoned_cube(data: Path, lines: int) -> tuple[xr.Dataset, np.ndarray]:
    """The VNIR bands over plants and soils laid out as in `zion`, and their keystone of up to 0.25 pixel."""
    blue, _, red, infrared = zion(data)[:, :lines]
    green = np.clip(((infrared - red) / (infrared + red) - 0.1) / 0.7, 0, 1)
    redness = np.clip(red / blue - 0.8, 0, 1)
    shares = np.array([green, (1 - green) * redness, (1 - green) * (1 - redness)]) * (red + infrared) / 16_000
    table = instrument.band_set().isel(band=slice(instrument.VNIR_BANDS))
    spectra = materials.spectra()[[materials.MATERIALS.index(name) for name in ("oak", "clay", "loam")]]
    wavelength = table["wavelength"].values
    sunlight = np.interp(wavelength, [420, 500, 1000], [330, 400, 160])
    place = (wavelength - wavelength[len(wavelength) // 2]) / np.ptp(wavelength)
    across = np.linspace(-1, 1, SIZE)
    keystone = np.outer(place + 0.4 * place**2, across + 0.2 * across**3 + 0.15)
    keystone *= 0.25 / np.abs(keystone).max()
    radiance = np.empty((len(wavelength), lines, SIZE), "f4")
    for band, (nm, light, shift) in enumerate(zip(wavelength, sunlight, keystone)):
        image = np.tensordot([np.interp(nm, materials.WAVELENGTH, s) for s in spectra], shares, 1) * light
        radiance[band] = _sinc_shifted(image, shift)
    radiance += instrument.noise(table, radiance) * np.random.default_rng(0).standard_normal(
        radiance.shape, "f4"
    )
    return xr.Dataset({"radiance": (("band", "line", "column"), radiance)}, table.coords), keystone


def _sinc_shifted(image: np.ndarray, shift: np.ndarray, reach: int = 12) -> np.ndarray:
    """Optics move all detail alike, and so does a long windowed sinc."""
    distance = np.arange(-reach, reach + 1) + shift[:, None]
    taps = (np.sinc(distance) * np.cos(np.pi * distance / (2 * reach + 2)) ** 4).astype("f4")
    padded = np.pad(image.astype("f4"), ((0, 0), (reach, reach)), mode="reflect")
    return sum(tap * padded[:, start : start + len(shift)] for start, tap in enumerate(taps.T))
