"""What the analysis steps need to know about a dataset's variables, whatever its dimensions."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from enmap_nb import model, portable, records
from enmap_nb.errors import ParameterError, ProductError
from enmap_nb.formats.raster import images

# Blocks are strips of this many rows, so that a small area needs only its own strips to be read.
STRIP = 256
BAND_COORDS = ("wavelength", "fwhm", "detector", "good_band", "band_name")
# The attribute that names the main variable of a result that is neither reflectance nor radiance.
QUANTITY = "quantity"


def name_of(tile: xr.Dataset) -> str:
    """For messages."""
    return str(tile.attrs.get("source", "The tile"))


def quantity(tile: xr.Dataset, chosen: str | None = None) -> str:
    """The name of the main variable, or `chosen` once it is checked."""
    if chosen is not None and chosen not in tile.data_vars:
        raise ParameterError(
            f"{name_of(tile)} has no variable {chosen!r}. "
            f"Choose one of {', '.join(map(str, tile.data_vars))}."
        )
    names = (chosen, tile.attrs.get(QUANTITY), "reflectance", "radiance", *tile.data_vars)
    return str(next(name for name in names if name in tile.data_vars))


def uncertainty_of(tile: xr.Dataset, name: str) -> xr.Variable | None:
    return tile.variables.get(f"{name}_uncertainty")


def pixel_dims(tile: xr.Dataset) -> tuple[str, ...]:
    """`y, x`, `line, column`, `point`, or none for one spectrum."""
    dims = [str(dim) for dim in tile.variables[quantity(tile)].dims if dim not in ("time", "band")]
    return model.grid_dims(tile) if set(dims) == set(model.grid_dims(tile)) else tuple(dims)


def per_pixel(tile: xr.Dataset) -> list[str]:
    """The data variables with a value for each pixel."""
    grid = set(pixel_dims(tile))
    return [
        str(name)
        for name, layer in tile.data_vars.items()
        if grid <= set(layer.dims) and (grid or layer.dims != ("band",) or name != "band_noise")
    ]


def with_own_bands_only(tile: xr.Dataset) -> xr.Dataset:
    """Without `water_reflectance` and the like, which repeat some bands of the cube."""
    return tile.drop_dims([dim for dim in tile.dims if str(dim).endswith("_band")])


def require_wavelengths(tile: xr.Dataset, caller: str) -> None:
    if "band" not in tile.variables[quantity(tile)].dims:
        raise ProductError(f"{caller} needs spectra, and {quantity(tile)} has no bands. Give it the cube.")
    if not has_wavelengths(tile):
        raise ProductError(
            f"{name_of(tile)} states no wavelengths, which {caller} needs. Put its METADATA.XML beside it."
        )


def has_wavelengths(tile: xr.Dataset) -> bool:
    return "wavelength" in tile.coords and bool(np.isfinite(tile["wavelength"].values).all())


def fill_value(name: str, dtype: np.dtype) -> Any:
    """What a layer holds where there is no data."""
    return np.nan if dtype.kind == "f" else dtype.type(portable.NODATA.get(name, 0))


def blanked(variable: xr.Variable, keep: xr.Variable, fill: Any = np.nan) -> xr.Variable:
    """`fill` where `keep` is false, in the variable's own type."""
    kept = variable.where(keep, variable.dtype.type(fill)).transpose(*variable.dims)
    return variable.copy(data=kept.data.astype(variable.dtype, copy=False))


def in_strips(tile: xr.Dataset) -> xr.Dataset:
    """Cut the cubes of a stored product into strips that are read one by one."""
    cut = {}
    for name, variable in tile.data_vars.variables.items():
        if variable.chunks and variable.dims == ("band", *model.grid_dims(tile)):
            rows = variable.shape[1]
            if variable.data.numblocks[1:] == (1, 1) and rows > STRIP:
                strips = [
                    images.some_rows(variable.data, slice(top, top + STRIP)) for top in range(0, rows, STRIP)
                ]
                cut[name] = variable.copy(data=da.concatenate(strips, axis=1))
    return tile.assign(cut)


def blocks(variable: xr.Variable) -> dict[Any, int]:
    sizes = {"time": 1, "band": model.BANDS_PER_BLOCK, "y": STRIP, "line": STRIP}
    return {dim: sizes.get(str(dim), -1) for dim in variable.dims}


def finished(tile: xr.Dataset, step: str, **arguments: object) -> xr.Dataset:
    """A result in even blocks, as Zarr needs them, with the step and its arguments in the provenance."""
    even = {
        name: variable.chunk(blocks(variable))
        for name, variable in tile.data_vars.variables.items()
        if variable.chunks and variable.size
    }
    steps = [*records.provenance(tile).get("analysis", []), {"step": step, **arguments}]
    return portable.prepare(records.record(tile.assign(even), analysis=steps))
