"""Water vapour for each pixel, from the bands at 940 and 1130 nm.

The method is APDA (Schläpfer et al. 1998, doi:10.1016/S0034-4257(98)00044-3): take off the path radiance, and
compare the absorbing bands with the windows beside them. Here the comparison is a weighted sum of log
reflectances, whose weights cancel a curved continuum, liquid water in leaves and soil, and a small error of
wavelength. What the two bands give apart tells the error that all pixels share.
"""

from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from enmap_nb import threads
from enmap_nb.atmosphere.table import BandTable
from enmap_nb.l2a import atmosphere, blocks, inversion, layers, masking, runs
from enmap_nb.l2a.parameters import Number
from enmap_nb.l2a.runs import Run
from enmap_nb.model import flag_attrs
from enmap_nb.records import note, warn
from enmap_nb.scene import cells, defects
from enmap_nb.scene.grid import grid_shape
from enmap_nb.sensors import sensor_of
from enmap_nb.water.optics import pure_water_absorption

WINDOWS = ((865.0, 1010.0), (1045.0, 1180.0))  # nm; short of the bands of ice (1030) and hydrocarbons (1210)
DARKEST = 0.03  # reflectance below which path radiance and noise decide the result
CELLS = 20_000  # of the first estimate
STEPS = 5  # for points, whose air masses may differ widely
DRIEST = 0.02  # cm
LEAST_SOUND = 0.05  # of the clear pixels; with fewer, filled defects are used too
KEPT_BYTES = 300e6
PART = 32  # bands; a table of no more keeps its dense grids between calls
ASSUMED = "water_vapour_assumed"
SOURCES = ("retrieved", "interpolated", "given", "fallback")
RETRIEVED, INTERPOLATED, GIVEN, FALLBACK = range(4)
# One sigma, as cm and a share of the column.
UNCERTAINTY = np.array([(0.02, 0.02), (0.1, 0.1), (0.0, 0.1), (1.2, 0.0)], "f4")
# Shares of the column: the error where one band has no other to check it, and how far two may be apart.
UNCHECKED, DISCORD = 0.15, 0.35
CAUSES = {
    "bands_missing": "The retrieval needs eight narrow bands at 865–1010 or at 1045–1180 nm",
    "no_bright_ground": "No bright ground was seen at 940 or 1130 nm",
    "implausible": f"The bands at 940 and 1130 nm fit no column from {DRIEST} to 7 cm, as when the "
    "wavelengths or the sensor's height are wrong",
}


@dataclass(frozen=True)
class _Index:
    """Σ weight · ln(reflectance) is zero at the right column, and otherwise a difference of `curve`."""

    weights: np.ndarray
    roots: np.ndarray  # √cm
    curve: np.ndarray

    def corrected(self, vapour: np.ndarray, index: np.ndarray) -> np.ndarray:
        target = np.interp(np.sqrt(vapour), self.roots, self.curve) + index
        return (np.interp(target, self.curve, self.roots) ** 2).astype("f4")


class _Estimate(NamedTuple):
    """Of cells: their column [cm], NaN where it is not seen; and the error that they share, relative."""

    vapour: np.ndarray
    shared_error: float


def retrieve(run: Run, *, water_vapour: Number) -> list[xr.Dataset]:
    """Set `water_vapour` [cm], its uncertainty and its source. Dark and cloudy pixels are filled in."""
    if water_vapour != "auto":
        return [_with_vapour(tile, water_vapour, GIVEN) for tile in run]
    state = atmosphere.typical_state(run)
    found = [_retrieve(tile, state) for tile in run]
    known = [atmosphere.typical_state([tile])[1] for tile in found if not isinstance(tile, str)]
    middle, source = (float(np.median(known)), INTERPOLATED) if known else (atmosphere.FIRST_VAPOUR, FALLBACK)
    results = []
    for tile, new in zip(run, found):
        if isinstance(new, str):
            cause, new = new, _with_vapour(tile, middle, source)
            reason = (
                f"{CAUSES[cause]}, so water vapour is taken as {middle:.2g} cm. "
                "Set l2a.water_vapour if you know it."
            )
            if cause == "implausible":
                new = warn(new, reason, code="water_vapour_implausible", water_vapour=middle)
            elif not known:
                new = note(new, reason, code=ASSUMED, cause=cause, water_vapour=middle)
        results.append(new)
    return results


def _retrieve(tile: xr.Dataset, typical: tuple[float, float, float]) -> xr.Dataset | str:
    """The tile with its vapour, or else one of the `CAUSES`."""
    bands = tile.isel(band=layers.bands_between(tile, WINDOWS[0][0], WINDOWS[-1][1]))
    bands = bands.drop_vars(["illumination", "background"], errors="ignore")
    if not _windows(bands, typical):
        return "bands_missing"
    shape, points = grid_shape(tile), runs.are_points([tile])
    if not (clear := _usable(tile, bands, points)).any():
        return "no_bright_ground"
    threads.release_memory()  # this step needs the most
    if bands["radiance"].nbytes < KEPT_BYTES:
        bands["radiance"] = bands["radiance"].persist()  # it is needed twice

    # Cells settle the path radiance, so that one step is enough for each pixel. Of points, some stand in.
    state = {name: layer.values for name, layer in atmosphere.state_of(tile).items()}
    size = int(np.ceil(np.sqrt(clear.size / CELLS)))
    if points:
        some = np.flatnonzero(clear)[:: size**2]
        state = {name: values.ravel()[None, some] for name, values in state.items()}
        radiance = blocks.each_block(
            _point_block, bands["radiance"], shape=(1, len(some)), some=some
        ).compute()
    else:
        state = atmosphere.cell_state(state, size, clear)
        radiance = blocks.each_block(
            _cell_block, bands["radiance"], shape=cells.cell_shape(shape, size), size=size, usable=clear
        ).compute()
    measured = np.isfinite(radiance).sum(axis=(1, 2))
    complete = measured > 0.9 * measured.max()
    bands, radiance = bands.isel(band=complete), radiance[complete]
    if not (windows := _windows(bands, typical)):
        return "bands_missing"
    needed = np.union1d(0, np.concatenate(windows))  # the first band tells the brightness
    bands, radiance = bands.isel(band=needed), radiance[needed]
    index, *alone = _indices(bands, typical)
    table = atmosphere.bands_of(bands)
    coarse, shared_error = _in_cells(table, radiance, state, index, alone)
    if np.isnan(coarse).all():
        return "no_bright_ground"
    if not (possible := _is_possible(coarse, table)).sum() > np.isfinite(coarse).sum() / 2:
        return "implausible"
    coarse[~possible] = np.nan
    first = cells.to_pixels(cells.fill_gaps(coarse), size, shape) if not points else None

    vapour = np.full(shape, np.nanmedian(coarse), "f4") if first is None else first
    for _ in range(STEPS if points else 1):
        cube = inversion.invert(layers.put(bands, "water_vapour", vapour))["reflectance"]
        sums = blocks.each_block(_sum_block, cube, weights=index.weights, collapse=True).sum(axis=0)
        sums, brightness = da.compute(sums, cube.data[0])
        vapour = index.corrected(vapour, sums)
    retrieved = clear & (brightness > DARKEST) & _is_possible(vapour, table)
    gaps = np.nanmedian(vapour[retrieved] if retrieved.any() else coarse) if first is None else first
    if shared_error > DISCORD:
        reason = (
            f"The bands at 940 and 1130 nm disagree on the water vapour by {100 * shared_error:.0f} %. "
            "Check the wavelengths, or set l2a.water_vapour."
        )
        tile = warn(tile, reason, code="water_vapour_discordant", share=shared_error)
    source = np.where(retrieved, np.uint8(RETRIEVED), np.uint8(INTERPOLATED))
    return _with_vapour(tile, np.where(retrieved, vapour, gaps), source, shared_error)


def _usable(tile: xr.Dataset, bands: xr.Dataset, points: bool) -> np.ndarray:
    """Clear land with sound samples from all detectors. Each preference yields if it leaves too little."""
    # Among points a white target cannot be told from cloud, and has no surroundings to borrow from.
    usable = layers.has_data(tile) if points else layers.clear_land(tile)
    one_detector = masking.limited(tile, "without_swir", "without_vnir")
    if not usable.any() and one_detector[layers.has_data(tile)].all():  # too few bands to find land by
        usable = masking.limited(tile, "undecided")
    usable &= ~defects.unreliable(tile).values
    for doubtful in (one_detector, defects.unreliable(bands, np.arange(bands.sizes["band"])).values):
        if not points and (usable & ~doubtful).sum() > LEAST_SOUND * usable.sum():
            usable &= ~doubtful
    return usable


def _is_possible(vapour: np.ndarray, table: BandTable) -> np.ndarray:
    return (vapour > 1.01 * DRIEST) & (vapour < 0.99 * table.vapour[-1])


def _in_cells(
    table: BandTable, radiance: np.ndarray, state: dict[str, np.ndarray], index: _Index, alone: list[_Index]
) -> _Estimate:
    """The shared error is the RMS distance of each band's own result from that of both."""
    parts = [slice(first, first + PART) for first in range(0, len(table), PART)]
    tables, vapour = [table[part] for part in parts], state["water_vapour"]
    for _ in range(3):
        places, assumed = atmosphere.locate(table, state | {"water_vapour": vapour}), vapour
        reflectance = np.concatenate(
            [t.reflectance(radiance[part], places) for t, part in zip(tables, parts)]
        )
        vapour = index.corrected(assumed, _weighted(reflectance, index.weights))
    seen = (reflectance[0] > DARKEST) & np.isfinite(vapour)
    apart = [
        np.median(own.corrected(assumed, _weighted(reflectance, own.weights))[seen] / vapour[seen]) - 1
        for own in alone
        if seen.any()
    ]
    error = float(np.sqrt(np.mean(np.square(apart)))) if len(apart) > 1 else UNCHECKED
    return _Estimate(np.where(seen, vapour, np.nan), error)


def _windows(tile: xr.Dataset, typical: tuple[float, float, float]) -> list[np.ndarray]:
    """The positions of the bands in each of the `WINDOWS` that has enough of them, and some that absorb."""
    wavelength = tile["wavelength"].values
    found = [np.flatnonzero((wavelength >= low) & (wavelength < high)) for low, high in WINDOWS]
    if not (found := [inside for inside in found if len(inside) >= 8]):
        return []
    # For a usual column: what is asked is whether the bands could see it.
    passed = atmosphere.bands_of(tile).gas_transmittance(typical[0], atmosphere.FIRST_VAPOUR, typical[2])
    return [inside for inside in found if -np.log(passed[inside].min()) > 0.2]


def _indices(tile: xr.Dataset, typical: tuple[float, float, float]) -> list[_Index]:
    """Weighted least squares for the vapour, beside the things that must not be mistaken for it.

    The first index uses all windows, and the others one each.
    """
    aot550, vapour, elevation = typical
    table, wavelength = atmosphere.bands_of(tile), tile["wavelength"].values
    roots = np.linspace(np.sqrt(DRIEST), np.sqrt(table.vapour[-1]), 60)
    functions = table.on_grid(aot550, roots**2, elevation)
    log_gain = np.log(functions.flux * functions.transmittance)[0, :, 0]
    at = np.searchsorted(roots, np.sqrt(vapour))
    signal = log_gain[at + 1] - log_gain[at - 1]

    fine = atmosphere.table_of(tile).at(*typical)
    below, above = (fine.resample(wavelength + shift, tile["fwhm"].values) for shift in (-0.5, 0.5))
    by_shift = np.log(above.flux * above.transmittance / (below.flux * below.transmittance))
    depth = -np.log(table.gas_transmittance(*typical))
    sigma = np.hypot(0.003 * np.exp(depth / 2), 0.01 * depth)  # noise, and errors of the line list

    detector = sensor_of(tile).detector_index(tile)

    def index(windows: list[np.ndarray]) -> _Index:
        used = np.concatenate(windows)
        bases = [_nuisances(table[inside], detector[inside], by_shift[inside]) for inside in windows]
        design = np.column_stack([signal[used], block_diag(*bases)]) / sigma[used, None]
        weights = np.zeros(len(wavelength))
        weights[used] = np.linalg.pinv(design)[0] / sigma[used]
        return _Index(weights.astype("f4"), roots, np.maximum.accumulate(log_gain @ weights))

    windows = _windows(tile, typical)
    return [index(windows), *(index([inside]) for inside in windows)]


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


def _point_block(_: slice, radiance: np.ndarray, *, some: np.ndarray) -> np.ndarray:
    return radiance.reshape(len(radiance), 1, -1)[:, :, some]


def _sum_block(chosen: slice, reflectance: np.ndarray, *, weights: np.ndarray) -> np.ndarray:
    return _weighted(reflectance, weights[chosen])[None]


def _with_vapour(
    tile: xr.Dataset, vapour: np.ndarray | float, source: np.ndarray | int, shared_error: float = 0.0
) -> xr.Dataset:
    share = np.hypot(UNCERTAINTY[:, 1], np.float32(shared_error))
    uncertainty = np.hypot(UNCERTAINTY[source, 0], share[source] * vapour)
    tile = layers.put(tile, "water_vapour", np.where(layers.has_data(tile), vapour, np.nan))
    tile = layers.put(
        tile, "water_vapour_uncertainty", uncertainty, long_name="vapour, one sigma", units="cm"
    )
    flags = np.broadcast_to(np.asarray(source, "u1"), grid_shape(tile))
    return layers.put(tile, "water_vapour_source", flags, **flag_attrs("source of the water vapour", SOURCES))
