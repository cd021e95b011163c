"""The centres and widths of the bands, measured across the track where gases absorb.

The right centres and widths leave the smoothest reflectance (Guanter et al. 2006, doi:10.1364/AO.45.002360).
That is fitted to the scene's mean spectrum, with the amounts of the gases free. Strips along the track are
then compared with that mean, which cancels the errors of the line list and the ground's common features.
"""

import json
from collections.abc import Sequence

import dask
import numpy as np
import xarray as xr

from enmap_nb.l2a import atmosphere, layers, runs
from enmap_nb.l2a.bands.window import FEATURES, HIGHEST, LOWEST, OXYGEN, Air, Feature, Window
from enmap_nb.l2a.runs import Run
from enmap_nb.scene import defects
from enmap_nb.scene.grid import grid_shape
from enmap_nb.sensors import sensor_of

ATTRIBUTE = "measured_wavelengths"
STRIPS, STRETCHES = 16, 8  # across the track, and along it in each tile
SAMPLES = 100_000  # pixels a tile
DARKEST = 0.04  # reflectance
WIDEST_BAND = 20.0  # nm
SCALE_HEIGHT = 8400.0  # m
LINEAR = 0.1  # nm, up to which a shift acts linearly
NOISE = 5e-4  # what remains in the logarithm of a cell's mean, relative to the scene's
LEAST_ERRORS = (0.02, 0.005)  # of a strip's shift [nm] and relative width

_QUANTITIES = {
    "column": ("zero-based detector column", "1"),
    "shift": ("true minus labelled wavelength", "nm"),
    "error": ("uncertainty of a strip's shift against the others, one sigma", "nm"),
    "width": ("true over labelled band width", "1"),
    "width_error": ("uncertainty of a strip's width against the others, one sigma", "1"),
}


def measure(run: Run, features: Sequence[Feature] = FEATURES) -> xr.Dataset:
    """`shift` [nm] and `width` [1], their errors and `column`, by `feature` and `strip`; NaN where not seen.

    run : adjacent tiles of radiance, with their atmosphere solved

    Bands are taken to be Gaussian, and shifted alike within a feature. A narrow cube, a list of spectra, or a
    map without source columns has one strip. Features that the bands cannot resolve are left out.
    """
    served = {feature: bands for feature in features if len(bands := bands_for(run[0], feature))}
    strips = STRIPS if all(detector_columns(tile, 0) is not None for tile in run) else 1
    found = np.full((len(_QUANTITIES), len(served), strips), np.nan)
    if served:
        air = Air(run, np.concatenate(list(served.values())))
        cells = [_cells(tile, served, air, strips) for tile in run]
        for index, (feature, bands) in enumerate(served.items()):
            sums = np.concatenate([own[index] for own in cells])
            found[:, index] = _fit(sums, feature, bands, air)
    detector = sensor_of(run[0]).detector_index(run[0])
    return _dataset(
        dict(zip(_QUANTITIES, found)),
        feature=[feature.centre for feature in served],
        detector=[int(detector[bands[0]]) for bands in served.values()],
    )


def attach(tile: xr.Dataset, measured: xr.Dataset) -> xr.Dataset:
    """The tile with the measurement as JSON text in an attribute, which every format can store."""
    plain = {
        name: np.where(np.isfinite(values), values.round(4), None).tolist()  # type: ignore[call-overload]
        for name, values in ((name, variable.values) for name, variable in measured.variables.items())
    }
    return tile.assign_attrs({ATTRIBUTE: json.dumps(plain, separators=(",", ":"))})


def stored(tile: xr.Dataset) -> xr.Dataset:
    """What `correct_wavelengths` measured for this tile, as from `measure`, with the `applied` smile [nm]."""
    plain = json.loads(tile.attrs.get(ATTRIBUTE, '{"feature": [], "detector": []}'))
    coords = {name: plain.pop(name) for name in ("feature", "detector")}
    if not coords["feature"]:
        return _dataset(dict.fromkeys((*_QUANTITIES, "applied"), np.empty((0, 1))), **coords)
    return _dataset({name: np.array(values, float) for name, values in plain.items()}, **coords)


def bands_for(tile: xr.Dataset, feature: Feature) -> np.ndarray:
    """Positions of the good bands of one detector that resolve the feature; none if they are too few."""
    bands = layers.bands_between(tile, feature.low, feature.high)
    bands = bands[tile["fwhm"].values[bands] <= WIDEST_BAND]
    detector = sensor_of(tile).detector_index(tile)[bands]
    bands = bands[detector == np.bincount(detector, minlength=1).argmax()]
    return bands if len(bands) >= _fewest(feature) else bands[:0]


def detector_columns(tile: xr.Dataset, detector: int) -> xr.DataArray | None:
    """Each pixel's zero-based column on one of the sensor's detectors; None if it is not known."""
    for name in (atmosphere.COLUMNS[min(detector, 1)], *atmosphere.COLUMNS):
        if name in tile:
            return tile[name]
    if tile.sizes.get("column", 0) < 4 * STRIPS or "map_transform" in tile.attrs:
        return None
    if runs.are_points([tile]) and tile.sizes["line"] == 1 and "scene_columns" not in tile.attrs:
        return None
    own = tile["column"].values if "scene_columns" in tile.attrs else np.arange(tile.sizes["column"])
    return xr.DataArray(np.broadcast_to(own.astype("f4"), grid_shape(tile)), dims=("line", "column"))


def swath_columns(tile: xr.Dataset) -> int:
    """How many columns the tile's detectors have."""
    if "scene_columns" in tile.attrs:
        return int(tile.attrs["scene_columns"])
    columns = detector_columns(tile, 0)
    return 1 if columns is None else int(np.nan_to_num(columns.values).max() + 1.5)


def _fewest(feature: Feature) -> int:
    return 5 if feature == OXYGEN else 7 + feature.width


def _dataset(values: dict[str, np.ndarray], *, feature: list[int], detector: list[int]) -> xr.Dataset:
    described = _QUANTITIES | {"applied": ("smile that was corrected", "nm")}
    return xr.Dataset(
        {
            name: (("feature", "strip"), table, dict(zip(("long_name", "units"), described[name])))
            for name, table in values.items()
        },
        {
            "feature": ("feature", np.array(feature, int), {"units": "nm"}),
            "detector": ("feature", np.array(detector, int)),
        },
    )


def _cells(tile: xr.Dataset, served: dict[Feature, np.ndarray], air: Air, strips: int) -> list[np.ndarray]:
    """For each feature, sums (stretch, strip, 3 + band) over usable pixels: 1, column, air, radiance."""
    step = int(np.ceil(np.sqrt(np.prod(grid_shape(tile)) / SAMPLES)))
    some = np.s_[..., ::step, ::step]
    detector = sensor_of(tile).detector_index(tile)
    wanted = []
    for feature, bands in served.items():
        unusable = defects.unreliable(tile, bands).data
        for name in () if feature == OXYGEN else ("cloud", "snow"):  # ice absorbs beside the SWIR's gases
            unusable = unusable | (tile[name].data == 1) if name in tile else unusable
        columns = detector_columns(tile, detector[bands[0]]) if strips > 1 else None
        places = np.zeros(grid_shape(tile), "f4") if columns is None else columns.data
        wanted.append((tile["radiance"].data[some][bands], unusable[some], places[some]))
    # The air in the light's path, but for a factor.
    sun, view = (1 / np.cos(np.radians(tile[name].data[some])) for name in ("sun_zenith", "view_zenith"))
    path, *wanted = dask.compute((sun + view) * np.exp(-tile["elevation"].data[some] / SCALE_HEIGHT), *wanted)
    found, swath = [], swath_columns(tile) if strips > 1 else 1
    for bands, (radiance, unusable, columns) in zip(served.values(), wanted):
        known = np.isfinite(radiance)
        counts = known.sum(axis=(1, 2))
        filled = counts > 0.5 * counts.max()
        last = bands[np.flatnonzero(filled)[-1:]] if filled.any() else bands[-1:]
        functions = air.typical.resample(tile["wavelength"].values[last], tile["fwhm"].values[last])
        bright = radiance[bands == last][0] > functions.radiance(DARKEST)
        usable = bright & known[filled].all(axis=0) & ~unusable & np.isfinite(columns + path)
        stretch = np.nonzero(usable)[0] * STRETCHES // len(usable)
        cell = stretch * strips + (columns[usable] * strips // swath).clip(0, strips - 1).astype(int)
        values = [None, columns[usable], path[usable], *radiance[:, usable]]
        sums = np.array([np.bincount(cell, weights, STRETCHES * strips) for weights in values], float)
        found.append(sums.T.reshape(STRETCHES, strips, -1))
    return found


def _fit(sums: np.ndarray, feature: Feature, bands: np.ndarray, air: Air) -> np.ndarray:
    """The `_QUANTITIES` (quantity, strip) from the sums of cells."""
    found = np.full((len(_QUANTITIES), sums.shape[1]), np.nan)
    count = sums[..., 0]
    if not count.any():
        return found
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = sums[..., 3:].sum(axis=(0, 1)) / count.sum()
        filled = mean > 0
        spectra = sums[..., 3:][..., filled] / count[..., None]
        column = sums[..., 1].sum(axis=0) / count.sum(axis=0)
        extra_air = np.nan_to_num(sums[..., 2] / count / (sums[..., 2].sum() / count.sum()) - 1)
    if filled.sum() < _fewest(feature):
        return found
    window = Window(feature, bands[filled], air)
    if (state := window.fit(mean[filled])) is None:
        return found
    seen = count.sum(axis=0) > 0
    width = state[1] if feature.width else np.nan
    found[:, seen] = np.broadcast_arrays(column[seen], state[0], np.nan, width, np.nan)
    if seen.sum() > 1:
        changes, errors = _across(window, state, mean[filled], spectra, count, extra_air)
        found[[1, 3]] += changes
        found[[2, 4]] = np.where(np.isfinite(found[[1, 3]]), errors, np.nan)
    return found


def _across(
    window: Window,
    state: np.ndarray,
    mean: np.ndarray,
    spectra: np.ndarray,
    count: np.ndarray,
    extra_air: np.ndarray,
) -> np.ndarray:
    """Each strip's shift and width less the mean spectrum's, and their errors: (2, 2, strip).

    spectra : (stretch, strip, band), the cells' means        count : their pixels
    extra_air : in each cell's path, relative to the scene's
    """
    here, slopes = window.logarithm(state, mean), -window.slopes(state, mean)
    logs = observed = np.nan_to_num(window.logarithm(state, spectra) - here)
    design = np.column_stack([slopes, window.ground])
    shift = _estimate(logs, count, design)
    for _ in range(2):  # The fit is linear, so the part of a shift's effect that is not linear is taken off.
        if np.abs(shift[0]).max() > LINEAR:
            moves = shift[0].clip(LOWEST[0], HIGHEST[0])
            exact = [here - window.logarithm(state + np.array([move, 0, 0, 0]), mean) for move in moves]
            logs = observed - (exact - np.outer(moves, slopes[:, 0]))
            shift = _estimate(logs, count, design)
    if window.free[3] and window.free[1]:
        # Wider bands look much like less gas, so the gas is held at what the ground's height and the angles
        # give. Its lines are saturated: their depth grows about as fast as the pressure.
        logs, slopes = logs - extra_air[..., None] * slopes[:, -1], slopes[:, :-1]
    width = _estimate(logs, count, np.column_stack([slopes[:, 1:], slopes[:, 0], window.ground]))
    values, errors = np.stack([shift, width], axis=1)
    return np.array([values, np.hypot(errors, np.array(LEAST_ERRORS)[:, None])])


def _estimate(logs: np.ndarray, count: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Each strip's amount of the design's first column, and its error, by generalised least squares.

    How the spectra vary along the track, where the instrument does not, tells what the ground and the air can
    feign, and gives both the weights and the error. Neighbouring cells share their ground, so its effect is
    not taken to average out. The error is at least that which the fit's residue implies.
    """
    pixels = count.sum(axis=0)
    strips = np.einsum("as,asb->sb", count / np.maximum(pixels, 1), logs)
    within = (logs - strips) * np.sqrt(count / count.sum())[..., None]
    covariance = np.einsum("asb,asc->bc", within, within) + NOISE**2 * np.eye(len(design))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    inverse = np.linalg.pinv(whiten @ design)
    weights = inverse @ whiten
    fitted = weights @ strips.T
    misfit = (whiten @ (strips.T - design @ fitted))[:, pixels > 0]
    freedom = max(len(design) - design.shape[1], 1) * misfit.shape[1]
    unexplained = np.linalg.norm(inverse[0]) * np.sqrt(np.sum(misfit**2) / freedom)
    sparse = np.sqrt(np.maximum(pixels.mean() / np.maximum(pixels, 1), 1))
    return np.array([fitted[0], max(np.linalg.norm(within @ weights[0]), unexplained) * sparse])
