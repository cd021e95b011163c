"""Tables of the mean values of points and polygons, by place and date."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse

from enmap_nb import records, threads
from enmap_nb.analysis import combining, flags, inputs, layers, pixels, placement, selection, uncertainty
from enmap_nb.analysis.inputs import Tiles
from enmap_nb.analysis.pixels import Members
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats import vectors
from enmap_nb.records import Finding

_COUNT, _SUM, _SQUARES, _SIGMA = range(4)


def extract(
    tile: Tiles,
    places: Any,
    *,
    radius: float = 0.0,
    mask: flags.Mask = flags.MASKED,
    name: str | None = None,
    crs: Any = None,
    variable: str | None = None,
) -> pd.DataFrame:
    """A tidy table with one row for each place, date and usable band.

    tile : products, a mosaic, a stack or an index, or paths. Each overpass is read on its own grid and bands.
    places : points or polygons: a vector file in any CRS, a CSV file or DataFrame, a box, or geometries
    radius : [m] makes circles of points; without it a point has the pixel under it
    mask : the flags that rule a pixel out, as for `clean`
    name, crs : the column with the places' names, and the CRS of coordinates that do not state theirs
    variable : another variable than the main one, such as `aot550` or `band_depth`

    The columns are `place`, `time` (UTC), `wavelength` [nm], the mean under the variable's name, `spread`
    (the standard deviation of the pixels), `uncertainty` (one sigma of the mean; empty if the product has
    none), `pixels` (how many were used) and `flags` (all that occur in the place). A place without usable
    pixels keeps its rows, with the reason in `flags`. `attrs["findings"]` lists the notes and warnings.
    """
    masked = flags.checked(mask)
    if not (isinstance(radius, int | float | np.number) and 0 <= radius < 1e6):
        raise ParameterError(f"radius = {radius!r:.40}: give a length in metres.")
    tiles = inputs.tiles_of(tile)
    where = vectors.read_places(places, crs, name=name, default_crs=pixels.default_crs(tiles))
    tables, found, is_inside = [], [], False
    for scene, chosen, members, time in _scenes(tiles, where, radius):
        main = layers.quantity(scene, variable)
        is_inside |= any(len(place.pixels) for place in members)
        found += records.findings(selection.noting_no_clouds(scene, masked))
        if layers.uncertainty_of(scene, main) is None:
            found.append(
                Finding("no_uncertainty", "note", f"The product states no uncertainty of its {main}.")
            )
        usable = selection.with_usable_samples(scene, defects="defective" in masked)
        for date in inputs.each_date(usable):
            rows = _table(date, main, chosen, members, masked)
            rows.insert(1, "time", inputs.time_of(date) if time is None else time)
            tables.append({name: column.copy() for name, column in rows.items()})
            threads.release_memory()
    if not is_inside:
        if where.crs_is_assumed:
            raise ProductError(
                f"{where.source} states no CRS, and in the scene's it lies outside. State its CRS."
            )
        text = f"{where.source}: no place lies in the scene. Check the CRS, and that longitude comes first."
        found.append(Finding("places_outside", "warning", text))
    table = _by_place_and_time(tables)
    table["place"] = pd.Series(where.names).take(table["place"]).array
    table.attrs["findings"] = [asdict(finding) for finding in dict.fromkeys(found)]
    return table


def _by_place_and_time(parts: list[dict[str, pd.Series]]) -> pd.DataFrame:
    """Join the parts and empty them, column by column: many plots and dates make millions of rows."""
    lengths = [len(part["place"]) for part in parts]
    order = np.lexsort([np.concatenate([part[key] for part in parts]) for key in ("time", "place")])
    names = dict.fromkeys(name for part in sorted(parts, key=len, reverse=True) for name in part)
    columns = {}
    for name in names:
        pieces = [part.pop(name, pd.Series(np.nan, range(length))) for part, length in zip(parts, lengths)]
        columns[name] = pd.concat(pieces, ignore_index=True).array.take(order)
    return pd.DataFrame(columns, copy=False)


def _scenes(
    tiles: Sequence[xr.Dataset], places: vectors.Places, radius: float
) -> Iterator[tuple[xr.Dataset, np.ndarray, list[Members], np.datetime64 | None]]:
    """Each place once an overpass: in its own tile, or in the mosaic of the tiles that it touches.

    Yields the scene, the positions of its places, their pixels, and the time of the overpass.
    """
    joins = ["time" not in tile.dims and placement.grid_of(tile) is not None for tile in tiles]
    on_map = [tile for tile, does in zip(tiles, joins) if does]
    groups = [[on_map[at] for at in group] for group in combining.overpasses(on_map)] if on_map else []
    everywhere = np.arange(len(places.names))
    for group in groups + [[tile] for tile, does in zip(tiles, joins) if not does]:
        time = None if "time" in group[0].dims else min(map(inputs.time_of, group))
        own = [_members(tile, places, everywhere, radius) for tile in group]
        touched = np.array([[len(place.pixels) > 0 for place in members] for members in own]).T
        touched[~touched.any(axis=1), 0] = True
        for pattern in np.unique(touched, axis=0):
            chosen, which = np.flatnonzero((touched == pattern).all(axis=1)), np.flatnonzero(pattern)
            if len(which) == 1:
                yield group[which[0]], chosen, [own[which[0]][at] for at in chosen], time
            else:
                scene = combining.mosaic([group[at] for at in which])
                yield scene, chosen, _members(scene, places, chosen, radius), time


def _members(scene: xr.Dataset, places: vectors.Places, chosen: np.ndarray, radius: float) -> list[Members]:
    found = pixels.members(scene, places.geometries[chosen], places.crs, radius)
    is_empty = shapely.is_empty(places.geometries[chosen])
    return [Members(one.pixels, "no_geometry") if empty else one for one, empty in zip(found, is_empty)]


def statistics(
    tile: xr.Dataset, name: str, owner: np.ndarray, position: np.ndarray, places: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Mean, spread, uncertainty of the mean and count (place, band) of the pixels at flat `position`s.

    owner : for each of them, the number of its place
    """
    sums = _sums(tile.variables[name], layers.uncertainty_of(tile, name), owner, position, places)
    count = sums[_COUNT]
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = sums[_SUM] / count
        spread = np.sqrt(np.maximum(sums[_SQUARES] / count - mean**2, 0))
        return mean, spread, uncertainty.of_mean(sums[_SIGMA], count), count


def _table(
    tile: xr.Dataset, main: str, chosen: np.ndarray, members: Sequence[Members], masked: list[str]
) -> pd.DataFrame:
    """Of one date; `place` is still the position."""
    values, dims = tile.variables[main], layers.pixel_dims(tile)
    if tuple(dim for dim in values.dims if dim != "band") != dims:
        raise ParameterError(f"{main} has no value for each pixel. Choose another variable.")
    owner = np.repeat(np.arange(len(members)), [len(place.pixels) for place in members])
    position = np.concatenate([place.pixels for place in members])
    bits = np.ravel(flags.of_pixels(tile).values)[position] if len(position) else np.zeros(0, "u2")
    is_used = bits & flags.ruling_out(masked) == 0
    mean, spread, sigma, count = statistics(tile, main, owner[is_used], position[is_used], len(chosen))

    seen = np.zeros(len(chosen), "u2")
    np.bitwise_or.at(seen, owner, bits)
    used = np.bincount(owner[is_used], minlength=len(chosen))
    # Pixels that no flag explains are empty, in all bands or in some.
    seen[count.max(axis=1) < used] |= flags.BIT["no_data"]
    lacking = np.where(count < count.max(axis=1, keepdims=True), flags.BIT["incomplete"], 0)
    words = [
        [
            " ".join(filter(None, (place.remark, *flags.names_in(int(own) | more))))
            for more in (0, flags.BIT["incomplete"])
        ]
        for place, own in zip(members, seen)
    ]
    columns: dict[str, Any] = {"place": np.repeat(chosen, count.shape[1])}
    if "band" in values.dims:
        labels = ["band_name", "wavelength"] + ["band"] * (not layers.has_wavelengths(tile))
        columns |= {key: np.tile(tile[key].values, len(chosen)) for key in labels if key in tile.coords}
    columns |= {
        main: mean.ravel(),
        "spread": spread.ravel(),
        "uncertainty": sigma.ravel(),
        "pixels": count.ravel().astype(int),
        "flags": np.take_along_axis(np.array(words, object), (lacking > 0).astype(int), axis=1).ravel(),
    }
    return pd.DataFrame(columns)


def _sums(
    values: xr.Variable, sigma: xr.Variable | None, owner: np.ndarray, position: np.ndarray, places: int
) -> np.ndarray:
    """(4, place, band): the count, sum and sum of squares of the values, and the sum of their sigmas.

    Only the strips that hold a pixel are computed, and each block is reduced as soon as it is read.
    """
    cubes = [_as_cube(one) for one in (values, sigma) if one is not None]
    cubes = [cube.rechunk((*cubes[0].chunks[:2], -1)) for cube in cubes]
    width, tops = cubes[0].shape[2], np.cumsum([0, *cubes[0].chunks[1]])
    parts, owners = [], []
    for strip, (top, bottom) in enumerate(pairwise(tops)):
        here = (position >= top * width) & (position < bottom * width)
        if here.any():
            present, row = np.unique(owner[here], return_inverse=True)
            adds = sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
            reduce = partial(_block_sums, position[here] - top * width, adds)
            blocks = [cube.blocks[:, strip] for cube in cubes]
            chunks = (cubes[0].chunks[0], (len(present),), (4,))
            parts.append(da.map_blocks(reduce, *blocks, chunks=chunks, meta=np.empty((0, 0, 0))))
            owners.append(present)
    sums = np.zeros((4, places, cubes[0].shape[0]))
    for present, part in zip(owners, dask.compute(*parts)):
        sums[:, present] += part.T
    return sums


def _as_cube(variable: xr.Variable) -> da.Array:
    """As (band, row, column), whichever of these it lacks."""
    data = variable.data if variable.chunks else da.from_array(np.asarray(variable.values), -1, name=False)
    data = data if "band" in variable.dims else data[None]
    while data.ndim < 3:
        data = data[:, None]
    return data


def _block_sums(position: np.ndarray, adds: sparse.csr_array, *blocks: np.ndarray) -> np.ndarray:
    values, *sigma = (block.reshape(len(block), -1)[:, position].T.astype(float) for block in blocks)
    known = np.isfinite(values)
    values = np.where(known, values, 0)
    terms = known.astype(float), values, values**2, np.where(known, sigma[0] if sigma else np.nan, 0)
    return np.array([adds @ term for term in terms]).T
