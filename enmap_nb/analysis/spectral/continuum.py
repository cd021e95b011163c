"""Continuum removal, and the depth and position of an absorption band."""

from functools import partial

import numpy as np
import xarray as xr
from numba import njit

from enmap_nb import records
from enmap_nb.analysis import band_sets, layers, uncertainty
from enmap_nb.analysis.inputs import Tiles
from enmap_nb.analysis.spectral import linear
from enmap_nb.errors import ParameterError

# Values that differ by less are equal but for rounding.
_FLAT = 1e-6


def remove_continuum(tile: Tiles, start: float | None = None, stop: float | None = None) -> xr.Dataset:
    """Divide each spectrum from `start` to `stop` [nm] by its upper convex hull. Lazy.

    After Clark and Roush (1984, doi:10.1029/JB089iB07p06329). Each stretch between gaps has its own hull.
    `reflectance` is then 1 on the hull and less in absorptions. `band_depth` is 1 less its lowest value, and
    `band_position` [nm] the vertex of the parabola through that band and its neighbours; it is NaN where
    there is no absorption. All three have their `_uncertainty`, for which the hull's corners stay in place.
    """
    source = linear.spectra(tile, "remove_continuum")
    centres = source["wavelength"].values
    low, high = centres[0] if start is None else start, centres[-1] if stop is None else stop
    chosen = np.flatnonzero((centres >= low) & (centres <= high))
    joined = band_sets.is_joined(centres, source["fwhm"].values)[chosen[:-1]]
    if not (joined[:-1] & joined[1:]).any():
        raise ParameterError(
            f"{layers.name_of(source)} has no three neighbouring usable bands from {low:g} to {high:g} nm. "
            "Give a wider range in nm, with its start first."
        )
    source, count = source.isel(band=chosen), len(chosen)
    name = layers.quantity(source)
    cube, sigma = source.variables[name], layers.uncertainty_of(source, name)
    analyse = partial(_analysed, centres[chosen].astype(float), joined)
    values = linear.each_pixel(analyse, count + 2, cube)
    sigmas = None if sigma is None else linear.each_pixel(analyse, count + 2, cube, sigma)
    parts: dict[str, tuple[int | slice, dict[str, str]]] = {
        name: (slice(count), {"long_name": f"continuum-removed {name}", "units": "1"}),
        "band_depth": (count, {"long_name": f"band depth from {low:g} to {high:g} nm", "units": "1"}),
        "band_position": (count + 1, {"long_name": "band position", "units": "nm"}),
    }
    new = {
        key: (values.isel(band=at), None if sigmas is None else sigmas.isel(band=at), attrs)
        for key, (at, attrs) in parts.items()
    }
    made = linear.result(source, new, linear.own_bands(source))
    margin = 1.5 * source["fwhm"].values.max()
    if not joined.all() or centres[chosen[0]] - low > margin or high - centres[chosen[-1]] > margin:
        text = f"Usable bands leave gaps from {low:g} to {high:g} nm; each stretch has its own continuum."
        made = records.note(made, text, code="continuum_split", stretches=int((~joined).sum()) + 1)
    return layers.finished(made, "remove_continuum", start=float(low), stop=float(high))


def band_depth(tile: Tiles, start: float, stop: float) -> xr.Dataset:
    """Only `band_depth` and `band_position` of `remove_continuum`, with their uncertainties and the flags."""
    return remove_continuum(tile, start, stop).drop_dims("band").assign_attrs({layers.QUANTITY: "band_depth"})


def _analysed(
    centres: np.ndarray, joined: np.ndarray, cube: np.ndarray, sigma: np.ndarray | None = None
) -> np.ndarray:
    """(band + 2, pixel): the spectra without their continuum, the depth and the position; or their sigmas."""
    left, right = _hull(centres, joined, np.ascontiguousarray(cube.T, "f4"))
    left, right, pixel = left.T, right.T, np.arange(cube.shape[1])
    share = np.nan_to_num((centres[:, None] - centres[left]) / (centres[right] - centres[left])).astype("f4")
    continuum = cube[left, pixel] * (1 - share) + cube[right, pixel] * share
    removed = np.where(continuum > 0, cube / continuum, np.nan)

    deepest = np.where(np.isnan(removed), np.inf, removed).argmin(axis=0)
    three = (deepest + np.array([[-1], [0], [1]])).clip(0, len(centres) - 1)
    depth = 1 - removed[deepest, pixel]
    position = np.where(depth > _FLAT, _vertex(centres[three], removed[three, pixel]), np.nan)
    if sigma is None:
        return np.vstack([removed, depth, position])
    terms = [sigma, -removed * (1 - share) * sigma[left, pixel], -removed * share * sigma[right, pixel]]
    errors = np.where(left == right, 0 * removed, uncertainty.of_terms(np.array(terms) / continuum))
    own, step = (sigma / continuum)[three, pixel], 1e-3
    moved = [
        _vertex(centres[three], removed[three, pixel] + step * own * unit[:, None]) for unit in np.eye(3)
    ]
    return np.vstack(
        [errors, errors[deepest, pixel], uncertainty.of_terms((np.array(moved) - position) / step)]
    )


def _vertex(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Where the parabola through three points is lowest."""
    y = y.astype(float)
    before, after = (y[1] - y[0]) / (x[1] - x[0]), (y[2] - y[1]) / (x[2] - x[1])
    return (x[0] + x[1]) / 2 - before * (x[2] - x[0]) / (2 * (after - before))


@njit(cache=True, nogil=True)
def _hull(centres: np.ndarray, joined: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each sample of (pixel, band), the corners of the upper hull on its left and right.

    A corner is its own neighbour on both sides. A missing sample is a gap.
    """
    left, right = np.empty(spectra.shape, np.int16), np.empty(spectra.shape, np.int16)
    corners = np.empty(len(centres), np.int16)
    for pixel in range(len(spectra)):
        y, count = spectra[pixel], 0
        for band in range(len(centres)):
            left[pixel, band] = right[pixel, band] = band
            if not np.isfinite(y[band]):
                continue
            while count > 1:
                a, b = corners[count - 2], corners[count - 1]
                if (y[b] - y[a]) * (centres[band] - centres[a]) > (y[band] - y[a]) * (
                    centres[b] - centres[a]
                ):
                    break
                count -= 1
            corners[count] = band
            count += 1
            if band == len(centres) - 1 or not joined[band] or not np.isfinite(y[band + 1]):
                for at in range(count - 1):
                    left[pixel, corners[at] + 1 : corners[at + 1]] = corners[at]
                    right[pixel, corners[at] + 1 : corners[at + 1]] = corners[at + 1]
                count = 0
    return left, right
