"""What L2A needs of a tile, checked before any work is done."""

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats.envi import radiance_units
from enmap_nb.formats.raster.grids import guess_detector
from enmap_nb.model import RADIANCE_UNITS, grid_dims
from enmap_nb.records import note

_MAKE = "Make the tile with enmap_nb.make_tile, or open a product with enmap_nb.open_product."


def checked(tile: xr.Dataset) -> xr.Dataset:
    """The tile with radiance (band, row, column) in our unit and all that steps take for granted."""
    name = tile.attrs.get("source", "The tile")
    if "radiance" not in tile:
        held = "is reflectance already" if "reflectance" in tile else "has no variable `radiance`"
        raise ProductError(f"{name} {held}. The atmospheric correction takes the radiance of L1B or L1C.")
    dims = ("band", *grid_dims(tile))
    if set(tile["radiance"].dims) != set(dims):
        raise ProductError(
            f"{name} has radiance over {', '.join(map(str, tile['radiance'].dims))}; it needs band with "
            f"y and x, or with line and column. {_MAKE}"
        )
    if not tile["radiance"].size:
        raise ProductError(f"{name} has no pixels or no bands. Check how it was cut.")
    for needed in ("wavelength", "fwhm"):
        if needed not in tile.variables or not np.isfinite(tile[needed].values).all():
            raise ProductError(f"{name} does not give each band's {needed} in nm. {_MAKE}")
    tile = _in_our_unit(tile.set_coords(["wavelength", "fwhm"]).transpose(*dims, ...), name)
    missing = {dim: np.arange(tile.sizes[dim]) + (dim == "band") for dim in dims if dim not in tile.coords}
    tile = tile.assign_coords(missing)
    if "detector" not in tile.variables:
        tile = tile.assign_coords(detector=("band", guess_detector(tile["wavelength"].values)))
    tile = tile.assign_attrs({"datatake": "scene", "tile": 1, "level": "L1C", **tile.attrs})
    order = np.argsort(tile["wavelength"].values, kind="stable")
    # An L1B stays in detector order until its detectors are merged.
    return tile if tile.attrs["level"] == "L1B" or (np.diff(order) == 1).all() else tile.isel(band=order)


def _in_our_unit(tile: xr.Dataset, name: str) -> xr.Dataset:
    radiance = tile["radiance"]
    if not (unit := str(radiance.attrs.get("units", ""))):
        unit = RADIANCE_UNITS
        tile = note(
            tile, f"The radiance has no attribute `units`, and is taken as {unit}.", code="unit_assumed"
        )
    stated = radiance_units.stated({"units": unit})
    if stated is None:
        raise ProductError(
            f"{name} has radiance in '{unit}', which is no unit of spectral radiance. "
            f"Set its attribute `units` to one such as '{RADIANCE_UNITS}'."
        )
    if stated[1] == 1 and radiance.dtype == np.float32:
        return tile
    scaled = radiance.copy(data=(radiance.data * stated[1]).astype("f4"))
    return tile.assign(radiance=scaled.assign_attrs(units=RADIANCE_UNITS))
