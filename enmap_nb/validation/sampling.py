"""The values that a product of any level and grid holds at places on the ground."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from enmap_nb import formats
from enmap_nb.errors import ProductError
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.geometry import earth, geoid, lattice
from enmap_nb.geometry.earth import Pair
from enmap_nb.model import BANDS_PER_BLOCK, grid_dims
from enmap_nb.scene import footprint
from enmap_nb.scene.georeference import detector_bands, detector_models
from enmap_nb.scene.grid import grid_shape

BAND_COORDS = ("wavelength", "fwhm", "detector", "good_band")
SAME_BAND = 1.0  # nm


def pixels_of(
    tile: xr.Dataset,
    lon: np.ndarray,
    lat: np.ndarray,
    height: np.ndarray | None = None,
    detector: str = "VNIR",
) -> Pair:
    """Row and column of places; NaN outside the tile.

    In sensor geometry they depend on the detector, and on the `height` above the ellipsoid [m], which by
    default is that of the tile's mean ground.
    """
    if grid := footprint.map_grid(tile):
        row, column = grid.to_image(lon, lat)
    elif "rpc" in tile:
        if height is None:
            height = tile.attrs.get("mean_ground_elevation", 0.0) + geoid.undulation(lon, lat)
        models = detector_models(tile)
        rpc = models.get(detector, next(iter(models.values())))[1]
        row, column = rpc.to_image(lon, lat, height)
        # Far from its scene, a rational function can come back into the image.
        back = earth.to_cartesian(*rpc.to_ground(row, column, height), 0.0)
        row = np.where(np.linalg.norm(back - earth.to_cartesian(lon, lat, 0.0), axis=-1) < 30, row, np.nan)
    elif "longitude" in tile and "latitude" in tile:
        row, column = _nearest_pixels(tile, lon, lat)
    else:
        row = column = np.full(np.shape(lon), np.nan)
    rows, columns = grid_shape(tile)
    inside = (row >= -0.5) & (row < rows - 0.5) & (column >= -0.5) & (column < columns - 0.5)
    return np.where(inside, row, np.nan), np.where(inside, column, np.nan)


def _nearest_pixels(tile: xr.Dataset, lon: np.ndarray, lat: np.ndarray) -> Pair:
    points = earth.to_cartesian(tile["longitude"].values, tile["latitude"].values, 0.0).reshape(-1, 3)
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    tree = KDTree(points[known])
    spacing = np.median(tree.query(tree.data[:: 1 + known.size // 100], 2)[0][:, 1])
    if not 0 < spacing < np.inf:  # one stated place for the whole cube locates no pixel
        return np.full(np.shape(lon), np.nan), np.full(np.shape(lon), np.nan)
    distance, index = tree.query(earth.to_cartesian(lon, lat, 0.0))
    row, column = np.unravel_index(known[index], grid_shape(tile))
    return np.where(distance < 1.5 * spacing, row, np.nan), column.astype(float)


def values_at(layer: xr.DataArray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Bilinear values of a layer, or (band, ...) of a cube; only the window around the pixels is read."""
    values = np.full((layer.sizes.get("band", 1), *row.shape), np.nan, np.float32)
    inside = np.isfinite(row + column)
    if inside.any():
        row, column = row[inside], column[inside]
        top, left = max(int(row.min()), 0), max(int(column.min()), 0)
        window = dict(
            zip(grid_dims(layer), (slice(top, int(row.max()) + 2), slice(left, int(column.max()) + 2)))
        )
        stack = layer.isel(window) if "band" in layer.dims else layer.isel(window).expand_dims("band")
        for first in range(0, len(values), 4 * BANDS_PER_BLOCK):
            for band, image in enumerate(stack[first : first + 4 * BANDS_PER_BLOCK].values, first):
                values[band, inside] = lattice.sample(image, row - top, column - left)
    return values if "band" in layer.dims else values[0]


def spectra_at(
    tile: xr.Dataset, name: str, lon: np.ndarray, lat: np.ndarray, height: np.ndarray | None = None
) -> np.ndarray:
    """The cube `name` (band, ...) at places, each band through its own detector."""
    if "rpc" not in tile or footprint.map_grid(tile) or name == "reflectance":
        return values_at(tile[name], *pixels_of(tile, lon, lat, height))
    values = np.full((tile.sizes["band"], *np.shape(lon)), np.nan, np.float32)
    for detector, bands in detector_bands(tile).items():
        values[bands] = values_at(tile[name][bands], *pixels_of(tile, lon, lat, height, detector))
    return values


def band_coords(tile: xr.Dataset) -> dict[str, xr.Variable]:
    return {name: tile[name].variable for name in BAND_COORDS if name in tile.coords}


def same_bands(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions of the bands that are each other's nearest, and within `SAME_BAND`."""
    distance = np.abs(first[:, None] - second)
    own = np.arange(first.size)
    other = distance.argmin(axis=1)
    paired = (distance.argmin(axis=0)[other] == own) & (distance[own, other] <= SAME_BAND)
    return own[paired], other[paired]


def stack_spectra(spectra: Sequence[xr.DataArray], dim: str) -> xr.DataArray:
    """Spectra (band) side by side as (band, `dim`). EnMAP's bands have changed with time, so a band that
    some lack is NaN there."""
    centres = spectra[0]["wavelength"].values
    for spectrum in spectra[1:]:
        wavelength = spectrum["wavelength"].values
        centres = np.append(centres, np.delete(wavelength, same_bands(wavelength, centres)[0]))
    values = np.full((centres.size, len(spectra)), np.nan)
    for position, spectrum in enumerate(spectra):
        own, common = same_bands(spectrum["wavelength"].values, centres)
        values[common, position] = spectrum.values[own]
    return xr.DataArray(values, {"wavelength": ("band", centres)}, ("band", dim))


def open_all(sources: Sequence[Path], envi: EnviParameters) -> Iterator[xr.Dataset]:
    """Every L1B, L1C and L2A product in the sources, one at a time."""
    for source in sources:
        found = [ref for ref in formats.find_products(source) if ref.level in ("l1b", "l1c", "l2a")]
        if not found:
            raise ProductError(f"{source} holds no L1B, L1C or L2A product and no ENVI cube. Check the path.")
        yield from (ref.open(envi) for ref in found)
