"""What L1C needs of a tile, wherever it comes from."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats.raster.grids import guess_detector
from enmap_nb.model import grid_dims
from enmap_nb.scene import footprint


def checked(tiles: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """The tiles by number, with what one made in memory may lack; or an error that says what is wrong."""
    complete = [_completed(tile, position + 1) for position, tile in enumerate(tiles)]
    datatakes = [tile.attrs["datatake"] for tile in complete]
    return sorted(complete, key=lambda tile: (datatakes.index(tile.attrs["datatake"]), tile.attrs["tile"]))


def require_positions(tile: xr.Dataset) -> None:
    """Refuse a tile that cannot be laid on a map."""
    if "rpc" in tile or footprint.map_grid(tile):
        return
    points = footprint.points(tile)
    if points is None or not np.ptp(points, axis=1).any():
        raise ProductError(
            f"{_name(tile)} does not say where each pixel lies: it has no RPCs, no map grid, and no layers "
            "'longitude' and 'latitude' that differ between pixels. Put its metadata or its loc file beside "
            "it, or assign those two layers."
        )


def _completed(tile: xr.Dataset, number: int) -> xr.Dataset:
    name, level, dims = _name(tile), tile.attrs.get("level"), ("band", *grid_dims(tile))
    if level in ("L0", "L2A"):
        raise ProductError(f"{name} is {level}; L1C is made from radiance. Give the L1B or L1C of this tile.")
    if "radiance" not in tile:
        raise ProductError(f"{name} has no variable 'radiance'. Open an L1B, or use enmap_nb.make_tile.")
    if set(tile["radiance"].dims) != set(dims):
        raise ProductError(
            f"{name} has radiance on ({', '.join(map(str, tile['radiance'].dims))}). "
            "L1C needs an image on (band, line, column) or (band, y, x)."
        )
    if not tile["radiance"].size:
        raise ProductError(f"{name} is empty: its size is {tile['radiance'].shape}. Check the crop.")
    if "wavelength" not in tile.variables:
        raise ProductError(f"{name} has no coordinate 'wavelength'. Assign the bands' centres in nm.")
    if "y" in tile.dims and footprint.map_grid(tile) is None:
        raise ProductError(f"{name} lies on y and x, but has no CRS. Give it one with tile.rio.write_crs.")
    if "detector" not in tile.variables:
        tile = tile.assign_coords(detector=("band", guess_detector(tile["wavelength"].values)))
    if "band" not in tile.coords:
        tile = tile.assign_coords(band=np.arange(1, tile.sizes["band"] + 1))
    places = [key for key in ("longitude", "latitude") if key in tile.coords and tile[key].ndim == 2]
    tile = tile.reset_coords(places)
    turned = {
        key: layer.variable.transpose(..., *dims[1:])
        for key, layer in tile.items()
        if set(dims[1:]) <= set(layer.dims) and layer.dims[-2:] != dims[1:]
    }
    unnamed = {"level": "L1C" if "y" in tile.dims else "L1B", "datatake": "unnamed", "tile": number}
    return tile.assign(turned).assign_attrs(unnamed | tile.attrs)


def _name(tile: xr.Dataset) -> str:
    return str(tile.attrs.get("source", "The tile"))
