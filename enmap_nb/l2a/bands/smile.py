"""Smile and shift: each detector column is corrected at its own wavelengths, as the gases show them."""

from typing import Literal

import dask.array as da
import numba
import numpy as np
import xarray as xr

from enmap_nb.l2a import atmosphere, blocks, uncertainty
from enmap_nb.l2a.bands import evidence, features
from enmap_nb.l2a.bands.window import OXYGEN
from enmap_nb.l2a.runs import Run
from enmap_nb.model import band_index, good_bands
from enmap_nb.records import Finding, add_findings
from enmap_nb.sensors import sensor_of

TOLERATED_SHIFT = 0.5  # nm


def stated(tile: xr.Dataset) -> np.ndarray | None:
    """What the product's polynomial adds to each band's centre in each column (band, column) [nm]."""
    if "smile" not in tile or not all(name in tile for name in atmosphere.COLUMNS):
        return None
    columns = np.arange(1, tile.attrs["scene_columns"] + 1)
    shift = np.polynomial.polynomial.polyval(
        columns, np.nan_to_num(tile["smile"].transpose(..., "band").values)
    )
    return shift.astype("f4") if shift.any() else None


def at_oxygen(tile: xr.Dataset, measured: xr.DataArray) -> np.ndarray:
    """The stated smile [nm] at 760 nm, in the columns where it was measured."""
    return evidence.at_columns(stated(tile), band_index(tile, OXYGEN.centre), measured["column"].values)


def correct(
    run: Run, measured: xr.Dataset | xr.DataArray, *, enabled: bool, shift: float | Literal["auto"]
) -> list[xr.Dataset]:
    """Give the tiles each column's wavelengths as `column_shift` [nm], and move the labels by `shift` [nm].

    measured : from `features.measure`; or from `oxygen.measure`, and the other gases are measured here
    shift : `auto` is the measured one

    What remains at the oxygen band becomes `spectral_shift_nm`, and in the SWIR `swir_shift_nm`.
    """
    measured = measured if isinstance(measured, xr.Dataset) else _completed(run, measured)
    first, names = run[0], sensor_of(run[0]).detectors
    columns, found = evidence.choose(first, measured, stated(first)) if enabled else (None, [])
    widening, said = (None, []) if columns is None else evidence.widths(first, measured, columns)
    found += said
    applied = np.zeros(measured["shift"].shape)
    for row, centre, places in zip(applied, measured["feature"].values, measured["column"].values):
        row[:] = evidence.at_columns(columns, band_index(first, centre), places)
    measured = measured.assign(applied=measured["shift"].copy(data=applied))
    residue = (measured["shift"] - applied).dropna("feature", how="all")
    means = residue.mean("strip")
    for detector, own in abs(residue - means).groupby("detector") if residue.size else ():
        if (worst := float(own.max("strip").min())) > TOLERATED_SHIFT:
            text = f"The {names[detector]} shows a smile of up to {worst:.2f} nm that is not corrected."
            found.append(_warning("smile_uncorrected", text, detector=names[detector], smile_nm=worst))

    in_swir = means["feature"].values != OXYGEN.centre
    widths = measured["width"].values[np.isfinite(measured["width"].values)]
    figures = {"spectral_shift_nm": np.nan if in_swir.all() else float(means[~in_swir][0])}
    if in_swir.any():
        figures["swir_shift_nm"] = float(np.median(means[in_swir]))
    if widths.size:
        figures["swir_width_ratio"] = float(widths.mean())
    if not residue.size:
        why = (
            "the scene does not show them" if measured["shift"].size else "the bands are too few or too wide"
        )
        text = f"The wavelengths were not checked at the gases' absorption bands: {why}."
        found.append(Finding("wavelengths_not_checked", "note", text))
    moves, said = _moves(first, shift, figures["spectral_shift_nm"], means.values[in_swir])

    corrected = []
    for tile in run:
        if columns is not None:
            places = {name: features.detector_columns(tile, i) for i, name in enumerate(atmosphere.COLUMNS)}
            tile = tile.assign({name: layer for name, layer in places.items() if name not in tile})
            if tile.sizes.get("detector_column", columns.shape[1]) != columns.shape[1]:
                tile = tile.drop_dims("detector_column")  # a crop's detector map; L2A gets its own
            tile = tile.assign(column_shift=(("band", "detector_column"), columns))
        if widening is not None:
            tile = tile.assign(column_widening=(("band", "detector_column"), widening))
        if moves.any():
            wavelength = tile["wavelength"].variable
            tile = tile.assign_coords(wavelength=wavelength.copy(data=wavelength.values + moves))
        tile = features.attach(tile, measured) if residue.size else tile
        corrected.append(add_findings(tile.assign_attrs(figures), [*found, *said]))
    return corrected


def to_common_wavelengths(tile: xr.Dataset) -> xr.Dataset:
    """Move each column's reflectance along its spectrum's slope to the labelled wavelengths, lazily.

    ρ(λ) = ρ(λ + δ) - δ · dρ/dλ, with the slope between the neighbouring good bands of the same detector.
    Where the widths change across the track, the gases' bands are first given the depth of the mean width.
    """
    if "column_shift" not in tile:
        return tile
    cube = blocks.in_blocks(tile["reflectance"])
    count, last = cube.numblocks[0], tile.sizes["detector_column"] - 1
    near = [
        da.concatenate([cube.blocks[int(index)] for index in np.clip(np.arange(count) + step, 0, count - 1)])
        for step in (-1, 1)
    ]
    moved = da.map_blocks(
        _move_block,
        cube,
        *near,
        plan=blocks.opaque(
            (_neighbours(tile), tile["wavelength"].values, tile["column_shift"].values, _width_gains(tile))
        ),
        swir=blocks.opaque(sensor_of(tile).detector_index(tile) > 0),
        starts=tuple(np.cumsum((0, *cube.chunks[0])).tolist()),
        columns=blocks.values_of(
            {name: (tile[name].fillna(0) + 0.5).clip(0, last).astype("u2") for name in atmosphere.COLUMNS}
        ),
        chunks=cube.chunks,
        meta=np.empty((0, 0, 0), cube.dtype),
    )
    tile = tile.drop_vars("column_widening", errors="ignore")
    return tile.assign(reflectance=tile["reflectance"].copy(data=moved))


def _width_gains(tile: xr.Dataset) -> np.ndarray:
    """Factors (band, column) for a reflectance that was inverted at the labelled widths, in typical air."""
    if "column_widening" not in tile:
        return np.ones(tile["column_shift"].shape, "f4")
    fine = atmosphere.table_of(tile).at(*uncertainty.with_typical_pixel(tile).attrs[uncertainty.TYPICAL][:3])
    gains, widening = np.ones(tile["column_shift"].shape, "f4"), tile["column_widening"].values
    changed, nodes = widening.any(axis=1), np.unique(np.linspace(0, gains.shape[1] - 1, 11).astype(int))
    centres, fwhm = (tile[name].values[changed] for name in ("wavelength", "fwhm"))
    ratios = []
    for shift, more in zip(tile["column_shift"].values[changed].T[nodes], widening[changed].T[nodes]):
        taken, true = (fine.resample(centres + shift, widths) for widths in (fwhm, fwhm * (1 + more)))
        ratios.append(taken.flux * taken.transmittance / (true.flux * true.transmittance))
    gains[changed] = [np.interp(np.arange(gains.shape[1]), nodes, band) for band in np.transpose(ratios)]
    return gains


def _completed(run: Run, oxygen: xr.DataArray) -> xr.Dataset:
    """All features' measurement, with the given one for the oxygen band."""
    measured = features.measure(run)
    if OXYGEN.centre in measured["feature"] and oxygen.size == measured.sizes["strip"]:
        measured["shift"].loc[OXYGEN.centre] = oxygen.values
    return measured


def _moves(
    tile: xr.Dataset, asked: float | Literal["auto"], oxygen: float, swir: np.ndarray
) -> tuple[np.ndarray, list[Finding]]:
    """What to add to each band's label [nm], given the shifts at the oxygen band and at the SWIR's gases."""
    sensor, found = sensor_of(tile), []
    if asked == "auto" and np.isnan(oxygen):
        text = "The oxygen band could not be measured, so no shift was applied."
        found.append(_warning("shift_not_measured", text))
    move = float(np.nan_to_num(oxygen)) if asked == "auto" else asked
    remedy = "Set l2a.spectral_shift=auto to correct this."
    if abs(oxygen - move) > TOLERATED_SHIFT:
        text = f"The oxygen band puts the true wavelengths {oxygen:+.2f} nm from the labelled ones. {remedy}"
        found.append(_warning("wavelengths_shifted", text, detector=sensor.detectors[0], shift_nm=oxygen))

    # The oxygen band says nothing of a spectrometer of its own. The line list's errors there reach 0.2 nm,
    # so only a shift that is beyond doubt at several gases counts.
    apart = (sensor.detector_index(tile) > 0) & (sensor.separate_spectrometers or np.isnan(oxygen))
    moves = np.where((sensor.detector_index(tile) > 0) & sensor.separate_spectrometers, 0.0, move)
    if move:
        which = f"The {sensor.detectors[0]}" if sensor.separate_spectrometers else "All"
        text = f"{which} wavelengths were moved by {move:+.2f} nm."
        found.append(Finding("wavelengths_moved", "note", text, {"shift_nm": move}))
    left = swir - (moves[apart][0] if apart.any() else np.nan)
    if len(left) > 1 and np.ptp(left) < 2 * TOLERATED_SHIFT and np.abs(left).min() > TOLERATED_SHIFT:
        name, own = sensor.detectors[-1], float(np.median(swir))
        values = {"detector": name, "shift_nm": own}
        if asked == "auto":
            moves[apart] = own
            text = f"The {name} wavelengths were moved by {own:+.2f} nm."
            found.append(Finding("wavelengths_moved", "note", text, values))
        else:
            text = (
                f"The gases put the {name}'s true wavelengths {own:+.2f} nm from the labelled ones. {remedy}"
            )
            found.append(_warning("wavelengths_shifted", text, **values))
    return moves, found


def _warning(code: str, text: str, **values: object) -> Finding:
    return Finding(code, "warning", text, values)


def _neighbours(tile: xr.Dataset) -> np.ndarray:
    """For each band the good bands of its detector just below and above it (2, band), or else itself."""
    wavelength, count = tile["wavelength"].values, tile.sizes["band"]
    good = good_bands(tile)
    neighbours = np.tile(np.arange(count), (2, 1))
    for detector in np.unique(tile["detector"]):
        own = np.flatnonzero((tile["detector"].values == detector) & good)
        close = (np.diff(wavelength[own]) < 2 * tile["fwhm"].values[own[1:]]) & (np.diff(own) <= 3)
        neighbours[0, own[1:][close]], neighbours[1, own[:-1][close]] = own[:-1][close], own[1:][close]
    return neighbours


def _move_block(
    block: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    *,
    plan: tuple[np.ndarray, ...],
    swir: np.ndarray,
    starts: tuple[int, ...],
    columns: dict[str, np.ndarray],
    block_id: tuple[int, ...],
) -> np.ndarray:
    neighbours, wavelength, shift, gain = plan
    first = starts[block_id[0]]
    images = dict(enumerate(before, first - len(before))) | dict(enumerate([*block, *after], first))
    moved = np.empty_like(block)
    for band, out in enumerate(moved, first):
        below, above = (other if other in images else band for other in neighbours[:, band])
        share = shift[band] / np.float32(wavelength[above] - wavelength[below] or np.inf)
        _along_slope(
            images[band],
            images[below],
            images[above],
            share,
            gain[band],
            columns[atmosphere.COLUMNS[int(swir[band])]],
            out,
        )
    return moved


@numba.njit(cache=True, nogil=True)
def _along_slope(
    image: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    share: np.ndarray,
    gain: np.ndarray,
    column: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(image.shape[0]):
        for j in range(image.shape[1]):
            step = share[column[i, j]] * (above[i, j] - below[i, j])
            own = image[i, j] * gain[column[i, j]]
            out[i, j] = own - step if step == step else own
