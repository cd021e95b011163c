"""Two products of one scene against each other, such as ours and DLR's."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from enmap_nb import formats
from enmap_nb.errors import ProductError
from enmap_nb.formats.parameters import EnviParameters
from enmap_nb.matching import pyramid
from enmap_nb.model import band_index, cube
from enmap_nb.scene import footprint
from enmap_nb.scene.grid import grid_shape
from enmap_nb.validation import sampling
from enmap_nb.validation.radiometry import agreement

BOX = 3  # pixels along the side of the boxes that are compared
_BOXES = 20_000  # in all
_MATCHED_NM = 860.0

Pair = tuple[xr.Dataset, xr.Dataset]


def open_pairs(sources: Sequence[Path], envi: EnviParameters) -> list[Pair]:
    """The tiles of the same number in two products or orders, at the highest level that both have."""
    if len(sources) != 2:
        raise ProductError(
            f"A comparison takes two products, not {len(sources)}. Give one, then its reference."
        )
    sides = [formats.find_products(source) for source in sources]
    for source, side in zip(sources, sides):
        if not side:
            raise formats.no_product(source)
    shared = {"l1b", "l1c", "l2a"}.intersection(*({ref.level for ref in side} for side in sides))
    if not shared:
        raise ProductError(
            f"{sources[0]} and {sources[1]} share no level. Give two L1B, L1C or L2A products."
        )
    tested, reference = ([ref for ref in side if ref.level == max(shared)] for side in sides)
    if len(tested) == len(reference) == 1:
        return [(tested[0].open(envi), reference[0].open(envi))]
    newest = {(ref.datatake, ref.tile): ref for ref in reference}
    latest = {(ref.datatake, ref.tile): ref for ref in tested}
    if not (both := sorted(newest.keys() & latest.keys())):
        raise ProductError(f"{sources[0]} and {sources[1]} share no tile. Give products of one datatake.")
    return [(latest[key].open(envi), newest[key].open(envi)) for key in both]


def compare(pairs: Sequence[Pair]) -> xr.Dataset:
    """`agreement.by_band` of the first products against the second, where neither flags cloud.

    Each first product is moved onto the second by their median `shift` (pair, axis): rows and columns of the
    second by which its content is displaced. It is NaN, and not applied, where they give no tie points.
    """
    parts, shifts = zip(*(_boxes(*pair, _BOXES // len(pairs)) for pair in pairs))
    boxes: xr.Dataset = xr.concat(list[xr.Dataset](parts), "sample", coords="minimal", compat="override")
    statistics = agreement.by_band(boxes["tested"], boxes["reference"])
    if not statistics["count"].any():
        tested, reference = (tile.attrs.get("source", "a product") for tile in pairs[0])
        raise ProductError(f"{tested} and {reference} share no clear ground. Give two products of one scene.")
    return statistics.assign(shift=(("pair", "axis"), np.array(shifts))).assign_attrs(
        quantity=cube(pairs[0][0]).name
    )


def shift_table(pairs: Sequence[Pair], statistics: xr.Dataset) -> pd.DataFrame:
    """The shifts [pixel] that `compare` found, by tile."""
    tiles = pd.Index([tile.attrs["tile"] for tile, _ in pairs], name="tile")
    return pd.DataFrame(statistics["shift"].values, tiles, ["rows down", "columns right"])


def summary(statistics: xr.Dataset) -> dict[str, float]:
    """The key figures of `compare`."""
    rows, columns = statistics["shift"].mean("pair").values
    figures = {"bands": statistics.sizes["band"], "shift_rows": rows, "shift_columns": columns}
    return figures | agreement.summary(statistics, statistics.attrs["quantity"])


def _boxes(tested: xr.Dataset, reference: xr.Dataset, most: int) -> tuple[xr.Dataset, np.ndarray]:
    own, other = sampling.same_bands(tested["wavelength"].values, reference["wavelength"].values)
    if not own.size:
        raise ProductError(
            f"{tested.attrs.get('source')} shares no band with its reference. Give one sensor's products."
        )
    tested, reference = tested.isel(band=own), reference.isel(band=other)
    shape = grid_shape(reference)
    band = band_index(reference, _MATCHED_NM)
    moving = sampling.values_at(cube(tested)[band], *_in_tested(tested, reference, *np.indices(shape, float)))
    matches = pyramid.match(cube(reference)[band].values, moving, search=20, points=300)
    shift = np.median(matches.shift, axis=0) if len(matches) else np.full(2, np.nan)

    box = min(BOX, *shape)
    stride = max(box, int(np.sqrt(np.prod(shape) / most)))
    corners = np.mgrid[: shape[0] - box + 1 : stride, : shape[1] - box + 1 : stride].reshape(2, -1, 1)
    pixels = (corners + np.mgrid[:box, :box].reshape(2, 1, -1)).astype(float)
    moved = _in_tested(tested, reference, *(pixels + np.nan_to_num(shift)[:, None, None]))
    boxes = xr.Dataset(coords={"wavelength": reference["wavelength"].variable})
    for name, tile, (row, column) in (("tested", tested, moved), ("reference", reference, pixels)):
        means = sampling.values_at(cube(tile), row, column).mean(axis=-1)
        if "cloud" in tile:
            means[:, sampling.values_at(tile["cloud"], row, column).max(axis=-1) > 0] = np.nan
        if "good_band" in tile.coords:
            means[~tile["good_band"].values] = np.nan
        boxes[name] = ("band", "sample"), means
    return boxes, shift


def _in_tested(
    tested: xr.Dataset, reference: xr.Dataset, row: np.ndarray, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels of one product that claim the same ground as those of the other."""
    grid = footprint.map_grid(reference)
    if grid and footprint.map_grid(tested):
        return sampling.pixels_of(tested, *grid.to_ground(row, column))
    if grid_shape(tested) != grid_shape(reference):
        raise ProductError(
            f"{tested.attrs.get('source')} is neither on a map nor of its reference's size. "
            "Compare their L1C products."
        )
    return row, column
