"""Orthorectification: both detectors and all layers onto the map, in a single resampling."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import rioxarray  # noqa: F401  (registers the .rio accessor)
import xarray as xr

from enmap_nb.errors import OutsideError, ProductError
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.resample import Method
from enmap_nb.l1c import seams
from enmap_nb.l1c.grids import Target
from enmap_nb.l1c.plans import Layout, Plans, lay_out
from enmap_nb.model import BACKGROUND, adjacent_runs, grid_dims, merged_test_flags
from enmap_nb.records import note, warn
from enmap_nb.scene import defects, footprint
from enmap_nb.scene.georeference import recorded_shape, without_rigorous_model
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.scene.recipe import Recipe

# Outside the swath; other integer layers are zero there.
BACKGROUNDS = {"classes": BACKGROUND, "pixel_mask": 255, "land_water": 255}
# Directions jump from 360° to 0°, so they are not interpolated.
DIRECTIONS = ("sun_azimuth", "view_azimuth", "aspect")


def orthorectify(
    tiles: Sequence[xr.Dataset], target: Target, dem: Dem, *, resampling: str, alone: bool = False
) -> list[xr.Dataset]:
    """L1C tiles, lazy and sorted by wavelength. Tiles that lie outside a given raster are left out."""
    results, outside = [], []
    for run in adjacent_runs(tiles, alone=alone):
        for extended in seams.extend([defects.fill(tile) for tile in run]):
            if (mapped := to_map(extended, target, dem, resampling=resampling)) is None:
                outside.append(str(extended.tile.attrs["tile"]))
            else:
                results.append(_by_wavelength(mapped).assign_attrs(level="L1C"))
    if not results and target.within is not None:
        raise OutsideError("The study area lies just outside the scene, or outside l1c.grid. Make it larger.")
    if not results:
        raise ProductError("The raster l1c.grid does not overlap the scene. Give a raster of that place.")
    if outside and target.within is None:
        text = f"Outside l1c.grid, and left out: tile {', '.join(outside)}."
        results[0] = note(results[0], text, code="tiles_outside_grid", tiles=list(map(int, outside)))
    return results


def to_map(extended: seams.Extended, target: Target, dem: Dem, *, resampling: str) -> xr.Dataset | None:
    """One tile on its window of the target, with its bands in the order that they had."""
    tile = _without_foreign_masks(extended.tile)
    on_map = footprint.map_grid(tile) is not None
    if target.grid is None and "displacement" not in tile:
        reason = "The cube does not say where each pixel lies, so it stays in sensor geometry."
        return tile if on_map else warn(tile, reason, code="not_orthorectified")
    layout = lay_out(extended, target, dem)
    if layout is None:
        return None
    if resampling == "auto":
        resampling = "bilinear" if on_map or "rpc" in tile else "nearest"

    rows, columns = grid_dims(tile)
    on_grid = [str(name) for name, layer in tile.items() if layer.dims[-2:] == (rows, columns)]
    layers = {
        name: _resample(extended, name, layout, resampling)  # type: ignore[arg-type]
        for name in on_grid
        if name not in ("longitude", "latitude")
    }
    _merge_test_flags(layers)
    rest = (
        without_rigorous_model(tile)
        .drop_dims([rows, columns])
        .drop_vars(["displacement", "lean", "spatial_ref"], errors="ignore")
    )
    rest.attrs = {key: value for key, value in tile.attrs.items() if key not in ("map_transform", "map_crs")}
    if "rpc" in tile and not on_map:
        rest.attrs |= dict(zip(("scene_lines", "scene_columns"), recorded_shape(tile)))
    return _georeferenced(rest.assign(layers), layout.grid).assign_attrs(resampling=resampling)


def _without_foreign_masks(tile: xr.Dataset) -> xr.Dataset:
    """Of an L1B cut down to its SWIR bands, the layers on the VNIR grid have no model that places them."""
    if "line" not in tile.dims or "frame_time_vnir" not in tile or "VNIR" in tile["detector"].values:
        return tile
    foreign = [
        str(name)
        for name, layer in tile.items()
        if layer.dims == ("line", "column") and not str(name).endswith("_swir")
    ]
    text = f"Without a VNIR band, the layers on its grid are left out: {', '.join(foreign)}."
    return note(tile.drop_vars(foreign), text, code="vnir_layers_left_out") if foreign else tile


def _resample(extended: seams.Extended, name: str, layout: Layout, method: Method) -> xr.Variable:
    variable = extended.tile[name]
    if "band" in variable.dims:
        group, keystone = layout.group, layout.keystone
    else:
        group, keystone = np.array([layout.group.max() if name == "test_flags_swir" else 0]), None
    fill = BACKGROUNDS.get(name, 0) if variable.dtype.kind != "f" else np.nan
    parts = extended.parts(name)
    data = da.map_blocks(
        _block,
        *parts,
        resampler=_Resampler(
            layout.plans, group, keystone, "nearest" if name in DIRECTIONS else method, fill
        ),
        chunks=(parts[0].chunks[0], *((size,) for size in layout.grid.shape)),
        meta=np.empty((0, 0, 0), np.float32 if variable.dtype.kind == "f" else variable.dtype),
    )
    attrs = {key: value for key, value in variable.attrs.items() if key != "grid_mapping"}
    if "band" in variable.dims:
        return xr.Variable(("band", "y", "x"), data, attrs)
    return xr.Variable(("y", "x"), data[0], attrs)


@dataclass(frozen=True, eq=False)
class _Resampler:
    plans: Recipe[Plans]
    group: np.ndarray
    keystone: np.ndarray | None
    method: Method
    fill: float


def _block(*parts: np.ndarray, resampler: _Resampler, block_info: Any = None) -> np.ndarray:
    bands = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
    first, _ = block_info[None]["array-location"][0]
    group = resampler.group[first : first + len(bands)]
    plans = resampler.plans.get()
    results = []
    for span in _spans(np.diff(group) != 0):
        keystone = None if resampler.keystone is None else resampler.keystone[first:][span]
        results.append(
            plans[group[span.start]].apply(bands[span], resampler.method, keystone, resampler.fill)
        )
    return results[0] if len(results) == 1 else np.concatenate(results)


def _spans(breaks: np.ndarray) -> list[slice]:
    """The stretches of a sequence, given for each pair of neighbours whether a new one starts."""
    edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(breaks) + 1]
    return [slice(*pair) for pair in pairwise(edges)]


def _merge_test_flags(layers: dict[str, xr.Variable]) -> None:
    parts = [layers.pop(name) for name in ("test_flags_vnir", "test_flags_swir") if name in layers]
    if parts:
        layers["test_flags"] = parts[0].copy(data=merged_test_flags(parts[0].data, parts[-1].data))


def _georeferenced(tile: xr.Dataset, grid: MapGrid) -> xr.Dataset:
    rows, columns = grid.shape
    centres = {"y": grid.to_map(np.arange(rows), 0)[1], "x": grid.to_map(0, np.arange(columns))[0]}
    tile = tile.assign_coords(centres).rio.write_crs(grid.projection.wkt, inplace=True)
    return tile.rio.write_transform(grid.transform, inplace=True).rio.write_coordinate_system(inplace=True)


def _by_wavelength(tile: xr.Dataset) -> xr.Dataset:
    """Blocks are cut and not shuffled, so that no pixel is copied."""
    order = np.argsort(tile["wavelength"].values, kind="stable")
    spans = _spans(np.diff(order) != 1)
    cubes = {
        name: xr.Variable(
            layer.dims,
            da.concatenate([layer.data[order[span][0] : order[span][-1] + 1] for span in spans]),
            layer.attrs,
        )
        for name, layer in tile.items()
        if layer.dims[:1] == ("band",) and layer.ndim == 3
    }
    tile = tile.drop_vars(list(cubes)).isel(band=order).assign(cubes)
    return tile.assign_coords(band=tile["band"].copy(data=np.arange(1, len(order) + 1)).variable)
