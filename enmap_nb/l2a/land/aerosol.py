"""Aerosol type, and one smooth map of its thickness over a run of tiles."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.atmosphere.conditions import AEROSOLS
from enmap_nb.atmosphere.solve import solve
from enmap_nb.l2a import atmosphere, layers, runs
from enmap_nb.l2a.land import adjacency, regression, vegetation
from enmap_nb.l2a.land.vegetation import RED, Sample
from enmap_nb.l2a.parameters import Number
from enmap_nb.l2a.runs import Run
from enmap_nb.model import flag_attrs, good_band_index
from enmap_nb.records import note, warn
from enmap_nb.scene import cells
from enmap_nb.scene.grid import grid_shape
from enmap_nb.scene.masks import NOMINAL_PIXEL

SAMPLES, FEW_SAMPLES = 40_000, 4000  # pixels a tile: for the map, and for a median
LEAST_SHARE = 0.005  # of the former that must be dark vegetation
CELL, NEAR, FAR = 1000.0, 3.0, 12.0  # m; cells over which the map is smoothed, and over which gaps are filled
THINNEST, THICKEST = 0.01, 2.5
THINNING = (1 / 2500, 1 / 3000)  # per metre of elevation: what is usual, and its spread
DARKEST_RED = (0.022, 0.012)  # reflectance of the darkest tenth of vegetation, and its spread
TYPE_PENALTY = 14.0  # χ²
FALLBACK_AOT550, FALLBACK_SIGMA = atmosphere.FIRST_AOT550, 0.12
SOURCES = ("dark_vegetation", "interpolated", "given", "fallback", "haze", "water")
MEASURED, INTERPOLATED, GIVEN, FALLBACK, HAZE, OVER_WATER = range(6)
ASSUMED = "aerosol_assumed"


def retrieve(run: Run, *, aot550: Number, aerosol: str, with_adjacency: bool) -> list[xr.Dataset]:
    """Set `aot550`, its uncertainty and its source; with `aerosol="auto"`, also choose the type."""
    table = atmosphere.table_of(run[0])
    if aerosol not in ("auto", table.conditions.aerosol) or (aot550 != "auto" and aot550 > table.aot550[-1]):
        angstrom: Number = "auto" if table.conditions.angstrom is None else table.conditions.angstrom
        run = atmosphere.with_aerosol(run, aot550=aot550, aerosol=aerosol, angstrom=angstrom)
    if aot550 != "auto":
        return [_with_aerosol(tile, aot550, 0.01 + 0.1 * aot550, GIVEN) for tile in run]
    samples = _dark_vegetation(run, with_adjacency=False, aerosol_known=False)
    if samples is None:
        return _fallback(run)
    first = _median(run, samples)
    if first > 0.8 * atmosphere.table_of(run[0]).aot550[-1]:
        run = atmosphere.solve_again(run, aerosol=run[0].attrs["aerosol"], thickest=THICKEST)
        first = _median(run, samples)
    # With the thickness roughly known, the surroundings' light can be taken off the vegetation.
    run = [layers.put(tile, "aot550", first) for tile in run]
    samples = _dark_vegetation(run, with_adjacency=with_adjacency, aerosol_known=True)
    if samples is None:
        return _fallback(run)
    if aerosol == "auto" and (best := _best_type(run, max(samples, key=len))) != run[0].attrs["aerosol"]:
        run = atmosphere.solve_again(run, aerosol=best, thickest=THICKEST)
        run = [note(tile, f"The dark vegetation fits {best} aerosol better than rural.") for tile in run]
    return _mapped(run, samples)


def _dark_vegetation(run: Run, *, with_adjacency: bool, aerosol_known: bool) -> list[Sample] | None:
    picked = [four for tile in run if (four := vegetation.four_bands(tile)) is not None]
    if not picked:
        return None
    samples, drawn = [], []
    for tile in adjacency.add_background(picked, enabled=with_adjacency):
        step = int(np.ceil(np.sqrt(np.prod(grid_shape(tile)) / SAMPLES)))
        land = vegetation.sample(tile, vegetation.usable(tile) & (tile["haze"].values == 0), step)
        samples.append(vegetation.dense(land, atmosphere.bands_of(tile), aerosol_known=aerosol_known))
        drawn.append(layers.has_data(tile).sum() / step**2)
    return samples if any(len(found) > LEAST_SHARE * total for found, total in zip(samples, drawn)) else None


def _four_band_table(run: Run) -> atmosphere.BandTable:
    return atmosphere.bands_of(
        run[0].isel(band=[good_band_index(run[0], at) for at in vegetation.WAVELENGTHS])
    )


def _median(run: Run, samples: list[Sample]) -> float:
    table = _four_band_table(run)
    few = [sample.at_most(FEW_SAMPLES) for sample in samples if len(sample)]
    each = np.concatenate([vegetation.thickness(sample, table)[0] for sample in few])
    return float(np.clip(np.median(each), THINNEST, THICKEST))


def _best_type(run: Run, sample: Sample) -> str:
    """The type under which the vegetation looks most like vegetation.

    Bright leaves and dust are much alike, so another type than rural must be better by `TYPE_PENALTY`.
    """

    def misfit(table: atmosphere.BandTable) -> float:
        thickness = max(float(np.median(vegetation.thickness(sample, table)[0])), THINNEST)
        reflectance = sample.reflectance(table, thickness)
        darkest = (np.percentile(reflectance[RED], 10) - DARKEST_RED[0]) / DARKEST_RED[1]
        return float(darkest**2 + (np.median(vegetation.misfits(reflectance), axis=1) ** 2).sum())

    table, sample = _four_band_table(run), sample.at_most(FEW_SAMPLES)
    rural = misfit(table)
    if rural < TYPE_PENALTY or table.conditions.angstrom is not None:
        return "rural"
    scores = {"rural": rural}
    angles = atmosphere.Angles(
        *(np.percentile(sample.state[name], 50, method="nearest") for name in atmosphere.ANGLES)
    )
    for name in AEROSOLS[1:]:
        conditions = replace(table.conditions, aerosol=name)
        other = solve(
            conditions, angles, elevation=np.median(sample.state["elevation"]), aot550=(0, THICKEST)
        )
        scores[name] = misfit(other.resample(table.wavelength, table.fwhm)) + TYPE_PENALTY
    return min(scores, key=scores.__getitem__)


def _mapped(run: Run, samples: list[Sample]) -> list[xr.Dataset]:
    """Cell medians, smoothed; where they are few, the map leans on ever wider surroundings."""
    size = max(round(CELL / np.nan_to_num(runs.pixel_size(run), nan=NOMINAL_PIXEL)), 1)
    shape, table = cells.cell_shape(runs.extent(run), size), _four_band_table(run)
    labels, values, errors = [], [], []
    origins = runs.origins(run)
    for (top, left), sample in zip(origins, samples):
        if len(sample):
            labels.append((sample.rows + top) // size * shape[1] + (sample.columns + left) // size)
            each, error = vegetation.thickness(sample, table)
            values.append(each)
            errors.append(error)
    label, value = np.concatenate(labels), np.concatenate(values)
    count = np.bincount(label, minlength=np.prod(shape)).reshape(shape)
    weight = count / (count + 10)

    def by_cell(of_pixels: np.ndarray) -> np.ndarray:
        medians = np.full(shape, np.nan)
        medians[count > 0] = ndimage.median(of_pixels, label, np.flatnonzero(count))
        return medians

    # The map is made for one elevation, and then thinned or thickened to each pixel's.
    elevation = np.concatenate([sample.state["elevation"] for sample in samples])
    level, usual = float(np.median(elevation)), max(float(np.median(value)), THINNEST)
    rate = _thinning(by_cell(value) / usual, by_cell(elevation), weight)
    value = value * np.exp(rate * (elevation - level))
    medians = by_cell(value)

    field = np.full(shape, np.median(value))
    for sigma in (FAR, NEAR):
        evidence = 2 * np.pi * sigma**2 * ndimage.gaussian_filter(weight, sigma, mode="constant")
        confidence = evidence / (evidence + 2)
        field += confidence * np.nan_to_num(cells.smooth(medians - field, weight, sigma))
    field = np.clip(field, THINNEST, table.aot550[-1])
    surface = np.median(errors) * np.sqrt(1 + 9 / len(value))
    sigma = np.sqrt(surface**2 + (0.08 * field) ** 2 + (0.04 * (1 - confidence)) ** 2)
    covered = ndimage.maximum_filter(count > 0, 2 * int(NEAR) + 1)

    if surface > FALLBACK_SIGMA:
        reason = f"Vegetation tells little of this aerosol (± {surface:.2f}). Set l2a.aot550 if you know it."
        run = [warn(tile, reason) for tile in run]
    elif usual <= THINNEST:
        reason = (
            "The vegetation shows no aerosol at all. Soot and dust are dark in the violet and look the same; "
            "set l2a.aerosol and l2a.aot550 if the air was not clean."
        )
        run = [warn(tile, reason) for tile in run]
    mapped = []
    for tile, origin in zip(run, origins):
        thickness, spread, near = (
            cells.to_pixels(layer, size, grid_shape(tile), origin) for layer in (field, sigma, covered)
        )
        thickness = np.minimum(
            thickness * np.exp(-rate * (tile["elevation"].values - level)), table.aot550[-1]
        )
        mapped.append(_with_aerosol(tile, thickness, spread, np.where(near > 0.5, MEASURED, INTERPOLATED)))
    return mapped


def _thinning(relative: np.ndarray, elevation: np.ndarray, weight: np.ndarray) -> float:
    """By what share the thickness falls for each metre of elevation, from neighbouring cells."""
    x, y = (values - cells.smooth(values, weight, NEAR) for values in (-elevation, relative))
    measured = regression.slope(regression.block_moments(x, y, 2))
    return float(np.clip(measured.with_prior(*THINNING), 0, 1 / 1500))


def _fallback(run: Run) -> list[xr.Dataset]:
    """A typical thickness, or less if that would make the darkest pixels negative."""
    thickness = FALLBACK_AOT550
    for tile in run:
        visible = tile.isel(band=[good_band_index(tile, 440), good_band_index(tile, 670)])
        visible = visible.drop_vars("illumination", errors="ignore")
        pixels = vegetation.sample(visible, layers.has_data(tile), max(min(grid_shape(tile)) // 100, 1))
        while len(pixels) and thickness > 0.025:
            if np.percentile(pixels.reflectance(atmosphere.bands_of(visible), thickness).min(axis=0), 1) > 0:
                break
            thickness -= 0.01
    reason = (
        f"No dark vegetation was found, so the aerosol thickness is taken as {thickness:.2f} "
        f"± {FALLBACK_SIGMA}. Set l2a.aot550 if you know it."
    )
    return [
        warn(_with_aerosol(tile, thickness, FALLBACK_SIGMA, FALLBACK), reason, code=ASSUMED, aot550=thickness)
        for tile in run
    ]


def _with_aerosol(
    tile: xr.Dataset, thickness: np.ndarray | float, sigma: np.ndarray | float, source: np.ndarray | int
) -> xr.Dataset:
    tile = layers.put(tile, "aot550", np.where(layers.has_data(tile), thickness, np.nan))
    tile = layers.put(tile, "aot550_uncertainty", sigma, long_name="aerosol thickness, one sigma", units="1")
    flags = np.broadcast_to(np.asarray(source, "u1"), grid_shape(tile))
    return layers.put(tile, "aot550_source", flags, **flag_attrs("source of the aerosol thickness", SOURCES))
