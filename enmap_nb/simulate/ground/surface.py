"""What the simulator looks at: any ground that is a mixture of spectra, such as a user's reflectance cube."""

from typing import Protocol

import numpy as np
import xarray as xr
from pyproj import Transformer
from scipy import ndimage

from enmap_nb.geometry.terrain import Terrain
from enmap_nb.simulate.ground import materials
from enmap_nb.simulate.patterns import FOOTPRINT, METRES_PER_DEGREE

_SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
_SPLINE_REACH = 12  # pixels; what lies farther changes a cubic spline by less than 1e-6


class Surface(Protocol):
    """Lambertian ground of reflectance `fractions` times `spectra` (material, `materials.WAVELENGTH`)."""

    names: tuple[str, ...]
    spectra: np.ndarray
    elevation_range: tuple[float, float]

    def elevation(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """Metres above sea level."""

    def fractions(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """(material, ...) within the footprint of a pixel centred at each point."""

    def sparse_fractions(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """The same for points far apart, where a rough value will do."""


def through_bands(spectra: np.ndarray, wavelength: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """Spectra (..., `materials.WAVELENGTH`) as Gaussian bands [nm] see them: (band, ...)."""
    distance = (materials.WAVELENGTH - wavelength[:, None]) / (_SIGMA_PER_FWHM * fwhm[:, None])
    response = np.exp(-0.5 * distance**2)
    return ((response / response.sum(axis=1, keepdims=True)) @ spectra.T).astype(np.float32)


class ImageSurface:
    """A reflectance image (band, y, x; 0–1, with `wavelength` and a CRS) draped over a terrain.

    Spectra are linear between the bands and level beyond them. The image is mirrored beyond its edges, and
    its gaps take the band's median. An image finer than 30 m is blurred to a pixel's footprint.
    """

    def __init__(self, image: xr.DataArray, terrain: Terrain) -> None:
        import rioxarray  # noqa: F401

        self._terrain = terrain
        sample = image[:, :: 1 + image.shape[1] // 64, :: 1 + image.shape[2] // 64]
        median = sample.compute().median(("y", "x")).values
        usable = np.flatnonzero(np.isfinite(median))
        centres, first = np.unique(image["wavelength"].values[usable], return_index=True)
        self._image, self._median = image[usable[first]], median[usable[first]]
        self.names = tuple(f"{centre:g} nm" for centre in centres)
        self.spectra = np.array(
            [np.interp(materials.WAVELENGTH, centres, one) for one in np.eye(centres.size)]
        )

        crs, transform = image.rio.crs, image.rio.transform()
        self._to_map = Transformer.from_crs("EPSG:4326", crs, always_xy=True)
        self._to_pixel = ~transform
        size = abs(transform.determinant) ** 0.5
        size *= METRES_PER_DEGREE if crs.is_geographic else crs.linear_units_factor[1]
        self._blur = FOOTPRINT * np.sqrt(max(1 / size**2 - 1 / 30**2, 0))
        x, y = transform * (image.shape[2] / 2, image.shape[1] / 2)
        self.centre: tuple[float, float] = self._to_map.transform(x, y, direction="INVERSE")
        self.elevation_range = terrain.limits

    def elevation(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        return self._terrain.elevation_at(longitude, latitude)

    def fractions(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        return self._sample(longitude, latitude, order=3, blur=self._blur)

    def sparse_fractions(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        return self._sample(longitude, latitude, order=1, blur=0)

    def _sample(self, longitude: np.ndarray, latitude: np.ndarray, order: int, blur: float) -> np.ndarray:
        corner_based = (self._to_pixel * self._to_map.transform(longitude, latitude))[::-1]
        margin = _SPLINE_REACH + int(4 * blur)
        window, position = [], []
        for index, size in zip(corner_based, self._image.shape[1:]):
            mirrored = size - np.abs(index % (2 * size) - size) - 0.5
            start = max(int(mirrored.min()) - margin, 0)
            window.append(slice(start, int(mirrored.max()) + margin + 1))
            position.append(mirrored - start)
        values = np.empty((len(self.names), *np.shape(longitude)), np.float32)
        for first in range(0, len(values), 4):
            for band, pixels in enumerate(self._image[first : first + 4, *window].values, first):
                filled = np.where(np.isfinite(pixels), pixels, self._median[band])
                seen = ndimage.gaussian_filter(filled, blur)
                ndimage.map_coordinates(seen, position, values[band], order=order, mode="reflect")
        return values.clip(0, None)
