"""From `l1c.reference` as it is given to the images that some tiles are matched with."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Protocol

import xarray as xr

from enmap_nb.catalog import folders, sentinel2


class Wanted(Protocol):
    """The parameters of the section `l1c` that name the reference."""

    reference: list[Path | Literal["auto"]]
    reference_catalog: str
    reference_collection: str
    reference_cloud: float
    reference_scenes: list[str]


def resolve(tiles: Sequence[xr.Dataset], p: Wanted) -> tuple[list[xr.Dataset], list[Path]]:
    """The tiles with what was fetched for them on record, and the images, best first.

    Only `auto` reaches the network. Its scenes come after those that are named.
    """
    paths = folders.chosen([path for path in p.reference if isinstance(path, Path)], tiles, "reference")
    if "auto" not in p.reference:
        return list(tiles), paths
    source = sentinel2.Source(
        p.reference_catalog, p.reference_collection, p.reference_cloud, p.reference_scenes
    )
    found = [sentinel2.references_for(tile, source) for tile in tiles]
    return [tile for tile, _ in found], paths + [path for _, own in found for path in own]
