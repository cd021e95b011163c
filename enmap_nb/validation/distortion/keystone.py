"""Keystone from the image itself: how far each band is displaced across the track, column by column."""

import dask.array as da
import numpy as np
import xarray as xr
from numpy.polynomial.legendre import legvander
from scipy.interpolate import make_interp_spline

from enmap_nb.errors import ProductError
from enmap_nb.matching.filters import without_gaps
from enmap_nb.model import cube
from enmap_nb.scene.georeference import detector_bands, without_rigorous_model
from enmap_nb.validation.distortion.pixels import cell_shifts

BAND_DEGREE, COLUMN_DEGREE = 2, 3
GROUPS = 20  # each detector's bands are averaged in so many
MOST_LINES = 1024
CELL = 32  # pixels
# Coarser than for registration: aliased detail near the Nyquist frequency moves the wrong way.
SMOOTHING = 1.2
MIN_CELLS = 12
ROUNDS = 4
# Spectral components with at least this share of the detail belong to the ground; leftover keystone has less.
GROUND_SHARE = 1e-3


def estimate(tile: xr.Dataset) -> xr.DataArray:
    """Each band's displacement to higher columns, against the middle band of its detector [pixel].

    Bands far apart look different, and the difference passes for a shift. So only near bands are compared,
    and one smooth function of band and column is fitted to all pairs. Pairs across the red edge or in an
    absorption band disagree from place to place, and count little.
    """
    if "line" not in tile.dims:
        raise ProductError(
            f"{tile.attrs.get('source', 'The cube')} is on a map, where keystone has no columns. Give L1B."
        )
    image = cube(tile).isel(line=slice(MOST_LINES))
    keystone = np.zeros((tile.sizes["band"], tile.sizes["column"]))
    for bands in detector_bands(tile).values():
        if len(bands) > BAND_DEGREE:
            wavelength = tile["wavelength"].values[bands]
            place = 2 * (wavelength - wavelength.min()) / np.ptp(wavelength) - 1
            by_band = legvander(place, BAND_DEGREE)[:, 1:]
            by_band -= by_band[len(bands) // 2]
            groups = np.array_split(np.arange(len(bands)), min(GROUPS, len(bands)))
            (means,) = da.compute([image.isel(band=bands[group]).mean("band").data for group in groups])
            terms = np.array([by_band[group].mean(axis=0) for group in groups])
            keystone[bands] = by_band @ _fit(np.array(means, np.float32), terms, tile)
    attrs = {"long_name": "keystone", "units": "pixel"}
    return xr.DataArray(keystone, image.isel(line=0, drop=True).coords, ("band", "column"), "keystone", attrs)


def _fit(bands: np.ndarray, by_band: np.ndarray, tile: xr.Dataset) -> np.ndarray:
    """The function of the column that goes with each term of `by_band`, (term, column)."""
    by_column = legvander(np.linspace(-1, 1, bands.shape[2]), COLUMN_DEGREE)
    present = (np.isfinite(bands).mean(axis=(1, 2)) > 0.2) & (np.nan_to_num(bands).std(axis=(1, 2)) > 0)
    bands, by_band = bands[present], by_band[present]
    bands = bands / np.nanstd(np.diff(bands, axis=1), axis=(1, 2), keepdims=True)
    steps = np.diff(by_band, axis=0)
    profiles = np.zeros((by_band.shape[1], bands.shape[2]))

    equations = [_equations(*pair, by_column) for pair in zip(bands, bands[1:], steps)]
    if sum(len(rows) > 0 for rows in equations) < BAND_DEGREE:
        name = tile.attrs.get("source", "The cube")
        raise ProductError(f"{name} shows too little texture for keystone. Give a clear scene of land.")
    scatter = [_scatter(rows) for rows in equations]
    for round_number in range(ROUNDS):
        if round_number:
            aligned = _moved(bands, by_band @ profiles)
            alike = aligned[1:] - _change_of_colour(aligned)
            equations = [_equations(*pair, by_column) for pair in zip(aligned, alike, steps)]
        rows = np.vstack([own / spread for own, spread in zip(equations, scatter)])
        profiles += np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0].reshape(len(profiles), -1) @ by_column.T
    return profiles


def _change_of_colour(bands: np.ndarray) -> np.ndarray:
    """What the ground's principal components add from each band to the next."""
    detail = np.nan_to_num(np.diff(bands[:, :, ::4], axis=1)).reshape(len(bands), -1)
    power, spectra = np.linalg.eigh((detail @ detail.T).astype(float))
    ground = spectra[:, power > GROUND_SHARE * power.sum()][:, -len(bands) // 4 :]
    return np.tensordot(np.diff(ground @ ground.T, axis=0).astype(np.float32), bands, 1)


def _equations(first: np.ndarray, second: np.ndarray, step: np.ndarray, by_column: np.ndarray) -> np.ndarray:
    """One weighted row for each cell, with the measured shift last."""
    size = int(np.clip(min(first.shape) // 4, 8, CELL))
    cells = cell_shifts(first, second, (size, size), SMOOTHING)
    design = np.kron(step, by_column[np.rint(cells.position[1]).astype(int)])
    rows = np.column_stack([design, cells.shift[1]])
    if len(cells) < MIN_CELLS:
        return rows[:0]
    return rows * np.sqrt(cells.weight[1] / (cells.weight[1] + 2 * np.median(cells.weight[1])))[:, None]


def _scatter(rows: np.ndarray) -> float:
    """Of one pair's shifts about their own polynomial."""
    if not len(rows):
        return np.inf
    return float((rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]).std() + 1e-9)


def _moved(bands: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Undo each band's shift (band, column) by a quintic spline along its lines."""
    columns = np.arange(bands.shape[2])
    moved = np.empty(bands.shape, np.float32)
    for band, shift, target in zip(bands, shifts.reshape(len(bands), -1), moved):
        spline = make_interp_spline(columns, np.nan_to_num(without_gaps(band)), k=5, axis=1)
        target[:] = np.where(np.isnan(band), np.nan, spline(np.clip(columns + shift, 0, columns[-1])))
    return moved


def remove(tile: xr.Dataset, keystone: xr.DataArray) -> xr.Dataset:
    """Resample each band onto the middle band of its detector, lazily. All then have that band's RPCs."""
    image = cube(tile)
    data = da.asarray(image.data).rechunk({1: -1, 2: -1})
    shifts = da.from_array(keystone.values[:, None, :], chunks=(data.chunks[0], 1, -1))
    moved = da.map_blocks(_moved, data, shifts, chunks=data.chunks, meta=np.empty((0, 0, 0), np.float32))
    tile = tile.assign({image.name: image.copy(data=moved)})
    if "rpc" in tile:
        middle = np.empty(tile.sizes["band"], int)
        for bands in detector_bands(tile).values():
            middle[bands] = bands[len(bands) // 2]
        tile = without_rigorous_model(tile).assign(rpc=tile["rpc"].copy(data=tile["rpc"].values[middle]))
    return tile
