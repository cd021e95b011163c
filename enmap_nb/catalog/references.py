"""From `l1c.reference` as it is given to the images that some tiles are matched with."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from enmap_nb.catalog import folders, sentinel2


def resolve(tiles: Sequence[xr.Dataset], l1c: Any) -> tuple[list[xr.Dataset], list[Path]]:
    """The tiles with what was fetched for them on record, and the images, best first.

    l1c : that section of the parameters. Only `auto` reaches the network, and its scenes come last.
    """
    paths = folders.chosen([path for path in l1c.reference if isinstance(path, Path)], tiles, "reference")
    if "auto" not in l1c.reference:
        return list(tiles), paths
    source = sentinel2.Source(
        l1c.reference_catalog, l1c.reference_collection, l1c.reference_cloud, l1c.reference_scenes
    )
    found = [sentinel2.references_for(tile, source) for tile in tiles]
    return [tile for tile, _ in found], paths + [path for _, own in found for path in own]
