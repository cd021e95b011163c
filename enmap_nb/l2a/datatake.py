"""What L2A's stages share: the one loop over a datatake's runs, and the check that it is still whole."""

import json
from collections.abc import Callable, Sequence
from functools import update_wrapper
from itertools import groupby
from typing import Any, Concatenate, ParamSpec

import numpy as np
import xarray as xr

from enmap_nb.errors import ParameterError
from enmap_nb.l2a.parameters import Parameters
from enmap_nb.l2a.runs import Run
from enmap_nb.model import grid_dims
from enmap_nb.scene import points
from enmap_nb.scene.stage import Datatake, Stage, stage

ATTRIBUTES = ADJACENT, EXTENT = "adjacent_tiles", "estimated_extent"

P = ParamSpec("P")


def l2a_stage(after: str | None = None) -> Callable[[Callable[Concatenate[Datatake, P], Datatake]], Stage[P]]:
    """As `scene.stage.stage`; a single spectrum or a list of points also comes back in its own shape."""

    def decorate(function: Callable[Concatenate[Datatake, P], Datatake]) -> Stage[P]:
        staged = stage("l2a", Parameters, after=after)(function)

        def run(tiles: Any, /, *args: Any, **kwargs: Any) -> Any:
            if isinstance(tiles, xr.Dataset):
                return points.shaped_like(staged(points.as_image(tiles), *args, **kwargs), tiles)
            if isinstance(tiles, list | tuple) and tiles and all(map(_has_no_grid, tiles)):
                return [run(tile, *args, **kwargs) for tile in tiles]
            return staged(tiles, *args, **kwargs)

        return update_wrapper(run, function)  # type: ignore[return-value]

    return decorate


def _has_no_grid(tile: object) -> bool:
    return isinstance(tile, xr.Dataset) and points.is_list(tile)


def mark(run: Run) -> list[xr.Dataset]:
    """Note in each tile which tiles its estimates come from, and which pixels and bands it has."""
    numbers = [int(tile.attrs["tile"]) for tile in run]
    return [tile.assign_attrs({ADJACENT: numbers, EXTENT: json.dumps(_extent(tile))}) for tile in run]


def adjacent_tiles(tile: xr.Dataset) -> list[int]:
    return np.atleast_1d(tile.attrs.get(ADJACENT, [])).tolist()


def each_run(step: Callable[[Run], list[xr.Dataset]], tiles: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Apply a step that estimates from the scene to each run of adjacent tiles."""
    return [tile for run in runs_of(tiles) for tile in step(run)]


def runs_of(tiles: Sequence[xr.Dataset]) -> list[list[xr.Dataset]]:
    """The runs as the first stage found them. A part of one is refused: it would give other estimates."""
    runs: list[list[xr.Dataset]] = []
    for (_, numbers), group in groupby(tiles, lambda tile: (tile.attrs["datatake"], adjacent_tiles(tile))):
        members = list(group)
        for first in range(0, len(members), len(numbers)):
            runs.append(run := members[first : first + len(numbers)])
            if [tile.attrs["tile"] for tile in run] != numbers:
                raise ParameterError(
                    f"This stage estimates from tiles {', '.join(map(str, numbers))} together, and got "
                    "a part of them. Give them all, or choose tiles before the first stage."
                )
    if any(_extent(tile) != json.loads(tile.attrs[EXTENT]) for tile in tiles):
        raise ParameterError(
            "This stage estimates from the whole scene, and pixels or bands were cut away since the "
            "first stage. Cut before `prepare`, or from `invert` on."
        )
    return runs


def has_all_bands(tile: xr.Dataset) -> bool:
    return _extent(tile)["band"] == json.loads(tile.attrs[EXTENT])["band"]


def _extent(tile: xr.Dataset) -> dict[str, list[float]]:
    """Count, first and last of the coordinates along each dimension."""
    axes = {dim: tile[dim].values for dim in ("band", *grid_dims(tile))}
    return {dim: [len(at), round(float(at[0]), 6), round(float(at[-1]), 6)] for dim, at in axes.items()}
