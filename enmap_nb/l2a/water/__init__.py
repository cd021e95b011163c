"""Water-leaving reflectance and constituents.

Each water pixel's reflectance, as the land method gives it, is fitted as water, surface and remaining
aerosol. The last two are taken off the measurement in all bands; the fitted water gives the constituents.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import dask
import numba
import numpy as np
import xarray as xr
from scipy import ndimage

from enmap_nb.l2a import atmosphere, blocks, inversion, layers, runs
from enmap_nb.l2a.water import aerosol, constituents, fitting, mask
from enmap_nb.l2a.water.constituents import POOR_FIT
from enmap_nb.l2a.water.fitting import WaterModel
from enmap_nb.model import LAND, WATER, flag_attrs, grid_dims
from enmap_nb.water import model
from enmap_nb.water.residuals import FITTED, GLINT, SHORE, THICKNESS

SPAN = (400.0, 900.0)  # nm, of the water-leaving reflectance
NEAR_CELLS = 0.15  # how far a pixel's aerosol thickness may depart from its cell's, as a share of its sigma
UNLIKE_CELLS = 2.5  # misfit
BATCH = 65_536  # pixels

METHODS = ("none", "land", "water")
STATUS = ("no_water", "clear", "cloud", "cloud_shadow", "cirrus", "sun_glint", "poor_fit", "shore", "no_data")
CLEAR = STATUS.index("clear")
AMOUNTS = tuple(f"water_amount_{shape}" for shape in range(FITTED))
WORKING_VARIABLES = ("land_share", "water_slope", *AMOUNTS, *aerosol.EXPECTED)


def fit(tile: xr.Dataset) -> xr.Dataset:
    """Fit a tile of radiance over water. Adds the constituents, `correction_method` and `water_status`."""
    if tile.attrs["correction_mode"] == "land":
        return tile
    water = mask.is_water(tile)
    result = _fit_pixels(tile, water)
    on_grid = partial(constituents.on_grid, where=water)
    misfit = on_grid(result.misfit)
    # A pixel on the shore that does not look like water holds some land.
    shore = (misfit > POOR_FIT) & (not runs.are_points([tile]))
    shore &= ndimage.binary_dilation(tile["classes"].values == LAND, np.ones((3, 3), bool))
    taken = np.isfinite(misfit) & ~shore
    kept = np.where(taken[water], np.float32(1), np.float32(np.nan))
    tile = constituents.add(tile, result._replace(state=result.state * kept[:, None]), water)
    for name, values in zip(("water_slope", *AMOUNTS), (result.state[:, 3], *result.amounts.T)):
        tile = layers.put(tile, name, on_grid(values * kept))
    glint = on_grid(result.amounts[:, GLINT] * kept)
    tile = layers.put(tile, "sun_glint", glint, long_name="sun glint that was removed", units="1")

    by_land = layers.has_data(tile) & (tile.attrs["correction_mode"] == "combined")
    reasons = {
        "cloud": tile["cloud"].values > 0,
        "no_water": ~water,
        "shore": shore,
        "no_data": ~taken,
        "poor_fit": misfit > POOR_FIT,
        "cloud_shadow": tile["cloud_shadow"].values > 0,
        "sun_glint": (tile["glint_mask"].values > 0) | (glint > mask.GLINT_LIMIT),
        "cirrus": tile["cirrus"].values > 1,
    }
    status = np.select(list(reasons.values()), [STATUS.index(name) for name in reasons], CLEAR)
    for name, codes, long_name, meanings in (
        ("correction_method", np.where(taken, WATER, by_land * LAND), "method of the correction", METHODS),
        ("water_status", status, "why water is not clear", STATUS),
    ):
        tile = layers.put(tile, name, codes.astype("u1"), **flag_attrs(long_name, meanings))
    return tile


def correct(tile: xr.Dataset) -> xr.Dataset:
    """Turn a fitted tile's `reflectance` over water into π·Rrs, lazily, and add the cube `water_reflectance`.

    In mode `water`, all other pixels become NaN.
    """
    mode = tile.attrs["correction_mode"]
    if mode == "land":
        return tile
    offset = gain = np.zeros((FITTED, tile.sizes["band"]), "f4")
    water_model = fitting.model_of(tile) if fitting.STATE in tile.attrs else None
    names = list(AMOUNTS)
    if water_model is not None:
        offset, gain = water_model.shapes.offset, water_model.shapes.gain
        names += ["land_share", "aot550", "elevation", *atmosphere.ANGLES]
    amounts = dask.delayed(_amounts)(
        blocks.opaque(water_model),
        blocks.values_of({name: tile[name] for name in names}),
        "background" in tile,
    )
    cleared = blocks.each_block(
        _clear_block,
        tile["reflectance"],
        amounts=amounts,
        offset=offset,
        gain=gain,
        keep_land=mode == "combined",
    )
    inside = (tile["wavelength"].values >= SPAN[0]) & (tile["wavelength"].values <= SPAN[1])
    is_water = (tile["correction_method"] == WATER).transpose(*grid_dims(tile)).data
    attrs = {"long_name": "water-leaving reflectance, π·Rrs", "units": "1"}
    cube = np.where(is_water, cleared[_as_slice(inside)], np.float32(np.nan))
    return tile.assign(
        reflectance=tile["reflectance"].copy(data=cleared),
        water_reflectance=(("water_band", *grid_dims(tile)), cube, attrs),
    ).assign_coords(
        water_band=tile["band"].values[inside],
        water_wavelength=("water_band", tile["wavelength"].values[inside], {"units": "nm"}),
        water_band_valid=("band", inside),
    )


def metrics(tiles: Sequence[xr.Dataset]) -> dict[str, object]:
    """Shares of the pixels with data [%], the mean aerosol thickness over water, and its constituents."""
    figures: dict[str, object] = {"mode": tiles[0].attrs["correction_mode"]}
    if figures["mode"] == "land":
        return figures
    seen, thickness, status, change = 0, 0.0, np.zeros(len(STATUS)), np.zeros(len(mask.CHANGES))
    samples: dict[str, list[np.ndarray]] = {name: [] for name in constituents.NAMES}
    for tile in tiles:
        codes = tile["water_status"].values
        seen += int(layers.has_data(tile).sum())
        status += np.bincount(codes.ravel(), minlength=len(STATUS))
        thickness += np.nansum(tile["aot550"].values[mask.is_water(tile)], dtype="f8")
        if "water_mask_change" in tile:
            change += np.bincount(tile["water_mask_change"].values.ravel(), minlength=len(change))
        usable = np.flatnonzero(np.isin(codes, [CLEAR, STATUS.index("sun_glint")]))[
            :: 1 + codes.size // 50_000
        ]
        for name, values in samples.items():
            values.append(tile[name].values.flat[usable])

    def ratio(part: float, whole: float) -> float:
        return float(part / whole) if whole else np.nan

    water = status.sum() - status[[STATUS.index("no_water"), STATUS.index("cloud")]].sum()
    medians = {name: np.concatenate(values) for name, values in samples.items()}
    return figures | {
        "clear_water_percent": ratio(100 * status[CLEAR], seen),
        "sun_glint_percent": ratio(100 * status[STATUS.index("sun_glint")], seen),
        "water_poor_fit_percent": ratio(100 * status[STATUS.index("poor_fit")], seen),
        "water_mask_agreement_percent": ratio(100 * change[1], change[1:].sum()),
        "aot550_over_water": ratio(thickness, water),
        **{
            f"{name}_median": float(np.median(values)) if values.size else np.nan
            for name, values in medians.items()
        },
    }


def modelled(tile: xr.Dataset, row: int, column: int) -> xr.DataArray:
    """The water model's π·Rrs at one pixel of a fitted tile."""
    fitted = [float(tile[name][row, column]) for name in (*constituents.NAMES, "water_slope")]
    wavelength = tile["wavelength"].values
    wavelength = wavelength[(wavelength >= SPAN[0]) & (wavelength <= SPAN[1])]
    return xr.DataArray(
        model.reflectance(wavelength, *fitted), dims="band", coords={"wavelength": ("band", wavelength)}
    )


def _fit_pixels(tile: xr.Dataset, water: np.ndarray) -> model.Fit:
    if not water.any():
        return model.Fit._make(np.empty((0, *rest), "f4") for rest in ((model.STATE,), (FITTED,), (3,), ()))
    water_model = fitting.model_of(tile)
    spectra = _channel_means(tile, water_model, water)
    names = (*atmosphere.STATE, *atmosphere.ANGLES, "land_share", "aot550_uncertainty", *aerosol.EXPECTED)
    maps = {name: tile[name].values[water] for name in names}
    part = partial(water_model.part, adjacency_corrected="background" in tile)

    def fit_batch(start: int) -> model.Fit:
        own = spectra[:, start : start + BATCH].T
        state = {name: values[start : start + BATCH] for name, values in maps.items()}
        expected = np.column_stack([state[name] for name in aerosol.EXPECTED])
        parted, cleared = part(own, state, air=expected, freedom=NEAR_CELLS, free=THICKNESS + 1)
        # A plume of smoke or haze is not like its cell, and is given more freedom if that clearly helps.
        odd = np.flatnonzero(parted.misfit > UNLIKE_CELLS)
        odd_state = {name: values[odd] for name, values in state.items()}
        freer, freer_cleared = part(own[odd], odd_state, air=expected[odd], freedom=2.0)
        better = freer.misfit < 0.6 * parted.misfit[odd]
        parted.amounts[odd[better]], cleared[odd[better]] = freer.amounts[better], freer_cleared[better]
        return water_model.constituents(cleared, parted.state)._replace(amounts=parted.amounts)

    batches = [dask.delayed(fit_batch)(start) for start in range(0, spectra.shape[1], BATCH)]
    return model.Fit(*map(np.concatenate, zip(*dask.compute(*batches, scheduler="threads"))))


def _channel_means(tile: xr.Dataset, water_model: WaterModel, water: np.ndarray) -> np.ndarray:
    """The land method's reflectance (channel, water pixel)."""
    cube = inversion.invert(tile.isel(band=water_model.channels.used))["reflectance"].data
    # Slices of the cube would each compute their blocks anew.
    parts, starts = cube.to_delayed().ravel(), np.cumsum((0, *cube.chunks[0]))
    where, means = blocks.opaque(water), []
    for weights in water_model.channels.weights:
        members = [weights[first:stop] > 0 for first, stop in pairwise(starts)]
        own = [(part, chosen) for part, chosen in zip(parts, members) if chosen.any()]
        means.append(dask.delayed(_mean_over_water)(own, where))
    return np.array(dask.compute(*means))


def _mean_over_water(parts: list[tuple[np.ndarray, np.ndarray]], water: np.ndarray) -> np.ndarray:
    total, count = np.zeros((2, water.size), "f4")
    for block, chosen in parts:
        for band in np.flatnonzero(chosen):
            _add_finite(block[band].ravel(), total, count)
    with np.errstate(invalid="ignore"):
        return (total / count)[water.ravel()]


@numba.njit(cache=True, nogil=True)
def _add_finite(values: np.ndarray, total: np.ndarray, count: np.ndarray) -> None:
    for i in range(len(values)):
        known = np.isfinite(values[i])
        total[i] += values[i] if known else np.float32(0)
        count[i] += np.float32(known)


def _as_slice(chosen: np.ndarray) -> slice | np.ndarray:
    """The true positions; as a slice if they are adjacent, which leaves dask's blocks as they are."""
    positions = np.flatnonzero(chosen)
    return slice(positions[0], positions[-1] + 1) if np.ptp(positions) < len(positions) else positions


def _amounts(
    water_model: WaterModel | None, maps: dict[str, np.ndarray], adjacency_corrected: bool
) -> np.ndarray:
    """Each shape's amount (shape, row, column); NaN where the water method was not used."""
    amounts = [maps[name] for name in AMOUNTS]
    if not adjacency_corrected:
        amounts[SHORE] = 0 * amounts[SHORE]  # fitted so that it is not taken for aerosol, but left in
    if water_model is not None:
        amounts.extend(
            np.moveaxis(water_model.known_amounts(maps, maps["land_share"] * adjacency_corrected), -1, 0)
        )
    return np.array(amounts, "f4")


def _clear_block(
    chosen: slice,
    reflectance: np.ndarray,
    *,
    amounts: np.ndarray,
    offset: np.ndarray,
    gain: np.ndarray,
    keep_land: bool,
) -> np.ndarray:
    shapes = (np.ascontiguousarray(shape[:, chosen].T) for shape in (offset, gain))
    return _clear(np.ascontiguousarray(reflectance, "f4"), amounts, *shapes, keep_land)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _clear(
    reflectance: np.ndarray, amounts: np.ndarray, offset: np.ndarray, gain: np.ndarray, keep_land: bool
) -> np.ndarray:
    bands, rows, columns = reflectance.shape
    cleared = np.empty_like(reflectance)
    added, scale = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for row in range(rows):
        for band in range(bands):
            added[:], scale[:] = 0, 1
            for shape in range(len(amounts)):
                amount, step, factor = amounts[shape, row], offset[band, shape], gain[band, shape]
                if step or shape == GLINT:
                    for column in range(columns):
                        added[column] += amount[column] * step
                if factor:
                    for column in range(columns):
                        scale[column] += amount[column] * factor
            for column in range(columns):
                value = reflectance[band, row, column]
                water = (value - added[column]) / scale[column]
                cleared[band, row, column] = value if keep_land and np.isnan(added[column]) else water
    return cleared
