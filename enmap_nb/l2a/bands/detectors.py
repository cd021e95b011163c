"""The two detectors' radiance: an L1B's SWIR on the grid of its VNIR, and a sample of their overlap."""

import dask
import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.geometry.lattice import Lattice
from enmap_nb.geometry.resample import Plan
from enmap_nb.geometry.terrain import Terrain
from enmap_nb.l2a import atmosphere, blocks, layers
from enmap_nb.l2a.bands import overlap
from enmap_nb.l2a.runs import Run
from enmap_nb.model import merged_test_flags
from enmap_nb.records import note
from enmap_nb.scene import defects, terrain, viewing
from enmap_nb.scene.georeference import detector_models
from enmap_nb.scene.grid import thinned
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.sensors import sensor_of

OVERLAP = 32  # lines of the neighbouring tiles that the SWIR may need
STEP = 4  # pixels between those for which the offset is computed


def merge(run: Run, dem: Dem) -> list[xr.Dataset]:
    """L1B tiles with all bands on the VNIR grid and sorted by wavelength. Other tiles pass unchanged."""
    return [
        _merged(tile, run[max(position - 1, 0) : position], run[position + 1 : position + 2], dem)
        if tile.attrs["level"] == "L1B"
        else tile
        for position, tile in enumerate(run)
    ]


def overlap_sample(tile: xr.Dataset) -> xr.Dataset:
    """Some pixels' reflectance where the detectors overlap, as on flat ground: slopes light both alike."""
    tile = tile.isel(band=overlap.shared_bands(tile))
    named = atmosphere.state_of(tile) | {
        "radiance": tile["radiance"],
        "unusable": defects.unreliable(tile, np.arange(tile.sizes["band"])) | (tile["cloud"] == 1),
    }
    (state,) = dask.compute({name: thinned(layer, overlap.SIDE).data for name, layer in named.items()})
    table = atmosphere.bands_of(tile)
    reflectance = table.reflectance(state["radiance"], atmosphere.locate(table, state))
    reflectance[:, state["unusable"]] = np.nan
    coords = {name: values.variable for name, values in tile.coords.items() if values.dims == ("band",)}
    attrs = {"sensor": sensor_of(tile).name}
    return xr.Dataset({"reflectance": (("band", "line", "column"), reflectance)}, coords, attrs)


def _merged(tile: xr.Dataset, above: Run, below: Run, dem: Dem) -> xr.Dataset:
    swir = sensor_of(tile).detector_index(tile) > 0
    if swir.any() and not swir.all():
        if "rpc" not in tile:
            raise ProductError(
                f"{tile.attrs.get('source', 'The tile')} has no RPCs to lay its SWIR on its VNIR. "
                "Put its metadata beside it."
            )
        line, column = _swir_positions(tile, terrain.load(tile, dem))
        top = sum(min(OVERLAP, other.sizes["line"]) for other in above)
        height = top + tile.sizes["line"] + sum(min(OVERLAP, other.sizes["line"]) for other in below)
        inside = (np.abs(line + top - (height - 1) / 2) <= height / 2) & (
            np.abs(column - (column.shape[1] - 1) / 2) <= column.shape[1] / 2
        )
        places = layers.put(tile, "swir_line", np.where(inside, line + top, np.nan))
        tile = layers.put(tile, "source_column_swir", column.clip(0, column.shape[1] - 1))
        tile["source_column_swir"].attrs = dict(viewing.ATTRIBUTES["source_column_swir"])
        plan = dask.delayed(Plan)(places["swir_line"].data, tile["source_column_swir"].data)

        for name, fill in (("radiance", np.nan), ("pixel_mask", 255)):
            if name in tile:
                moved = _moved(name, tile, above, below, swir, plan, fill)
                whole = da.concatenate([tile[name].data[~swir], moved])
                tile = tile.assign({name: tile[name].copy(data=whole)})
        if "test_flags_swir" in tile and "test_flags_vnir" in tile:
            moved = _moved("test_flags_swir", tile, above, below, swir, plan, 0)[0]
            flags = tile["test_flags_vnir"].copy(data=merged_test_flags(tile["test_flags_vnir"].data, moved))
            tile = tile.drop_vars(["test_flags_vnir", "test_flags_swir"]).assign(test_flags=flags)
        text = "The product is not orthorectified: it lies on the grid of the L1B's VNIR."
        tile = note(tile, text, code="not_orthorectified")
    tile = tile.isel(band=np.argsort(tile["wavelength"].values, kind="stable"))
    numbers = tile["band"].copy(data=np.arange(1, tile.sizes["band"] + 1)).variable
    size = {"scene_lines": tile.sizes["line"], "scene_columns": tile.sizes["column"]}
    return tile.assign_coords(band=numbers).assign_attrs({**size, **tile.attrs}, level="L1C")


def _swir_positions(tile: xr.Dataset, ground: Terrain) -> np.ndarray:
    """Line and column of the SWIR image that show each VNIR pixel's ground."""
    models = detector_models(tile)
    first, second = (models[name][0] for name in sensor_of(tile).detectors)
    lattice = Lattice((tile.sizes["line"], tile.sizes["column"]), (STEP, STEP))
    lon, lat, height = first.to_terrain(lattice.nodes(0)[:, None], lattice.nodes(1), ground)
    return lattice.spread(np.array(second.to_image(lon, lat, height), "f4"))


def _moved(
    name: str, tile: xr.Dataset, above: Run, below: Run, swir: np.ndarray, plan: object, fill: float
) -> da.Array:
    def part(source: xr.Dataset, lines: slice) -> da.Array:
        layer = source[name].isel(line=lines)
        return blocks.in_blocks(layer.isel(band=swir) if "band" in layer.dims else layer.expand_dims("band"))

    own = part(tile, slice(None))
    parts = [*(part(other, slice(-OVERLAP, None)) for other in above), own]
    parts += [part(other, slice(OVERLAP)) for other in below]
    return da.map_blocks(
        _resample, *parts, plan=plan, fill=fill, chunks=own.chunks, meta=np.empty((0, 0, 0), own.dtype)
    )


def _resample(*parts: np.ndarray, plan: Plan, fill: float) -> np.ndarray:
    return plan.apply(np.concatenate(parts, axis=1), "cubic", fill=fill)
