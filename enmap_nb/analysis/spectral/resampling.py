"""The bands of another sensor, from those of an imaging spectrometer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from enmap_nb import records
from enmap_nb.analysis import band_sets, layers
from enmap_nb.analysis.inputs import Tiles
from enmap_nb.analysis.spectral import linear
from enmap_nb.errors import ParameterError
from enmap_nb.formats import text
from enmap_nb.formats.raster import grids
from enmap_nb.sensors import Sensor, get_sensor, sensor_of

MIN_COVER = 0.9
GRID = np.arange(300.0, 2600.0, 0.5)  # nm
_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
# The price of large weights, which keeps noise from growing where bands nearly coincide.
_DAMPING = 1e-3


@dataclass(frozen=True)
class Responses:
    """Bands as weights on `GRID`. Each row sums to one, or to zero if it lies beyond the grid."""

    sensor: str
    names: list[str] | None
    weights: np.ndarray
    wavelength: np.ndarray
    fwhm: np.ndarray

    @classmethod
    def gaussian(cls, wavelength: ArrayLike, fwhm: ArrayLike, sensor: str = "unknown") -> "Responses":
        centres, widths = np.broadcast_arrays(
            np.atleast_1d(wavelength).astype(float), np.asarray(fwhm, float)
        )
        sigma = np.maximum(widths, 0.5)[:, None] / _FWHM_PER_SIGMA
        shapes = np.exp(-0.5 * ((GRID - centres[:, None]) / sigma) ** 2)
        return cls(sensor, None, _normalised(np.where(shapes > 1e-4, shapes, 0)), centres, widths)

    @classmethod
    def tabulated(
        cls, grid: np.ndarray, values: np.ndarray, names: list[str] | None, sensor: str = "unknown"
    ) -> "Responses":
        order = np.argsort(grid)
        shapes = np.array(
            [np.interp(GRID, grid[order], row[order], 0, 0) for row in np.nan_to_num(values).clip(0)]
        )
        if not shapes.any(axis=1).all():
            raise ParameterError(
                f"A band has no response from {GRID[0]:.0f} to {GRID[-1]:.0f} nm. Leave it out."
            )
        weights = _normalised(shapes)
        widths = (shapes >= shapes.max(axis=1, keepdims=True) / 2).sum(axis=1) * (GRID[1] - GRID[0])
        return cls(sensor, names, weights, weights @ GRID, widths)

    @classmethod
    def of(cls, sensor: Sensor) -> "Responses":
        if sensor.responses is not None:
            return cls.tabulated(*sensor.responses, list(sensor.band_names) or None, sensor.name)
        if sensor.wavelength is None or sensor.fwhm is None:
            raise ParameterError(f"The bands of {sensor.name} are not known. Give wavelength and fwhm.")
        return cls.gaussian(sensor.wavelength, sensor.fwhm, sensor.name)

    def chosen(self, positions: Sequence[int] | np.ndarray) -> "Responses":
        names = self.names and [self.names[at] for at in positions]
        at = np.asarray(positions, int)
        return Responses(self.sensor, names, self.weights[at], self.wavelength[at], self.fwhm[at])


def _normalised(shapes: np.ndarray) -> np.ndarray:
    return shapes / np.maximum(shapes.sum(axis=1, keepdims=True), 1e-30)


def resample_bands(
    tile: Tiles,
    sensor: Any = None,
    *,
    wavelength: ArrayLike | None = None,
    fwhm: ArrayLike | None = None,
    responses: Any = None,
    min_cover: float = MIN_COVER,
) -> xr.Dataset:
    """The tile as other bands would see it, by rising wavelength, with uncertainty and flags. Lazy.

    sensor : a name such as "S2A" or "L8", a `Sensor`, another tile, or `responses`
    wavelength, fwhm : in place of a sensor, the centres and widths of Gaussian bands [nm]
    responses : or measured ones: a table or CSV file with the wavelength first and a column for each band;
        a dict of (wavelength, response) by name; or an array (band, sample) that lies at `wavelength`
    min_cover : a band is empty if usable bands cover less than this share of its response

    Each new band is the weighted sum of bands whose joint response fits its own best. That avoids the
    blur of convolving twice. The coordinate `cover` gives each band's share.
    """
    if not 0 < min_cover <= 1:
        raise ParameterError(f"min_cover = {min_cover}: give a share above 0 and up to 1.")
    target = _target(sensor, wavelength, fwhm, responses)
    target = target.chosen(np.argsort(target.wavelength, kind="stable"))
    source = linear.spectra(tile, "resample_bands")
    weights, cover = fitted_weights(source, target)
    good = cover >= min_cover - 1e-6
    if not good.any():
        raise ParameterError(
            f"{layers.name_of(source)} covers none of the new bands by {min_cover:.0%}. "
            "Check their wavelengths, or lower min_cover."
        )
    values, sigma = linear.weighted(source, weights * good[:, None], may_lack(cover, min_cover))
    coords = grids.band_coordinates(target.wavelength, target.fwhm, grids.guess_detector(target.wavelength))
    coords |= {"band_name": ("band", target.names)} if target.names else {}
    coords |= {
        "good_band": ("band", good),
        "cover": ("band", cover, {"long_name": "share of the response that usable bands cover"}),
    }
    name = layers.quantity(source)
    bands = {key: xr.Variable(*entry) for key, entry in coords.items()}
    made = linear.result(source, {name: (values, sigma, source[name].attrs)}, bands)
    made = _with_findings(made, source, target, cover, good).assign_attrs(sensor=target.sensor)
    made.attrs.pop("detector_overlap", None)
    return layers.finished(
        made, "resample_bands", sensor=target.sensor, of=sensor_of(source).name, min_cover=min_cover
    )


def may_lack(cover: np.ndarray, min_cover: float) -> np.ndarray:
    return np.maximum(1 - min_cover / np.maximum(cover, 1e-9), 0)


def fitted_weights(tile: xr.Dataset, target: Responses) -> tuple[np.ndarray, np.ndarray]:
    """Weights (new band, band) that sum to one, and the share of each response that the tile covers.

    Within each stretch without a gap, the weights minimise the squared difference between the cumulative
    responses. That is the best linear estimate for a spectrum that wanders like a random walk.
    """
    centres, widths = tile["wavelength"].values, tile["fwhm"].values
    measured = sensor_of(tile).responses_at(centres)
    own = Responses.tabulated(*measured, None) if measured else Responses.gaussian(centres, widths)
    weights, cover = np.zeros((len(target.weights), len(centres))), np.zeros(len(target.weights))
    for stretch in band_sets.stretches(tile):
        first, last = stretch[[0, -1]]
        within = (centres[first] - widths[first] / 2 <= GRID) & (centres[last] + widths[last] / 2 >= GRID)
        for row, response in enumerate(target.weights * within):
            if (share := response.sum()) < 1e-3:
                continue
            low, high = GRID[np.searchsorted(np.cumsum(response), [0.002 * share, 0.998 * share])]
            reach = 1.5 * widths[stretch]
            near = stretch[(centres[stretch] >= low - reach) & (centres[stretch] <= high + reach)]
            weights[row, near] += share * _fit(own.weights[near], response / share)
            cover[row] += share
    weights /= np.maximum(cover, 1e-9)[:, None]
    # A band that the tile already has needs no neighbours.
    nearest = np.abs(target.wavelength[:, None] - centres).argmin(axis=1)
    same = np.abs(own.weights[nearest] - target.weights).sum(axis=1) < 0.01
    weights[same], cover[same] = np.eye(len(centres))[nearest[same]], 1.0
    return weights, cover.clip(0, 1)


def _fit(own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    span = np.flatnonzero(own.any(axis=0) | (wanted > 0))
    misfit = np.cumsum((own - wanted)[:, span[0] : span[-1] + 1], axis=1)
    weights = np.linalg.solve(misfit @ misfit.T + _DAMPING * np.eye(len(own)), np.ones(len(own)))
    return weights / weights.sum()


def _with_findings(
    made: xr.Dataset, source: xr.Dataset, target: Responses, cover: np.ndarray, good: np.ndarray
) -> xr.Dataset:
    labels = np.array(target.names or [f"{centre:.0f} nm" for centre in target.wavelength])

    def listed(where: np.ndarray) -> str:
        shown = [f"{label} ({share:.0%})" for label, share in zip(labels[where], cover[where])]
        return ", ".join(shown[:6]) + (f" and {len(shown) - 6} more" if len(shown) > 6 else "")

    if not good.all():
        message = f"Usable bands cover too little of {listed(~good)}, so these new bands are empty."
        made = records.note(made, message, code="bands_not_covered", bands=labels[~good].tolist())
    if (partly := good & (cover < 0.99)).any():
        message = f"Usable bands cover only a part of {listed(partly)}, which stands for the whole band."
        made = records.note(made, message, code="bands_partly_covered", bands=labels[partly].tolist())
    nearest = np.abs(target.wavelength[:, None] - source["wavelength"].values).argmin(axis=1)
    if (finer := good & (target.fwhm < 0.7 * source["fwhm"].values[nearest])).any():
        message = f"{finer.sum()} new bands are narrower than the tile's own, and lack the finer detail."
        made = records.warn(made, message, code="bands_too_narrow", bands=labels[finer].tolist())
    return made


def _target(sensor: Any, wavelength: Any, fwhm: Any, responses: Any) -> Responses:
    given = responses if sensor is None else sensor
    if (sensor is not None and any(one is not None for one in (wavelength, fwhm, responses))) or (
        given is None and (wavelength is None or fwhm is None)
    ):
        raise ParameterError(
            "Give the new bands in one way: as a sensor, as wavelength and fwhm, or as responses."
        )
    if isinstance(given, str | PathLike) and Path(given).suffix:
        return _from_file(Path(given))
    if isinstance(given, str | Sensor):
        return Responses.of(get_sensor(given) if isinstance(given, str) else given)
    try:
        if (
            given is None
            or (isinstance(given, xr.Dataset | Mapping) and "fwhm" in given)
            or "fwhm" in getattr(given, "columns", ())
        ):
            pair = (wavelength, fwhm) if given is None else (given["wavelength"], given["fwhm"])
            return _gaussian(*pair)
        return _tabulated(given, wavelength)
    except (TypeError, ValueError, LookupError, AttributeError):
        raise ParameterError(
            "The new bands cannot be read. Give a sensor's name, wavelength and fwhm in nm, or a table of "
            "responses with the wavelength first."
        ) from None


def _gaussian(wavelength: Any, fwhm: Any) -> Responses:
    centres, widths = np.atleast_1d(np.asarray(wavelength, float)), np.asarray(fwhm, float)
    if not (np.isfinite(centres + widths).all() and (widths > 0).all()):
        raise ValueError
    return Responses.gaussian(grids.in_nanometres(centres, centres), grids.in_nanometres(widths, centres))


def _tabulated(given: Any, grid: Any) -> Responses:
    if isinstance(given, xr.DataArray):
        given, grid = given.transpose(..., "wavelength").values, given["wavelength"].values
    elif hasattr(given, "columns") or isinstance(given, Mapping):
        columns = {str(key): np.asarray(given[key], float) for key in given}
        if all(values.ndim == 2 for values in columns.values()):
            rows = [np.interp(GRID, grids.in_nanometres(x, x), y, 0, 0) for x, y in columns.values()]
            return Responses.tabulated(GRID, np.array(rows), list(columns))
        first = next((key for key in columns if key.lower().startswith(("wav", "wl", "sr_wl"))), None)
        if grid is None:
            is_rising = (np.diff(columns[next(iter(columns))]) > 0).all()
            grid = columns.pop(first or next(iter(columns))) if first or is_rising else given.index
        grid = np.asarray(grid, float)
        return Responses.tabulated(
            grids.in_nanometres(grid, grid), np.array([*columns.values()]), list(columns)
        )
    elif grid is None:
        grid, given = given
    grid, values = np.asarray(grid, float), np.atleast_2d(np.asarray(given, float))
    if values.shape[1:] != grid.shape:
        raise ValueError
    return Responses.tabulated(grids.in_nanometres(grid, grid), values, None)


def _from_file(path: Path) -> Responses:
    table = text.read_table(path)
    if any(key[0].isdigit() for key in list(table.cells)[:1]):
        raise ParameterError(
            f"{path} has no heading row. Add one: wavelength, then each band's name or fwhm."
        )
    keys = list(table.cells)
    if width := next((key for key in keys if key.startswith("fwhm")), None):
        centre = next((key for key in keys if key.startswith(("wav", "cent", "wl"))), keys[0])
        return _target(None, table.numbers(centre), table.numbers(width), None)
    return _target(
        {key.upper(): table.numbers(key, allow_missing=key != keys[0]) for key in keys}, None, None, None
    )
