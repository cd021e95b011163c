"""One bit field of flags for our products and DLR's, and the samples that they rule out."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from enmap_nb import model
from enmap_nb.analysis import layers
from enmap_nb.analysis.parameters import MASKED as MASKED
from enmap_nb.errors import ParameterError
from enmap_nb.formats.products import PRODUCER
from enmap_nb.scene import defects
from enmap_nb.scene.quality import FLAGS

Mask = str | Iterable[str] | None

BIT = {name: 1 << position for position, name in enumerate(FLAGS)}
MASK_LAYERS = ("cloud", "cloud_shadow", "haze", "cirrus", "snow")
LAYERS = (*MASK_LAYERS, "classes", "test_flags", "quality_flags")
_TESTS = {"interpolated": 4 | 8, "saturated": 16 | 32, "artefact": 64 | 128}
_NOT_PRODUCED = 3


def checked(mask: Mask) -> list[str]:
    names = mask.replace(",", " ").split() if isinstance(mask, str) else list(mask or ())
    names = [name for name in names if name != "none"]
    if unknown := [name for name in names if name not in BIT]:
        raise ParameterError(f"There is no flag {unknown[0]!r} to mask. Choose among {', '.join(BIT)}.")
    return names


def names_in(bits: int) -> list[str]:
    return [name for name, bit in BIT.items() if bits & bit]


def of_pixels(tile: xr.Dataset) -> xr.Variable:
    """The bits of `quality_flags`, from whichever flag layers the tile has. The cube is not read."""
    grid = layers.pixel_dims(tile)
    given = {name: _whole(tile.variables[name]) for name in LAYERS if name in tile}
    raised = [(name, given[name] != 0) for name in MASK_LAYERS if name in given]
    if "classes" in given:
        raised.append(("no_data", given["classes"] == model.BACKGROUND))
    if "test_flags" in given:
        raised += [(name, given["test_flags"] & bits != 0) for name, bits in _TESTS.items()]
        raised.append(("no_data", given["test_flags"] & 3 == _NOT_PRODUCED))
    parts = [where.astype("u2") * np.uint16(BIT[name]) for name, where in raised]
    if "quality_flags" in given:
        # The layers outrank the summary, since users edit them.
        own = sum(BIT[name] for name in MASK_LAYERS if name in given)
        parts.append(given["quality_flags"].astype("u2") & np.uint16(0xFFFF - own))
    if not parts:
        return xr.Variable(grid, np.broadcast_to(np.uint16(0), [tile.sizes[dim] for dim in grid]))
    bits = parts[0]
    for part in parts[1:]:
        bits = bits | part
    return bits


def _whole(layer: xr.Variable) -> xr.Variable:
    """xarray's `where` turns flags into floats."""
    return layer.fillna(0).astype("u2") if layer.dtype.kind == "f" else layer


def ruling_out(mask: list[str]) -> np.uint16:
    """The bits that rule out a whole pixel. Defects rule out single samples."""
    return np.uint16(sum(BIT[name] for name in {"no_data", *mask} - {"defective"}))


def defective(tile: xr.Dataset) -> xr.Variable | None:
    """The samples that `pixel_mask` marks and that nobody has filled.

    Our levels fill them. DLR also marks dark samples, whose loss would bias the rest upwards.
    """
    name = layers.quantity(tile)
    if "pixel_mask" not in tile or "band" not in tile[name].dims or tile.attrs.get("producer") == PRODUCER:
        return None
    is_dark = tile.variables[name] < xr.Variable("band", defects.dark_limits(tile))
    return (tile.variables["pixel_mask"] == 1) & ~is_dark
