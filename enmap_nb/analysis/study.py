"""The steps of the notebook `study_area` that are more than one call: its defaults, and its files."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from enmap_nb import records
from enmap_nb.analysis import combining, flags, inputs, layers, pixels, placement, selection
from enmap_nb.analysis.inputs import Tiles
from enmap_nb.analysis.spectral.nadir import normalise_to_nadir
from enmap_nb.errors import ProductError
from enmap_nb.formats import vectors
from enmap_nb.formats.vectors import WGS84, Area

# Half the side of the default area, and the margin around places [m].
HALF_SIDE, MARGIN = 1500.0, 300.0


def open_tiles(sources: Tiles) -> list[xr.Dataset]:
    """The tiles of reflectance that lie on a map and have a time. The others are named in a note."""
    tiles = inputs.tiles_of(sources)
    fit = [is_fit(tile) for tile in tiles]
    if not any(fit):
        raise ProductError(
            f"{layers.name_of(tiles[0])} is no reflectance on a map with a time. "
            "Give orthorectified L2A products."
        )
    text = f"{fit.count(False)} tiles are no reflectance on a map with a time, and were left out."
    kept = [tile for tile, is_kept in zip(tiles, fit) if is_kept]
    return kept if all(fit) else [records.note(tile, text, code="tiles_unfit") for tile in kept]


def is_fit(tile: xr.Dataset) -> bool:
    is_dated = "time" in tile.dims or not np.isnat(inputs.time_of(tile))
    return "reflectance" in tile and is_dated and placement.grid_of(tile) is not None


def area_of(tiles: Sequence[xr.Dataset], aoi: Any = None, places: Any = None) -> Area:
    """`aoi`; or else the box around the places; or else a square in the middle of the first overpass."""
    if aoi is not None:
        return vectors.read_area(aoi, default_crs=pixels.default_crs(tiles))
    first = combining.overpasses(tiles)[0]
    grid = placement.grid_of(tiles[first[len(first) // 2]])
    assert grid
    middle = Area(grid.outline(grid.crs).centroid, grid.crs)
    crs = pixels.local_crs(*middle.to_crs(WGS84).coords[0]) if grid.crs.is_geographic else grid.crs
    core = middle if places is None else vectors.read_area(places, default_crs=pixels.default_crs(tiles))
    margin = HALF_SIDE if places is None else MARGIN
    return Area(core.to_crs(crs).envelope.buffer(margin).envelope, crs)


def prepared(tiles: Sequence[xr.Dataset], *, nadir: bool) -> list[xr.Dataset]:
    """Normalised to nadir if that is asked for, while each tile still has its own angles."""
    return [normalise_to_nadir(tile) for tile in tiles] if nadir else list(tiles)


def sample_places(series: xr.Dataset) -> vectors.Places:
    """Four points spread over a stack, for a first look."""
    grid = placement.grid_of(series)
    assert grid
    steps = [(column * grid.shape[1], row * grid.shape[0]) for row in (0.3, 0.7) for column in (0.3, 0.7)]
    points = shapely.points([grid.transform @ step for step in steps])
    return vectors.Places(["NW", "NE", "SW", "SE"], points, grid.crs, "The sample points")


def dates(series: xr.Dataset, mask: flags.Mask) -> pd.DataFrame:
    """For each date of a stack, the pixels that were seen and the share of them that no flag rules out."""
    seen = series["source_tile"].values > 0
    clear = seen & (flags.of_pixels(series).values & flags.ruling_out(flags.checked(mask)) == 0)
    pixels_seen = seen.sum(axis=(1, 2))
    return pd.DataFrame(
        {
            "time (UTC)": np.datetime_as_string(series["time"].values, "m"),
            "pixels": pixels_seen,
            "clear (%)": 100 * clear.sum(axis=(1, 2)) / np.maximum(pixels_seen, 1),
        }
    )


def composite(series: xr.Dataset, mask: flags.Mask) -> xr.Dataset:
    """The newest clear view of each pixel of a stack."""
    return combining.mosaic(inputs.each_date(selection.clean(series, mask=mask))[::-1])


def metrics(series: xr.Dataset, table: pd.DataFrame, mask: flags.Mask) -> dict[str, object]:
    seen = dates(series, mask)
    rating = {"quality": series.attrs["quality"]["rating"]} if "quality" in series.attrs else {}
    return rating | {
        "dates": len(seen),
        "bands": series.sizes["band"],
        "pixels": int(seen["pixels"].max()),
        "clear_percent": seen["clear (%)"].mean(),
        "places": table["place"].nunique(),
        "places_with_values": table.loc[table["pixels"] > 0, "place"].nunique(),
    }


def findings(*results: xr.Dataset | pd.DataFrame) -> list[records.Finding]:
    """Of datasets and tables, each once, warnings first."""
    found = [
        finding
        for result in results
        for finding in (
            records.findings(result)
            if isinstance(result, xr.Dataset)
            else [records.Finding(**entry) for entry in result.attrs.get("findings", [])]
        )
    ]
    return sorted(dict.fromkeys(found), key=lambda finding: finding.severity != "warning")


def warnings(*results: xr.Dataset | pd.DataFrame) -> list[records.Finding]:
    return [finding for finding in findings(*results) if finding.severity == "warning"]


def stack_name(format: str) -> str:
    return "stack.zarr" if format == "zarr" else "stack.nc"
