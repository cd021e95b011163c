"""Aerosol over water: one smooth map over a run, from the fit of water, glint and aerosol to cells of 1 km.

The water is modelled at every wavelength, so it need not be black anywhere, and a sensor needs no SWIR.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.l2a import atmosphere, blocks, inversion, layers, runs
from enmap_nb.l2a.land import aerosol
from enmap_nb.l2a.runs import Run
from enmap_nb.l2a.water import fitting
from enmap_nb.l2a.water import mask as water_mask
from enmap_nb.l2a.water import vapour as water_vapour
from enmap_nb.l2a.water.constituents import POOR_FIT
from enmap_nb.l2a.water.fitting import Channels
from enmap_nb.model import WATER
from enmap_nb.records import warn, withdraw
from enmap_nb.scene import cells, defects
from enmap_nb.scene.grid import grid_shape
from enmap_nb.water.residuals import FITTED, THICKNESS

SMOOTHING, SURROUNDINGS = 2.0, 4.0  # cells
SHORE = 2  # pixels that may hold some land
OPEN_WATER = 0.3  # with more land around than this, dark vegetation is the better witness
FIRST_SIGMA = 0.3
SAME_STATE = 0.1  # relative; the shapes are not worked out again for less
EXPECTED = tuple(f"water_expected_{shape}" for shape in range(THICKNESS, FITTED))  # the cells' amounts


class _Cells(NamedTuple):
    """Means over the water of each cell that has some."""

    place: np.ndarray  # (cell, 2) in the run's grid of cells
    radiance: np.ndarray  # (band, cell)
    state: dict[str, np.ndarray]
    weight: np.ndarray


def retrieve(run: Run) -> list[xr.Dataset]:
    """Set `aot550` and `water_vapour` over water, unless they are known, and prepare for `water.fit`."""
    if not any(water_mask.is_water(tile).any() for tile in run):
        return list(run)
    # Points have no neighbours: they share one cell, as they share the scene's air.
    size = int(np.fmax(aerosol.CELL / runs.pixel_size(run), 32))
    size, origins = max(size, *runs.extent(run)) if runs.are_points(run) else size, runs.origins(run)
    channels, shape = Channels.of(run[0]), cells.cell_shape(runs.extent(run), size)
    humid = water_vapour.wanted_bands(run)
    used = np.union1d(channels.used, humid)
    water, land = _cell_means(run, used, size)
    humid_radiance = water.radiance[np.isin(used, humid)]
    water, land = (own._replace(radiance=own.radiance[np.isin(used, channels.used)]) for own in (water, land))
    land_share = _land_share(run, size, shape)
    land_spectrum = np.full(len(channels.wavelength), np.nan)
    if len(land.weight):
        spectra = _reflectance(run[0], channels, land)
        weights = np.isfinite(spectra) * land.weight[:, None]
        np.divide(
            np.nansum(spectra * weights, axis=0),
            weights.sum(axis=0),
            out=land_spectrum,
            where=weights.any(axis=0),
        )

    angles = atmosphere.typical_angles(run[0])
    linearised: list[float] = []

    def fitted(state: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells' amounts of aerosol (shape, cell) about their state, their weights and their misfits."""
        middle = [round(float(np.median(state[name])), 3) for name in atmosphere.STATE]
        if not linearised or not np.allclose(middle, linearised, rtol=SAME_STATE):
            linearised[:] = middle
        water_model = fitting.model_of(fitting.linearised_about(run[0], linearised, land_spectrum, angles))
        spectra = _reflectance(run[0], channels, water._replace(state=state))
        fit, _ = water_model.part(spectra, state, adjacency_corrected=False)
        weight = np.nan_to_num(water.weight * (1.05 - state["land_share"]) / (1 + fit.misfit**2))
        return fit.amounts[:, THICKNESS:].T, weight, fit.misfit

    source, at = run[0]["aot550_source"].values, tuple(water.place.T)
    state = water.state | {"land_share": land_share[at]}
    # Towards the shore, the map over water passes into that of the dark vegetation.
    share = (
        np.ones(shape) if (source == aerosol.FALLBACK).any() else np.clip(2 - land_share / OPEN_WATER, 0, 1)
    )
    if share[at].any() and not (source == aerosol.GIVEN).any():
        free, field = state | {"aot550_uncertainty": np.full(len(water.weight), FIRST_SIGMA)}, None
        for _ in range(2):
            amounts, weight, misfit = fitted(free)
            if (weight * share[at]).any():
                field = _smoothed(free["aot550"] + amounts[0], weight * share[at], water.place, shape)
                field = np.clip(field, aerosol.THINNEST, atmosphere.bands_of(run[0]).aot550[-1])
                free["aot550"] = field[at]
        if field is not None and (doubt := _doubt(run[0], field[at], misfit)):
            run = [warn(tile, doubt, code="water_aerosol_implausible") for tile in run]
        elif field is not None:
            run = [_with_thickness(tile, origin, field, share, size) for tile, origin in zip(run, origins)]
            for name, new in _thickness_layers(field[at]).items():
                state[name] = state[name] + share[at] * (new - state[name])

    if humid.size:
        columns = water_vapour.in_cells(atmosphere.bands_of(run[0])[humid], humid_radiance, state)
        if np.isfinite(columns).any():
            field = _smoothed(columns, water.weight * np.isfinite(columns), water.place, shape)
            run = inversion.flag_opaque(
                [
                    water_vapour.put(tile, _on_pixels(tile, origin, field, size))
                    for tile, origin in zip(run, origins)
                ]
            )
            state["water_vapour"] = field[at]

    amounts, weight, _ = fitted(state)
    fields = [land_share, *(np.nan_to_num(_smoothed(row, weight, water.place, shape)) for row in amounts)]
    prepared = []
    for tile, origin in zip(run, origins):
        for name, field in zip(("land_share", *EXPECTED), fields):
            tile = layers.put(tile, name, _on_pixels(tile, origin, field, size))
        prepared.append(fitting.linearised_about(tile, linearised, land_spectrum, angles))
    return prepared


def _doubt(tile: xr.Dataset, thickness: np.ndarray, misfit: np.ndarray) -> str | None:
    """Why the cells' thickness cannot be believed, if it cannot."""
    thickest = atmosphere.bands_of(tile).aot550[-1]
    if np.mean(thickness >= 0.99 * thickest) > 0.5:
        cause = f"asks for an aerosol thickness beyond {thickest:g}"
    elif np.nanmedian(misfit) > POOR_FIT:
        cause = f"does not fit the model of water and air (misfit {np.nanmedian(misfit):.1f})"
    else:
        return None
    return f"Most of the water {cause}, so the aerosol was not taken from it. Set l2a.aot550 if you know it."


def _cell_means(run: Run, used: np.ndarray, size: int) -> tuple[_Cells, _Cells]:
    """The cells of the run's water, and those of its land, in the bands at the positions `used`."""
    found: tuple[list[_Cells], list[_Cells]] = [], []
    for tile, origin in zip(run, runs.origins(run)):
        water = water_mask.is_water(tile)
        offshore = water & (tile["cloud_shadow"].values == 0)
        if not runs.are_points(run):
            offshore &= ndimage.binary_erosion(water, iterations=SHORE, border_value=1)
        sound = ~defects.unreliable(tile, used).values
        usable = next((mask for mask in (offshore & sound, water & sound) if mask.any()), water)
        masks = np.array([usable, layers.clear_land(tile) & sound])
        corner, start = np.array(origin) // size, (origin[0] % size, origin[1] % size)
        counts = [cells.cell_sums(mask, size, mask, start)[1] for mask in masks]
        radiance = blocks.each_block(
            _cell_block,
            tile["radiance"].isel(band=used),
            shape=(2 * len(counts[0]), counts[0].shape[1]),
            masks=masks,
            size=size,
            start=start,
        ).compute()
        state = {name: layer.values for name, layer in atmosphere.state_of(tile).items()}
        state["aot550_uncertainty"] = tile["aot550_uncertainty"].values
        for kind, mask, count, means in zip(found, masks, counts, np.split(radiance, 2, axis=1)):
            has = count > 0
            own = {
                name: values[has] for name, values in atmosphere.cell_state(state, size, mask, start).items()
            }
            kind.append(_Cells(np.argwhere(has) + corner, means[:, has], own, count[has] / (count[has] + 30)))
    return _joined(found[0]), _joined(found[1])


def _cell_block(
    _: slice, radiance: np.ndarray, *, masks: np.ndarray, size: int, start: tuple[int, int]
) -> np.ndarray:
    return np.array(
        [np.vstack([cells.cell_means(image, size, mask, start) for mask in masks]) for image in radiance]
    )


def _joined(parts: list[_Cells]) -> _Cells:
    return _Cells(
        np.vstack([part.place for part in parts]),
        np.hstack([part.radiance for part in parts]),
        {name: np.hstack([part.state[name] for part in parts]) for name in parts[0].state},
        np.hstack([part.weight for part in parts]),
    )


def _reflectance(tile: xr.Dataset, channels: Channels, means: _Cells) -> np.ndarray:
    bands = atmosphere.bands_of(tile)[channels.used]
    return channels.average(bands.reflectance(means.radiance, atmosphere.locate(bands, means.state)).T)


def _land_share(run: Run, size: int, shape: tuple[int, int]) -> np.ndarray:
    """How much of the ground around each cell is not water."""
    land, ground = np.zeros((2, *shape), "f4")
    if runs.are_points(run):
        return land
    for tile, origin in zip(run, runs.origins(run)):
        corner, start = np.divmod(origin, size)
        visible = layers.has_data(tile) & (tile["cloud"].values == 0)
        sums = cells.cell_sums(tile["classes"].values != WATER, size, visible, (int(start[0]), int(start[1])))
        for total, part in zip((land, ground), sums):
            total += runs.joined([(part, tuple(corner))], (0, 0), shape)
    return np.nan_to_num(cells.smooth(land / np.maximum(ground, 1), ground, SURROUNDINGS)).astype("f4")


def _smoothed(
    values: np.ndarray, weight: np.ndarray, place: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    total, weights = np.zeros((2, *shape))
    np.add.at(total, tuple(place.T), np.nan_to_num(values) * weight)
    np.add.at(weights, tuple(place.T), weight)
    return cells.fill_gaps(cells.smooth(total / np.maximum(weights, 1e-12), weights, SMOOTHING).astype("f4"))


def _on_pixels(tile: xr.Dataset, origin: runs.Point, field: np.ndarray, size: int) -> np.ndarray:
    return cells.to_pixels(field, size, grid_shape(tile), origin)


def _thickness_layers(thickness: np.ndarray) -> dict[str, np.ndarray]:
    return {"aot550": thickness, "aot550_uncertainty": 0.03 + 0.2 * thickness}


def _with_thickness(
    tile: xr.Dataset, origin: runs.Point, field: np.ndarray, share: np.ndarray, size: int
) -> xr.Dataset:
    thickness, weight = (_on_pixels(tile, origin, layer, size) for layer in (field, share))
    for name, new in _thickness_layers(thickness).items():
        tile = layers.put(tile, name, tile[name].values + weight * (new - tile[name].values))
    source = np.where(water_mask.is_water(tile), aerosol.OVER_WATER, aerosol.INTERPOLATED)
    tile = layers.put(
        tile, "aot550_source", np.where(weight > 0.5, source, tile["aot550_source"].values).astype("u1")
    )
    return withdraw(tile, aerosol.ASSUMED)
