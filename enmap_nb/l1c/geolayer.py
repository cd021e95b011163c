"""The geolayer as a product: longitude, latitude and height of each VNIR and SWIR pixel of an L1B."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb import records
from enmap_nb.errors import ProductError
from enmap_nb.formats.publish import staged_folder
from enmap_nb.formats.raster.images import open_dataset
from enmap_nb.geometry import earth, geoid
from enmap_nb.geometry.geolayer import geolayer
from enmap_nb.geometry.sensor import SensorModel
from enmap_nb.scene import terrain
from enmap_nb.scene.georeference import detector_models, first_pixel
from enmap_nb.scene.grid import grid_shape
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.scene.recipe import Recipe

FOLDER = "geolayer"
LAYERS = {
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "height": {"standard_name": "height_above_reference_ellipsoid", "units": "m"},
}
KEPT = (
    "datatake",
    "tile",
    "sensor",
    "start_time",
    "stop_time",
    "provenance",
    "findings",
    "notes",
    "warnings",
)


def of_tile(tile: xr.Dataset, dem: Dem) -> xr.Dataset:
    """Where the centre of each pixel of each detector's middle band sees the ground (WGS 84). Lazy."""
    if "rpc" not in tile or "line" not in tile.dims:
        raise ProductError(
            f"{tile.attrs.get('source', 'The tile')} is no L1B with sensor models, so it has no geolayer. "
            "Give the L1B of this tile, or leave l1c.geolayer off."
        )
    shape, ground, layers = grid_shape(tile), terrain.source(tile, dem), {}
    for detector, (model, _) in detector_models(tile).items():
        task = dask.delayed(Recipe.get, pure=True)(Recipe(_located, model, ground, shape, kept=0))
        values = da.from_delayed(task, (3, *shape), float)
        for index, (name, attrs) in enumerate(LAYERS.items()):
            layers[f"{name}_{detector.lower()}"] = ("line", "column"), values[index], dict(attrs)
    coords = {
        dim: start + np.arange(size) for dim, start, size in zip(("line", "column"), first_pixel(tile), shape)
    }
    described = terrain.describe(tile, dem).attrs
    return xr.Dataset(layers, coords, {key: described[key] for key in KEPT if key in described})


def write(geolayers: Sequence[xr.Dataset], folder: Path | Callable[[str], Path]) -> list[Path]:
    """One GeoTIFF for each tile in a new folder; its bands are the layers, by name.

    folder : the folder, or a function such as `Job.folder` that makes room for one of a given name
    """
    if not geolayers:
        return []
    folder = folder(FOLDER) if callable(folder) else Path(folder)
    names = [f"{layers.attrs['datatake']}_{layers.attrs['tile']:03d}-GEOLAYER.TIF" for layers in geolayers]
    with staged_folder(folder) as stage:
        for name, layers in zip(names, geolayers):
            _write(records.for_history(layers).compute(), stage / name)
    return [folder / name for name in names]


def _write(layers: xr.Dataset, path: Path) -> None:
    size = {"height": layers.sizes["line"], "width": layers.sizes["column"], "count": len(layers)}
    profile = {"driver": "GTiff", "dtype": "float64", "nodata": np.nan, "interleave": "band"}
    with open_dataset(path, "w", **size, **profile) as target:
        for number, (name, layer) in enumerate(layers.items(), start=1):
            target.write(layer.values, number)
            target.set_band_description(number, name)
            target.set_band_unit(number, layer.attrs["units"])
        target.update_tags(
            first_line=int(layers["line"][0]),
            first_column=int(layers["column"][0]),
            **{
                key: value if isinstance(value, str) else json.dumps(value)
                for key, value in layers.attrs.items()
            },
        )


def _located(model: SensorModel, ground: Recipe[terrain.Ground], shape: tuple[int, int]) -> np.ndarray:
    lon, lat, elevation = geolayer(model, range(shape[0]), range(shape[1]), ground.get().terrain)
    return np.array([earth.wrap(lon), lat, elevation + geoid.undulation(lon, lat)])
