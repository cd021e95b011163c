"""L1C as stages, and `orthorectify`, which calls them in order. Notebook 03 gives each stage a cell.

The stages before `resample` change sensor models and no position of a pixel, so radiance is resampled once.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, overload

import xarray as xr

from enmap_nb import records
from enmap_nb.catalog import references as catalog
from enmap_nb.errors import ParameterError
from enmap_nb.formats.auxiliary.reference import open_reference
from enmap_nb.geometry.earth import Pair
from enmap_nb.l1c import coregistration, grids, inputs, models, ortho, pointing
from enmap_nb.l1c import geolayer as geolayers
from enmap_nb.l1c.parameters import Parameters
from enmap_nb.model import adjacent_runs
from enmap_nb.scene import defects, footprint, stripes, terrain, viewing
from enmap_nb.scene.parameters import DemLike, PathLike, as_dem
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.scene.stage import (
    Datatake,
    arguments_of,
    as_datatake,
    checked,
    recorded,
    stage,
    stages_of,
    with_arguments,
)

DEFAULT = Parameters()
References = PathLike | Sequence[PathLike] | None
# In the provenance: what the tie points of a tile's run gave.
FIGURES = "registration"


@overload
def orthorectify(
    tile: xr.Dataset, *, dem: DemLike = None, reference: References = None, **parameters: Any
) -> xr.Dataset: ...
@overload
def orthorectify(
    tile: Sequence[xr.Dataset], *, dem: DemLike = None, reference: References = None, **parameters: Any
) -> Datatake: ...
def orthorectify(
    tile: xr.Dataset | Sequence[xr.Dataset],
    *,
    dem: DemLike = None,
    reference: References = None,
    **parameters: Any,
) -> xr.Dataset | Datatake:
    """Radiance on a map grid (L1C), with each pixel's elevation and angles. The result is lazy.

    tile : a tile, or the tiles of a datatake, which are adjusted together and join without a seam. A tile is
        an L1B with its sensor models, a cube with `longitude` and `latitude` for each pixel, or on a map.
    dem : a raster of elevations, several, or the `dem` parameters; without it the ground is level
    reference : one or more orthoimages to which the pointing is adjusted, or folders of them; `"auto"`
        downloads Sentinel-2 scenes
    parameters : those of the section `l1c`, such as `crs="EPSG:3035"` or `pixel_size=20`
    """
    p = checked(Parameters, {"reference": reference, **parameters}, "orthorectify")
    if not p.orthorectify:
        raise ParameterError("orthorectify=False makes no L1C. Give the L1B to correct_atmosphere instead.")
    if p.geolayer:
        raise ParameterError("orthorectify gives the L1C alone. Call enmap_nb.geolayer for the geolayer.")
    aligned = _registered(as_datatake(tile, "orthorectify"), dem, p)
    mapped = resample(
        aligned, dem=dem, crs=p.crs, pixel_size=p.pixel_size, grid=p.grid, resampling=p.resampling
    )
    done = [with_arguments(tile, recorded("l1c", p)) for tile in add_angles(mapped, dem=dem)]
    return done[0] if isinstance(tile, xr.Dataset) else done


@overload
def geolayer(
    tiles: xr.Dataset, /, *, dem: DemLike = None, reference: References = None, **parameters: Any
) -> xr.Dataset: ...
@overload
def geolayer(
    tiles: Sequence[xr.Dataset], /, *, dem: DemLike = None, reference: References = None, **parameters: Any
) -> Datatake: ...
def geolayer(
    tiles: xr.Dataset | Sequence[xr.Dataset],
    /,
    *,
    dem: DemLike = None,
    reference: References = None,
    **parameters: Any,
) -> xr.Dataset | Datatake:
    """Where each pixel of an L1B lies, by the very geometry that `orthorectify` uses with these arguments.

    The lazy result is on the L1B's `line` and `column`, with `longitude_vnir`, `latitude_vnir` [degree,
    WGS 84] and `height_vnir` [m above the ellipsoid] of the pixels' centres, and the same for `swir`.
    """
    p = checked(Parameters, {"reference": reference, "geolayer": True, **parameters}, "geolayer")
    if unused := sorted(parameters.keys() & {"crs", "pixel_size", "grid", "resampling", "geolayer"}):
        raise ParameterError(f"geolayer does not take '{unused[0]}': it gives longitudes and latitudes.")
    done = locate_pixels(_registered(as_datatake(tiles, "geolayer"), dem, p), dem=dem, geolayer=True)
    return done[0] if isinstance(tiles, xr.Dataset) else done


def _registered(tiles: Datatake, dem: DemLike, p: Parameters) -> Datatake:
    """The stages up to the final sensor models."""
    if p.aoi is not None or p.aoi_margin != "auto":
        raise ParameterError("aoi is for commands and notebooks. Give the last result to enmap_nb.clip.")
    scene = prepare(
        list(map(_anew, tiles)), dem=dem, sensor_model=p.sensor_model, each_tile_alone=p.each_tile_alone
    )
    for tile in scene:
        inputs.require_positions(tile)
    scene, reference = catalog.resolve(scene, p) if p.adjust else (scene, p.reference)
    repaired = repair(scene, destripe=p.destripe)
    pointed = adjust_pointing(repaired, dem=dem, reference=reference, adjust=p.adjust)
    return align_detectors(pointed, dem=dem, coregister=p.coregister)


@stage("l1c", Parameters)
def prepare(
    tiles: Datatake,
    *,
    dem: DemLike = None,
    sensor_model: models.Choice = DEFAULT.sensor_model,
    each_tile_alone: bool = DEFAULT.each_tile_alone,
) -> Datatake:
    """Check the tiles and the DEM, choose the sensor model, and give adjacent tiles one continuous ground.

    The later stages keep to `each_tile_alone`, and must be given the same `dem`.
    """
    heights = as_dem(dem)
    chosen = [models.choose(tile, sensor_model) for tile in inputs.checked(tiles)]
    prepared = terrain.prepare(chosen, heights, alone=each_tile_alone)
    return [with_arguments(_without_figures(tile), recorded("dem", heights)) for tile in prepared]


@stage("l1c", Parameters, after="prepare")
def repair(tiles: Datatake, *, destripe: bool | Literal["auto"] = DEFAULT.destripe) -> Datatake:
    """Fill defective samples and remove stripes, before resampling spreads them to their neighbours."""
    return [stripes.remove(defects.fill(tile), enabled=destripe) for tile in tiles]


@stage("l1c", Parameters, after="repair")
def adjust_pointing(
    tiles: Datatake, *, dem: DemLike = None, reference: References = None, adjust: bool = DEFAULT.adjust
) -> Datatake:
    """Correct the sensor models by tie points with `reference`, or else with the shaded DEM.

    The tiles carry their tie points as `pointing_points` until they are resampled.
    """
    heights, alone = _prepared_with(tiles, dem, "adjust_pointing")
    if not adjust:
        return tiles
    if "auto" in reference:  # type: ignore[operator]
        raise ParameterError(
            'adjust_pointing takes files. Give "auto" to orthorectify, or as l1c.reference in the settings.'
        )
    references = open_reference(reference)  # type: ignore[arg-type]  # the stage has made it a list of paths
    adjusted, outcomes = pointing.adjust(tiles, references, heights, alone=alone)
    return [
        _with_figures(tile, {"tiles": outcome.tiles, **outcome.figures()}).assign(
            {pointing.POINTS: outcome.as_variable()}
        )
        for run, outcome in zip(adjacent_runs(adjusted, alone=alone), outcomes)
        for tile in run
    ]


@stage("l1c", Parameters, after="adjust_pointing")
def align_detectors(
    tiles: Datatake, *, dem: DemLike = None, coregister: bool = DEFAULT.coregister
) -> Datatake:
    """Correct one detector's model to fit the other's, by tie points in the wavelengths that both record.

    The tiles carry their tie points as `alignment_points` until they are resampled.
    """
    heights, alone = _prepared_with(tiles, dem, "align_detectors")
    if not coregister:
        return tiles
    fixed = pointing.matched_detector(pointing.outcomes_of(tiles))
    aligned, outcomes = coregistration.align(tiles, heights, fixed=fixed, alone=alone)
    return [
        _with_figures(tile, coregistration.metrics([outcome])).assign(
            {coregistration.POINTS: outcome.as_variable()}
        )
        for run, outcome in zip(adjacent_runs(aligned, alone=alone), outcomes)
        for tile in run
    ]


@stage("l1c", Parameters, after="align_detectors")
def resample(
    tiles: Datatake,
    *,
    dem: DemLike = None,
    crs: str = DEFAULT.crs,
    pixel_size: float | None = DEFAULT.pixel_size,
    grid: Path | None = DEFAULT.grid,
    resampling: Literal["auto", "nearest", "bilinear", "cubic"] = DEFAULT.resampling,
    within: Pair | None = None,
) -> Datatake:
    """Lay all tiles on one map grid, with bands sorted by wavelength. Tiles outside `grid` are left out.

    within : longitudes and latitudes; only the window around them is resampled
    """
    heights, alone = _prepared_with(tiles, dem, "resample")
    tiles = [tile.drop_vars([pointing.POINTS, coregistration.POINTS], errors="ignore") for tile in tiles]
    target = replace(grids.choose(tiles, crs=crs, pixel_size=pixel_size, like=grid), within=within)
    return ortho.orthorectify(tiles, target, heights, resampling=resampling, alone=alone)


@stage("l1c", Parameters, after="align_detectors")
def locate_pixels(tiles: Datatake, *, dem: DemLike = None, geolayer: bool = True) -> Datatake:
    """Each tile's geolayer, a product beside the L1C; none without `geolayer`."""
    heights, _ = _prepared_with(tiles, dem, "locate_pixels")
    return [geolayers.of_tile(tile, heights) for tile in tiles if geolayer]


@stage("l1c", Parameters, after="resample")
def add_angles(tiles: Datatake, *, dem: DemLike = None) -> Datatake:
    """Add each pixel's elevation, its directions to the sun and the sensor, and its detector columns."""
    heights, _ = _prepared_with(tiles, dem, "add_angles")
    return [viewing.complete(tile, heights) for tile in tiles]


def metrics(tiles: xr.Dataset | Sequence[xr.Dataset]) -> dict[str, object]:
    """The grid of L1C tiles and how well they were registered; of several runs of tiles, the worst."""
    datatake = as_datatake(tiles, "metrics")
    runs = [records.provenance(tile).get(FIGURES, {}) for tile in datatake]
    once = {(tile.attrs["datatake"], *run.get("tiles", ())): run for tile, run in zip(datatake, runs)}
    figures = grids.Target(footprint.map_grid(datatake[0])).summary() | pointing.combined(list(once.values()))
    offsets = [run[coregistration.OFFSET] for run in runs if coregistration.OFFSET in run]
    return figures | ({coregistration.OFFSET: max(offsets)} if offsets else {})


def _with_figures(tile: xr.Dataset, figures: dict[str, Any]) -> xr.Dataset:
    return records.record(tile, **{FIGURES: {**records.provenance(tile).get(FIGURES, {}), **figures}})


def _without_figures(tile: xr.Dataset) -> xr.Dataset:
    """Those of an L1C that is registered again are out of date."""
    return records.record(tile, **{FIGURES: {}}) if FIGURES in records.provenance(tile) else tile


def _prepared_with(tiles: Datatake, dem: DemLike, caller: str) -> tuple[Dem, bool]:
    """The DEM and `each_tile_alone`. Corrections hold only on the ground for which they were found."""
    heights = as_dem(dem)
    for given in map(arguments_of, tiles):
        if other := [name for name, value in recorded("dem", heights).items() if given.get(name) != value]:
            raise ParameterError(
                f"l1c.{caller} got another {other[0]} than l1c.prepare, which had {given.get(other[0])}. "
                "Give all stages the same dem."
            )
    return heights, bool(arguments_of(tiles[0])["l1c.each_tile_alone"])


def _anew(tile: xr.Dataset) -> xr.Dataset:
    """A finished L1C may be co-registered or projected again, as it could be after it was stored."""
    return records.for_history(tile) if "l1c.add_angles" in stages_of(tile) else tile
