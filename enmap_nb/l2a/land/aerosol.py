"""Aerosol type, and one smooth map of its thickness over a run of tiles."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.atmosphere.conditions import AEROSOLS
from enmap_nb.atmosphere.solve import solve
from enmap_nb.l2a import atmosphere, layers, runs
from enmap_nb.l2a.land import adjacency, regression, vegetation
from enmap_nb.l2a.land.vegetation import RED, VIOLET, Sample
from enmap_nb.l2a.parameters import Number
from enmap_nb.l2a.runs import Run
from enmap_nb.model import flag_attrs, good_band_index
from enmap_nb.records import has_finding, note, warn
from enmap_nb.scene import cells, masks
from enmap_nb.scene.grid import grid_shape

SAMPLES, FEW_SAMPLES = 40_000, 4000  # pixels a tile: for the map, and for a median
LEAST_SHARE = 0.005  # of the former that must be dark vegetation
CELL, NEAR, FAR = 1000.0, 3.0, 12.0  # m; cells over which the map is smoothed, and over which gaps are filled
THINNEST, THICKEST = 0.01, 2.5
THINNING = (1 / 2500, 1 / 3000)  # per metre of elevation: what is usual, and its spread
STEEPEST_THINNING = 1 / 1500  # per metre
BLACK = -0.015  # vegetation cannot be darker, even with an error of calibration
DARKEST_RED = (0.022, 0.012)  # reflectance of the darkest tenth of vegetation, and its spread
TYPE_PENALTY, WORST_FIT = 14.0, 25.0  # χ²
FALLBACK_AOT550, FALLBACK_SIGMA = atmosphere.FIRST_AOT550, 0.12
SOURCES = ("dark_vegetation", "interpolated", "given", "fallback", "haze", "water")
MEASURED, INTERPOLATED, GIVEN, FALLBACK, HAZE, OVER_WATER = range(6)
ASSUMED = "aerosol_assumed"


def retrieve(run: Run, *, aot550: Number, aerosol: str, with_adjacency: bool) -> list[xr.Dataset]:
    """Set `aot550`, its uncertainty and its source; with `aerosol="auto"`, also choose the type.

    The thickness [1] is that above the ground at 550 nm, from dense vegetation (see `vegetation`). Aerosol is
    taken to be of one type, to vary over kilometres and to thin out with elevation. Points share one value,
    apart from that thinning.
    """
    table = atmosphere.table_of(run[0])
    if aerosol not in ("auto", table.conditions.aerosol) or (aot550 != "auto" and aot550 > table.aot550[-1]):
        angstrom: Number = "auto" if table.conditions.angstrom is None else table.conditions.angstrom
        run = atmosphere.with_aerosol(run, aot550=aot550, aerosol=aerosol, angstrom=angstrom)
    if aot550 != "auto":
        return [_with_aerosol(tile, aot550, 0.01 + 0.1 * aot550, GIVEN) for tile in run]
    if vegetation.four_bands(run[0]) is None or has_finding(run[0], masks.NOT_MADE):
        cause = "The retrieval needs masks, and bands near 432, 670, 865 and 2140 nm"
        return _fallback(run, "bands_missing", cause)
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
    best = _best_type(run, max(samples, key=len)) if aerosol == "auto" else run[0].attrs["aerosol"]
    if best is None:
        reason = "The dark vegetation fits no type of aerosol, so it is taken as rural. Set l2a.aerosol."
        run = [warn(tile, reason, code="aerosol_type_unknown") for tile in run]
    elif best != run[0].attrs["aerosol"]:
        run = atmosphere.solve_again(run, aerosol=best, thickest=THICKEST)
        reason = f"The dark vegetation fits {best} aerosol better than rural."
        run = [note(tile, reason, code="aerosol_type_chosen", aerosol=best) for tile in run]
    if not _is_possible(run, max(samples, key=len)):
        cause = "The dark vegetation fits no aerosol, as when the radiance's calibration is wrong"
        return _fallback(run, "implausible", cause)
    return _mapped(run, samples)


def _dark_vegetation(run: Run, *, with_adjacency: bool, aerosol_known: bool) -> list[Sample] | None:
    picked = [four for tile in run if (four := vegetation.four_bands(tile)) is not None]
    if not picked:
        return None
    samples, drawn = [], []
    for tile in adjacency.add_background(picked, enabled=with_adjacency):
        step = 1 if runs.are_points(run) else int(np.ceil(np.sqrt(np.prod(grid_shape(tile)) / SAMPLES)))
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


def _is_possible(run: Run, sample: Sample) -> bool:
    """Whether the fitted thickness is below its limit, and leaves the vegetation no darker than black."""
    table, sample = _four_band_table(run), sample.at_most(FEW_SAMPLES)
    thickness = float(np.median(vegetation.thickness(sample, table)[0]))
    visible = sample.reflectance(table, max(thickness, THINNEST))[[VIOLET, RED]]
    return thickness < THICKEST and np.median(visible, axis=1).min() > BLACK


def _best_type(run: Run, sample: Sample) -> str | None:
    """The type under which the vegetation looks most like vegetation; None if it does under none.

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
    best = min(scores, key=scores.__getitem__)
    return best if scores[best] - TYPE_PENALTY * (best != "rural") < WORST_FIT else None


def _mapped(run: Run, samples: list[Sample]) -> list[xr.Dataset]:
    """Cell medians, smoothed; where they are few, the map leans on ever wider surroundings."""
    size = max(runs.extent(run)) if runs.are_points(run) else max(round(CELL / runs.pixel_size(run)), 1)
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
    run, rate = _thinning(run, by_cell(value) / usual, by_cell(elevation), weight)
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
        run = [warn(tile, reason, code="aerosol_uncertain", sigma=float(surface)) for tile in run]
    elif usual <= THINNEST:
        reason = (
            "The vegetation shows no aerosol at all. Soot and dust are dark in the violet and look the same; "
            "set l2a.aerosol and l2a.aot550 if the air was not clean."
        )
        run = [warn(tile, reason, code="aerosol_not_seen") for tile in run]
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


def _thinning(run: Run, relative: np.ndarray, elevation: np.ndarray, weight: np.ndarray) -> tuple[Run, float]:
    """By what share the thickness falls for each metre of elevation, from neighbouring cells."""
    x, y = (values - cells.smooth(values, weight, NEAR) for values in (-elevation, relative))
    measured = regression.slope(regression.block_moments(x, y, 2))
    rate = float(np.clip(measured.with_prior(*THINNING), 0, STEEPEST_THINNING))
    if measured.lies_beyond(0, STEEPEST_THINNING):
        reason = (
            f"The vegetation has the aerosol thin out by {1e5 * measured.value:.0f} % a km of elevation, "
            f"which is more likely a change of its kind. {1e5 * rate:.0f} % was used."
        )
        values = {"measured_per_m": measured.value, "used_per_m": rate}
        run = [note(tile, reason, code="aerosol_thinning_limited", **values) for tile in run]
    return run, rate


def _fallback(
    run: Run, cause: str = "no_vegetation", why: str = "No dark vegetation was found"
) -> list[xr.Dataset]:
    """A typical thickness, or less if that would make the darkest pixels negative."""
    thickness = FALLBACK_AOT550
    for tile in run:
        visible = tile.isel(band=[good_band_index(tile, 440), good_band_index(tile, 670)])
        if visible["wavelength"].max() > 890:  # the gases decide there
            continue
        visible = visible.drop_vars("illumination", errors="ignore")
        pixels = vegetation.sample(visible, layers.has_data(tile), max(min(grid_shape(tile)) // 100, 1))
        while len(pixels) and thickness > 0.025:
            if np.percentile(pixels.reflectance(atmosphere.bands_of(visible), thickness).min(axis=0), 1) > 0:
                break
            thickness -= 0.01
    reason = (
        f"{why}, so the aerosol thickness is taken as {thickness:.2f} "
        f"± {FALLBACK_SIGMA}. Set l2a.aot550 if you know it."
    )
    return [
        warn(
            _with_aerosol(tile, thickness, FALLBACK_SIGMA, FALLBACK),
            reason,
            code=ASSUMED,
            aot550=thickness,
            cause=cause,
        )
        for tile in run
    ]


def _with_aerosol(
    tile: xr.Dataset, thickness: np.ndarray | float, sigma: np.ndarray | float, source: np.ndarray | int
) -> xr.Dataset:
    tile = layers.put(tile, "aot550", np.where(layers.has_data(tile), thickness, np.nan))
    tile = layers.put(tile, "aot550_uncertainty", sigma, long_name="aerosol thickness, one sigma", units="1")
    flags = np.broadcast_to(np.asarray(source, "u1"), grid_shape(tile))
    return layers.put(tile, "aot550_source", flags, **flag_attrs("source of the aerosol thickness", SOURCES))
