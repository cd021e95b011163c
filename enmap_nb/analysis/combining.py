"""Mosaics and stacks of tiles, across map projections and band sets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from enmap_nb import model, portable, records
from enmap_nb.analysis import band_sets, flags, inputs, layers, pixels, placement
from enmap_nb.analysis.inputs import Tiles
from enmap_nb.analysis.painting import NOTHING, Canvas
from enmap_nb.errors import ProductError
from enmap_nb.formats.products import RATINGS
from enmap_nb.records import Finding

# Tiles that start within this time of each other are one overpass.
OVERPASS = np.timedelta64(10, "m")
# From the least harmful to the most: a pixel has the rank of its worst flag.
RANKED = ("haze", "cirrus", "saturated", "implausible", "incomplete", "cloud_shadow", "cloud")
# One band of each detector tells whether a pixel has data [nm].
_PROBES = (560.0, 1650.0)
# Centres that differ by more than these [nm] get a note and a warning; so do widths beyond this factor.
SHIFT_NOTED, UNLIKE_CENTRE, UNLIKE_WIDTH = 0.05, 3.0, 1.5
# They describe one tile's own detector or grid.
_NOT_COMBINED = ("source_column_vnir", "source_column_swir")
_OF_ONE_GRID = ("map_transform", "map_crs", "scene_lines", "scene_columns", "source", portable.TABLES)
_IDENTITY = ("level", "datatake", "tile", "processor_version", "processing_time")


def mosaic(tiles: Tiles, *, aoi: Any = None, crs: Any = None) -> xr.Dataset:
    """Join tiles into one lazy image, with their flags and uncertainty.

    tiles : products on a map, or their paths; a path may hold several
    aoi : a study area, as for `clip`
    crs : of the result; by default that of most tiles

    Each pixel takes its whole spectrum from one tile: a clear one before a cloudy one, and among equals the
    first. `source_tile` says which. Tiles on another grid give their nearest pixel.
    """
    found = [date for tile in inputs.tiles_of(tiles) for date in inputs.each_date(tile)]
    result = _combined(found, aoi, crs, by_date=False)
    if len(dates := overpasses(found)) > 1:
        text = f"The mosaic mixes {len(dates)} overpasses; source_tile says which tile gave each pixel."
        result = records.note(result, text, code="dates_mixed", overpasses=len(dates))
    return result


def stack(tiles: Tiles, *, aoi: Any = None, crs: Any = None) -> xr.Dataset:
    """A lazy time series on one grid, with the dimension `time` (UTC) first and rising.

    The tiles of one overpass become one mosaic. The arguments are those of `mosaic`.
    """
    found = [date for tile in inputs.tiles_of(tiles) for date in inputs.each_date(tile)]
    if timeless := [tile for tile in found if np.isnat(inputs.time_of(tile))]:
        raise ProductError(
            f"{layers.name_of(timeless[0])} does not say when it was taken. "
            "Set its attribute start_time, such as '2024-06-01T10:30:00Z'."
        )
    return _combined(found, aoi, crs, by_date=True)


def as_one(tiles: Tiles) -> xr.Dataset:
    """One tile as it is; the mosaic of one overpass; or the stack of several."""
    found = inputs.tiles_of(tiles)
    if len(found) == 1:
        return found[0]
    return stack(found) if is_series(found) else mosaic(found)


def is_series(tiles: Sequence[xr.Dataset]) -> bool:
    return any("time" in tile.dims for tile in tiles) or len(overpasses(tiles)) > 1


def overpasses(tiles: Sequence[xr.Dataset]) -> list[list[int]]:
    """Positions of the tiles, grouped by rising time. Within a group they keep their order."""
    times = np.array([inputs.time_of(tile) for tile in tiles])
    order = np.argsort(times, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(times[order]) > OVERPASS) + 1)
    return [sorted(group.tolist()) for group in groups]


def _combined(tiles: list[xr.Dataset], aoi: Any, crs: Any, *, by_date: bool) -> xr.Dataset:
    _check_alike(tiles)
    area, found = None, []
    if aoi is not None:
        area, near = pixels.tiles_in(tiles, aoi)
        if left_out := len(tiles) - len(near):
            text = f"{left_out} of {len(tiles)} tiles lie outside the study area, and were left out."
            found.append(Finding("tiles_outside", "note", text, {"tiles": left_out}))
        tiles = near
    own = [grid for tile in tiles if (grid := placement.grid_of(tile))]
    grid = placement.common_grid(own, crs, area)
    if moved := sum(one.offset_in(grid) is None for one in own):
        text = f"{moved} of {len(own)} tiles lie on another grid; their pixels moved by up to half a pixel."
        found.append(Finding("regridded", "note", text, {"tiles": moved}))
    ranks = [_rank(tile) for tile in tiles]
    result, sources = _sources(tiles, ranks, grid, found)
    likes = {name: layer for source in reversed(sources) for name, layer in source.items()}
    found += _of_missing_layers(sources, layers.quantity(tiles[0]))
    groups = overpasses(tiles) if by_date else [list(range(len(tiles)))]
    dates = []
    for group in groups:
        canvas = Canvas(grid, [own[at] for at in group], [ranks[at] for at in group])
        dates.append(
            {
                name: canvas.paint(
                    [sources[at].get(name) for at in group], like, layers.fill_value(name, like.dtype)
                )
                for name, like in likes.items()
            }
        )
    times = [min(inputs.time_of(tiles[at]) for at in group) for group in groups]
    if by_date:
        stacked = {name: xr.Variable.concat([date[name] for date in dates], "time") for name in likes}
        result = result.assign(stacked).assign_coords(time=("time", times, {"standard_name": "time"}))
    else:
        result = result.assign(dates[0])
    result = records.add_findings(result.assign_attrs(_attributes(tiles)), found)
    if area is not None:
        result = pixels.cut(result, area)
    return layers.finished(result, "stack" if by_date else "mosaic", tiles=[_label(tile) for tile in tiles])


def _check_alike(tiles: Sequence[xr.Dataset]) -> None:
    first = layers.quantity(tiles[0])
    for tile in tiles:
        if placement.grid_of(tile) is None:
            raise ProductError(f"{layers.name_of(tile)} is not on a map. Orthorectify it first.")
        name = layers.quantity(tile)
        if name != first or ("band" in tile[name].dims) != ("band" in tiles[0][first].dims):
            raise ProductError(
                f"{layers.name_of(tile)} holds {name}, unlike the first tile's {first}. "
                "Give tiles of one level."
            )
        if _meaning(tile) != _meaning(tiles[0]):
            raise ProductError(
                f"{layers.name_of(tile)} holds {_meaning(tile)}, unlike the first tile's "
                f"{_meaning(tiles[0])}. Combine the tiles first, and compute it from the result."
            )


def _meaning(tile: xr.Dataset) -> str:
    """Tells apart the results of spectral tools that share a variable's name."""
    name = layers.quantity(tile)
    label = str(tile[name].attrs.get("long_name", ""))
    is_derived = label.startswith(("continuum-removed", "derivative", "band depth"))
    return str(tile[name].attrs.get("formula", label if is_derived else name))


def _sources(
    tiles: Sequence[xr.Dataset], ranks: Sequence[xr.Variable], grid: placement.Grid, found: list[Finding]
) -> tuple[xr.Dataset, list[dict[str, xr.Variable]]]:
    """The result's coordinates, and each tile's layers on the common bands. Adds to `found`."""
    result, matches = grid.as_dataset(), list[band_sets.Match]()
    if "band" in tiles[0].dims:
        bands, matches = band_sets.common(tiles)
        result, good = result.assign_coords(bands.coords), bands["good_band"].values
        interpolated = int(np.any([match.share > 0 for match in matches], axis=0).sum())
        missing = int((~np.all([match.known for match in matches], axis=0) & good).sum())
        if interpolated or missing:
            text = (
                f"The tiles' bands differ: {interpolated} bands were interpolated to common centres, "
                f"and {missing} are empty where a tile lacks them."
            )
            found.append(
                Finding("band_sets_differ", "note", text, {"interpolated": interpolated, "missing": missing})
            )
        found += _of_unlike_bands(tiles, bands, matches)
    sources = []
    for number, tile in enumerate(tiles):
        dims, source = layers.pixel_dims(tile), {}
        for name in layers.per_pixel(tile):
            layer = tile.variables[name]
            if (
                layer.dims[:-2] in ((), ("band",))
                and layer.dtype.kind in "biuf"
                and name not in _NOT_COMBINED
            ):
                source[name] = matches[number].apply(name, layer) if layer.ndim > 2 else layer
        if "quality_flags" not in tile and any("quality_flags" in other for other in tiles):
            source["quality_flags"] = xr.Variable(dims, flags.of_pixels(tile).data, _bits_attrs(tiles))
        if "classes" not in tile and (like := next((one for one in tiles if "classes" in one), None)):
            # The layer's usual fill would say that the tile has no data.
            classes = np.uint8(model.BACKGROUND) * (ranks[number].data == NOTHING)
            source["classes"] = xr.Variable(dims, classes, like["classes"].attrs)
        numbers = (ranks[number].data != NOTHING).astype("u2") * np.uint16(number + 1)
        attrs = {"long_name": "position of the tile that gave the pixel, from 1; 0 for none"}
        sources.append(source | {"source_tile": xr.Variable(dims, numbers, attrs)})
    return result, sources


def _of_unlike_bands(
    tiles: Sequence[xr.Dataset], bands: xr.Dataset, matches: Sequence[band_sets.Match]
) -> list[Finding]:
    """Bands are matched by their centres, which neither makes them as wide nor moves the near ones."""
    if not all(map(layers.has_wavelengths, tiles)):
        return []
    shift, ratio, found = 0.0, 1.0, []
    for tile, match in zip(tiles, matches):
        used = match.known & bands["good_band"].values
        apart = np.abs(tile["wavelength"].values[match.lower] - bands["wavelength"].values)
        widths = tile["fwhm"].values[match.lower][used] / bands["fwhm"].values[used]
        shift = max(shift, float(apart[used & (match.share == 0)].max(initial=0)))
        ratio = max(ratio, float(np.maximum(widths, 1 / widths).max(initial=1)))
    if ratio > UNLIKE_WIDTH or shift > UNLIKE_CENTRE:
        text = (
            f"Unlike bands were taken as one: their widths differ by a factor of up to {ratio:.1f}, and "
            f"their centres by up to {shift:.1f} nm. Give each tile to resample_bands first."
        )
        found.append(Finding("bands_unlike", "warning", text, {"width_ratio": ratio, "shift_nm": shift}))
    elif shift > SHIFT_NOTED:
        text = (
            f"Bands whose centres differ by up to {shift:.2f} nm were taken as one. That shows as a step "
            "between tiles on steep slopes, such as the red edge."
        )
        found.append(Finding("band_centres_differ", "note", text, {"shift_nm": shift}))
    return found


def _bits_attrs(tiles: Sequence[xr.Dataset]) -> dict[Any, Any]:
    return next(tile["quality_flags"].attrs for tile in tiles if "quality_flags" in tile)


def _of_missing_layers(sources: Sequence[dict[str, xr.Variable]], name: str) -> list[Finding]:
    effects = {"cloud": "their pixels count as clear", f"{name}_uncertainty": "it is empty for their pixels"}
    found = []
    for layer, effect in effects.items():
        if 0 < (count := sum(layer not in source for source in sources)) < len(sources):
            text = f"{count} of {len(sources)} tiles have no layer {layer}, so {effect}."
            found.append(Finding("layer_missing", "note", text, {"layer": layer, "tiles": count}))
    return found


def _rank(tile: xr.Dataset) -> xr.Variable:
    """Lower is better. A pixel that was masked still gives its flags where no tile has a value."""
    values = tile.variables[layers.quantity(tile)]
    if "band" in values.dims:
        good = np.flatnonzero(model.good_bands(tile)) if model.good_bands(tile).any() else np.zeros(1, int)
        probes = [good[len(good) // 8], good[len(good) * 2 // 3]]
        if layers.has_wavelengths(tile):
            probes = [model.good_band_index(tile, centre) for centre in _PROBES]
        first, second = (values.isel(band=int(at)).notnull() for at in probes)
    else:
        first = second = values.notnull()
    return xr.apply_ufunc(
        _ranked, flags.of_pixels(tile), first, second, dask="parallelized", output_dtypes=["u1"]
    )


def _ranked(bits: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    bits = np.where(first & second, bits, bits | flags.BIT["incomplete"])
    rank = np.zeros(bits.shape, np.uint8)
    for position, name in enumerate(RANKED, 1):
        rank[bits & flags.BIT[name] != 0] = position
    is_flagged = bits & (0xFFFF - flags.BIT["incomplete"]) != 0
    is_outside = bits & flags.BIT["no_data"] != 0
    without = np.where(is_flagged & ~is_outside, NOTHING - 1, NOTHING)
    return np.where(first | second, np.where(is_outside, NOTHING - 2, rank), without).astype(np.uint8)


def _label(tile: xr.Dataset) -> str:
    """Names a tile without this machine's paths."""
    time = str(inputs.time_of(tile))[:19]
    return f"{tile.attrs.get('datatake', 'scene')} tile {tile.attrs.get('tile', 1)} at {time}"


def _attributes(tiles: Sequence[xr.Dataset]) -> dict[str, Any]:
    """What holds for all tiles, the first one's identity, and everyone's findings and worst rating."""
    attrs = {
        key: value
        for key, value in tiles[0].attrs.items()
        if key not in (*_OF_ONE_GRID, *records.NESTED)
        and (key in _IDENTITY or all(np.array_equal(tile.attrs.get(key, ()), value) for tile in tiles))
    }
    if any(tile.attrs.get("producer") == "DLR" for tile in tiles):
        attrs["producer"] = "DLR"  # its pixel mask has a meaning of its own
    if times := [time for tile in tiles if not np.isnat(time := inputs.time_of(tile))]:
        attrs["start_time"] = f"{min(times).astype('datetime64[us]')}Z"
        attrs["stop_time"] = max(
            [f"{max(times).astype('datetime64[us]')}Z", *(tile.attrs.get("stop_time", "") for tile in tiles)]
        )
    if verdicts := [verdict for tile in tiles if (verdict := records.tidy(tile).attrs.get("quality"))]:
        reasons = list(dict.fromkeys(reason for verdict in verdicts for reason in verdict["reasons"]))
        rating = max((verdict["rating"] for verdict in verdicts), key=RATINGS.index)
        attrs["quality"] = {"rating": rating, "reasons": reasons, "metrics": {}, "budget": []}
    return attrs | records.finding_attrs(records.findings(tiles))
