"""Water vapour for each pixel, from the bands at 940 and 1130 nm.

The method is APDA (Schläpfer et al. 1998): take off the path radiance, and compare the absorbing bands with
the windows beside them. Here the comparison is a weighted sum of log reflectances, whose weights cancel a
curved continuum, liquid water in leaves and soil, and a small error of wavelength.
"""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from enmap_nb import threads
from enmap_nb.atmosphere.table import BandTable
from enmap_nb.l2a import atmosphere, blocks, inversion, layers
from enmap_nb.l2a.parameters import Number
from enmap_nb.l2a.runs import Run
from enmap_nb.model import flag_attrs
from enmap_nb.records import note, warn
from enmap_nb.scene import cells
from enmap_nb.scene.grid import grid_shape
from enmap_nb.water.optics import pure_water_absorption

WINDOWS = ((865.0, 1010.0), (1045.0, 1180.0))  # nm; short of the bands of ice (1030) and hydrocarbons (1210)
DARKEST = 0.03  # reflectance below which path radiance and noise decide the result
CELLS = 20_000  # of the first estimate
FEW_PIXELS = 16  # a side
KEPT_BYTES = 300e6
PART = 32  # bands; a table of no more keeps its dense grids between calls
ASSUMED = "water_vapour_assumed"
SOURCES = ("retrieved", "interpolated", "given", "fallback")
RETRIEVED, INTERPOLATED, GIVEN, FALLBACK = range(4)
# One sigma, as cm and a share of the column.
UNCERTAINTY = np.array([(0.02, 0.02), (0.1, 0.1), (0.0, 0.1), (0.8, 0.0)], "f4")


@dataclass(frozen=True)
class _Index:
    """Σ weight · ln(reflectance) is zero at the right column, and otherwise a difference of `curve`."""

    weights: np.ndarray
    roots: np.ndarray  # √cm
    curve: np.ndarray

    def corrected(self, vapour: np.ndarray, index: np.ndarray) -> np.ndarray:
        target = np.interp(np.sqrt(vapour), self.roots, self.curve) + index
        return (np.interp(target, self.curve, self.roots) ** 2).astype("f4")


def retrieve(run: Run, *, water_vapour: Number) -> list[xr.Dataset]:
    """Set `water_vapour` [cm], its uncertainty and its source. Dark and cloudy pixels are filled in."""
    if water_vapour != "auto":
        return [_with_vapour(tile, water_vapour, GIVEN) for tile in run]
    state = atmosphere.typical_state(run)
    found = [_retrieve(tile, state) for tile in run]
    known = [atmosphere.typical_state([tile])[1] for tile in found if tile is not None]
    if known:
        middle = float(np.median(known))
        return [
            _with_vapour(tile, middle, INTERPOLATED) if new is None else new for tile, new in zip(run, found)
        ]
    reason = (
        f"No bright ground was seen at 940 or 1130 nm, so water vapour is taken as "
        f"{atmosphere.FIRST_VAPOUR} cm. "
        "Set l2a.water_vapour if you know it."
    )
    return [note(_with_vapour(tile, atmosphere.FIRST_VAPOUR, FALLBACK), reason, code=ASSUMED) for tile in run]


def _retrieve(tile: xr.Dataset, typical: tuple[float, float, float]) -> xr.Dataset | None:
    tile_bands = tile.isel(band=layers.bands_between(tile, WINDOWS[0][0], WINDOWS[-1][1]))
    tile_bands = tile_bands.drop_vars(["illumination", "background"], errors="ignore")
    # In a list of targets a white one cannot be told from cloud, and has no surroundings to borrow from.
    shape = grid_shape(tile)
    clear = layers.clear_land(tile) if min(shape) > FEW_PIXELS else layers.has_data(tile)
    if not tile_bands.sizes["band"] or not clear.any():
        return None
    threads.release_memory()  # this step needs the most
    if tile_bands["radiance"].nbytes < KEPT_BYTES:
        tile_bands["radiance"] = tile_bands["radiance"].persist()  # it is needed twice
    size = int(np.ceil(np.sqrt(clear.size / CELLS)))
    radiance = blocks.each_block(
        _cell_block, tile_bands["radiance"], shape=cells.cell_shape(shape, size), size=size, usable=clear
    ).compute()
    measured = np.isfinite(radiance).sum(axis=(1, 2))
    complete = measured > 0.9 * measured.max()
    tile_bands, radiance = tile_bands.isel(band=complete), radiance[complete]
    index = _index(tile_bands, typical)
    if index is None:
        return None

    needed = (index.weights != 0) | (np.arange(len(radiance)) == 0)  # the first band tells the brightness
    tile_bands, radiance, weights = tile_bands.isel(band=needed), radiance[needed], index.weights[needed]

    # Cells settle the path radiance, so that one step is enough for each pixel.
    table = atmosphere.bands_of(tile_bands)
    parts = [slice(first, first + PART) for first in range(0, len(table), PART)]
    tables = [table[part] for part in parts]
    state = atmosphere.cell_state(
        {name: layer.values for name, layer in atmosphere.state_of(tile).items()}, size, clear
    )
    for _ in range(3):
        places = atmosphere.locate(table, state)
        reflectance = np.concatenate(
            [t.reflectance(radiance[part], places) for t, part in zip(tables, parts)]
        )
        state["water_vapour"] = index.corrected(state["water_vapour"], _weighted(reflectance, weights))
    coarse = np.where(reflectance[0] > DARKEST, state["water_vapour"], np.nan)
    if np.isnan(coarse).all():
        return None
    first = cells.to_pixels(cells.fill_gaps(coarse), size, shape)

    cube = inversion.invert(layers.put(tile_bands, "water_vapour", first))["reflectance"]
    sums = blocks.each_block(_sum_block, cube, weights=weights, collapse=True).sum(axis=0)
    sums, brightness = da.compute(sums, cube.data[0])
    vapour = index.corrected(first, sums)
    retrieved = clear & (brightness > DARKEST) & np.isfinite(vapour)
    if retrieved.any() and np.median(vapour[retrieved]) > 0.99 * table.vapour[-1]:
        tile = warn(
            tile, "Water vapour reaches the table's end. Check the wavelengths and the sensor's height."
        )
    source = np.where(retrieved, np.uint8(RETRIEVED), np.uint8(INTERPOLATED))
    return _with_vapour(tile, np.where(retrieved, vapour, first), source)


def _index(tile: xr.Dataset, typical: tuple[float, float, float]) -> _Index | None:
    """Weighted least squares for the vapour, beside the things that must not be mistaken for it."""
    if not tile.sizes["band"]:
        return None
    aot550, vapour, elevation = typical
    table, wavelength = atmosphere.bands_of(tile), tile["wavelength"].values
    roots = np.linspace(np.sqrt(0.02), np.sqrt(table.vapour[-1]), 60)
    functions = table.on_grid(aot550, roots**2, elevation)
    log_gain = np.log(functions.flux * functions.transmittance)[0, :, 0]
    at = np.searchsorted(roots, np.sqrt(vapour))
    signal = log_gain[at + 1] - log_gain[at - 1]

    fine = atmosphere.table_of(tile).at(*typical)
    below, above = (fine.resample(wavelength + shift, tile["fwhm"].values) for shift in (-0.5, 0.5))
    by_shift = np.log(above.flux * above.transmittance / (below.flux * below.transmittance))
    depth = -np.log(table.gas_transmittance(*typical))
    sigma = np.hypot(0.003 * np.exp(depth / 2), 0.01 * depth)  # noise, and errors of the line list

    order, bases = [], []
    for low, high in WINDOWS:
        inside = np.flatnonzero((wavelength >= low) & (wavelength < high))
        if len(inside) >= 8 and depth[inside].max() > 0.2:
            order.append(inside)
            bases.append(_nuisances(table[inside], tile["detector"].values[inside], by_shift[inside]))
    if not order:
        return None
    used = np.concatenate(order)
    design = np.column_stack([signal[used], block_diag(*bases)]) / sigma[used, None]
    weights = np.zeros(len(wavelength))
    weights[used] = np.linalg.pinv(design)[0] / sigma[used]
    return _Index(weights.astype("f4"), roots, np.maximum.accumulate(log_gain @ weights))


def _nuisances(table: BandTable, detector: np.ndarray, by_shift: np.ndarray) -> np.ndarray:
    x = (table.wavelength - table.wavelength.mean()) / 100
    spread = np.linspace(-0.5, 0.5, 5)[:, None] * table.fwhm
    liquid = pure_water_absorption(table.wavelength + spread).mean(axis=0) / 100
    offsets = [detector == name for name in np.unique(detector)]
    return np.column_stack([*offsets, x, x**2, liquid, liquid**2, by_shift])


def _weighted(reflectance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = np.zeros(reflectance.shape[1:], "f4")
    for image, weight in zip(reflectance, weights):
        if weight:
            total += weight * np.log(np.maximum(image, np.float32(1e-3)))
    return total


def _cell_block(_: slice, radiance: np.ndarray, *, size: int, usable: np.ndarray) -> np.ndarray:
    return np.array([cells.cell_means(image, size, usable) for image in radiance])


def _sum_block(chosen: slice, reflectance: np.ndarray, *, weights: np.ndarray) -> np.ndarray:
    return _weighted(reflectance, weights[chosen])[None]


def _with_vapour(tile: xr.Dataset, vapour: np.ndarray | float, source: np.ndarray | int) -> xr.Dataset:
    uncertainty = np.hypot(UNCERTAINTY[source, 0], UNCERTAINTY[source, 1] * vapour)
    tile = layers.put(tile, "water_vapour", np.where(layers.has_data(tile), vapour, np.nan))
    tile = layers.put(
        tile, "water_vapour_uncertainty", uncertainty, long_name="vapour, one sigma", units="cm"
    )
    flags = np.broadcast_to(np.asarray(source, "u1"), grid_shape(tile))
    return layers.put(tile, "water_vapour_source", flags, **flag_attrs("source of the water vapour", SOURCES))
