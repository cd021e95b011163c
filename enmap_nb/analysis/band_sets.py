"""Which bands to use, where a spectrum has gaps, and how the band sets of different years meet."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from enmap_nb import model
from enmap_nb.analysis import layers
from enmap_nb.errors import ProductError
from enmap_nb.formats.raster import grids
from enmap_nb.l2a.bands import overlap
from enmap_nb.sensors import sensor_of

# Neighbours further apart than this many band widths, or usual steps, have a gap between them.
GAP = 1.5
# EnMAP's required accuracy of a band's centre [nm].
SAME_BAND = 0.5


def usable(tile: xr.Dataset, detector: str = "swir") -> np.ndarray:
    """Positions of the good bands by rising wavelength, with only `detector`'s where two overlap."""
    good = np.array(model.good_bands(tile), bool)
    if not layers.has_wavelengths(tile):
        return np.flatnonzero(good)
    wavelength = tile["wavelength"].values
    good &= ~sensor_of(tile).is_bad(wavelength)
    if detector != "both":
        kept = overlap.kept_bands(tile, detector)
        # The other detector stands in if all of this one's bands in the overlap are bad or were left out.
        low, high = overlap.span_of(tile) or (0, 0)
        good &= kept | ~(good & kept & (wavelength >= low) & (wavelength <= high)).any()
    chosen = np.flatnonzero(good)
    return chosen[np.unique(wavelength[chosen], return_index=True)[1]]


def is_joined(wavelength: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """For each step between rising wavelengths, whether it is no gap."""
    reach = np.maximum(fwhm, np.minimum(grids.widths_from_spacing(wavelength), 2 * fwhm))
    return np.diff(wavelength) <= GAP * (reach[:-1] + reach[1:]) / 2


def stretches(tile: xr.Dataset) -> list[np.ndarray]:
    """The positions of a cleaned tile's bands, split at the gaps."""
    gaps = ~is_joined(tile["wavelength"].values, tile["fwhm"].values)
    return np.split(np.arange(tile.sizes["band"]), np.flatnonzero(gaps) + 1)


@dataclass(frozen=True)
class Match:
    """Each common band is (1 - share) · a tile's band `lower` + share · its band `upper`, where `known`."""

    lower: np.ndarray
    upper: np.ndarray
    share: np.ndarray
    known: np.ndarray

    @classmethod
    def identity(cls, count: int) -> "Match":
        return cls(np.arange(count), np.arange(count), np.zeros(count, "f4"), np.ones(count, bool))

    def apply(self, name: str, cube: xr.Variable) -> xr.Variable:
        is_same = np.array_equal(self.lower, np.arange(cube.sizes["band"]))
        result = cube if is_same else cube.isel(band=self.lower)
        if self.share.any():
            upper, share = cube.isel(band=self.upper), xr.Variable("band", self.share)
            is_flag = cube.dtype.kind != "f"
            data = (
                np.maximum(result.data, upper.data) if is_flag else (result + (upper - result) * share).data
            )
            result = result.copy(data=data)
        if self.known.all():
            return result
        return layers.blanked(result, xr.Variable("band", self.known), layers.fill_value(name, cube.dtype))


def common(tiles: Sequence[xr.Dataset]) -> tuple[xr.Dataset, list[Match]]:
    """The first tile's bands and those of others that lie in its gaps, and how each tile gives them."""
    sets = [xr.Dataset(coords=_coords(tile)) for tile in tiles]
    bands = sets[0]
    if all(map(layers.has_wavelengths, sets)):
        for other in sets[1:]:
            is_new = ~_match(bands, other, good_only=False).known & model.good_bands(other)
            if is_new.any():
                bands = xr.concat([bands, other.isel(band=is_new)], "band", coords="all").sortby("wavelength")
                bands = bands.assign_coords(band=np.arange(1, bands.sizes["band"] + 1))
        good = np.any([_match(one, bands, good_only=True).known for one in sets], axis=0)
        matches = [_match(one, bands, good_only=True, unless=~good) for one in sets]
    else:
        matches = _by_position(tiles)
        good = np.any([model.good_bands(one) for one in sets], axis=0)
    if "band_name" in tiles[0].coords and bands.sizes["band"] == tiles[0].sizes["band"]:
        bands = bands.assign_coords(band_name=tiles[0]["band_name"].variable)
    return bands.assign_coords(good_band=bands["good_band"].variable.copy(data=good)), matches


def _coords(tile: xr.Dataset) -> dict[str, xr.Variable]:
    own = {
        name: tile[name].variable
        for name in ("band", "wavelength", "fwhm", "detector")
        if name in tile.coords
    }
    return own | {"good_band": xr.Variable("band", model.good_bands(tile).astype(bool))}


def _by_position(tiles: Sequence[xr.Dataset]) -> list[Match]:
    """Without wavelengths, only products of one datatake surely have the same bands."""
    if len({(tile.sizes["band"], tile.attrs.get("datatake")) for tile in tiles}) > 1:
        unknown = next(tile for tile in tiles if not layers.has_wavelengths(tile))
        raise ProductError(
            f"{layers.name_of(unknown)} states no wavelengths, so its bands cannot be matched with those of "
            "other dates. Put its METADATA.XML beside it."
        )
    return [Match.identity(tile.sizes["band"]) for tile in tiles]


def _match(
    own: xr.Dataset, wanted: xr.Dataset, *, good_only: bool, unless: np.ndarray | None = None
) -> Match:
    """A band of the same detector within `SAME_BAND`; else linear between two neighbours.

    Bad bands give nothing if `good_only`, except to the wanted bands that `unless` marks.
    """
    centre, width, detector = (own[name].values for name in ("wavelength", "fwhm", "detector"))
    target, count = wanted["wavelength"].values, wanted.sizes["band"]
    may_use = np.broadcast_to(own["good_band"].values | (not good_only), (count, len(centre)))
    may_use = may_use if unless is None else may_use | unless[:, None]
    apart = np.abs(target[:, None] - centre)
    # In the overlap the detectors' bands interleave, and must not stand in for each other.
    is_alike = wanted["detector"].values[:, None] == detector
    cost = np.where(may_use & (is_alike | (apart < 0.01)), apart + 0.001 * ~is_alike, np.inf)
    lower = cost.argmin(axis=1)
    distance = cost[np.arange(count), lower]
    upper, share = lower.copy(), np.zeros(count, "f4")
    # At the end of a stretch there is no second neighbour; a small shift must not lose the band.
    known = distance <= np.maximum(SAME_BAND, width[lower] / 5)
    for name in np.unique(detector):
        chosen = np.flatnonzero((detector == name) & (own["good_band"].values | (not good_only)))
        chosen = chosen[np.argsort(centre[chosen])]
        if len(chosen) < 2:
            continue
        step = np.searchsorted(centre[chosen], target).clip(1, len(chosen) - 1)
        left, right = chosen[step - 1], chosen[step]
        between = (centre[left] < target) & (target < centre[right]) & (distance > SAME_BAND)
        between &= is_joined(centre[chosen], width[chosen])[step - 1] & (wanted["detector"].values == name)
        lower[between], upper[between], known[between] = left[between], right[between], True
        share[between] = (target - centre[left])[between] / (centre[right] - centre[left])[between]
    # A band that will be blanked keeps the order of the blocks.
    filler = np.maximum.accumulate(np.where(known, lower, 0))
    return Match(np.where(known, lower, filler), np.where(known, upper, filler), share, known)
