"""Frames of (band, column) in which to look for stripes."""

from collections.abc import Sequence
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats.archives import Member
from enmap_nb.formats.layouts import open_product
from enmap_nb.formats.raster import images


def read_frames(paths: Sequence[Path]) -> dict[str, xr.DataArray]:
    """Frames by the name of their file, which is numbered if there are several."""
    if not paths:
        raise ProductError("No frame to look at. Give L1B tiles, flat fields or column means.")
    return {
        f"{number}. " * (len(paths) > 1) + path.name: read_frame(path) for number, path in enumerate(paths, 1)
    }


def read_frame(path: Path) -> xr.DataArray:
    """An ENVI image of one band, the array `mean_radiance` of an .npz file, or an L1B's column means."""
    if path.suffix.lower() == ".npz":
        return xr.DataArray(_from_arrays(path), dims=("band", "column"))
    header = path.with_suffix(".hdr")
    if path.suffix.lower() in (".hdr", ".img") and header.exists():
        image = images.lazy(images.open_image(Member(path.with_suffix(".img")), Member(header)))
        if len(image) == 1:
            return xr.DataArray(np.asarray(image[0], float), dims=("band", "column"))
    tile = open_product(path)
    if "radiance" not in tile or "line" not in tile.dims:
        raise ProductError(f"{path} is not radiance in sensor geometry. Give the L1B product of this tile.")
    return tile["radiance"].mean("line").compute()


def _from_arrays(path: Path) -> np.ndarray:
    remedy = "Save the column means in it as mean_radiance (band, column)."
    try:
        with np.load(path, allow_pickle=False) as arrays:
            frame = np.array(arrays["mean_radiance"], float)
    except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
        raise ProductError(f"{path} cannot be read ({error}). {remedy}") from None
    if frame.ndim != 2 or not np.isfinite(frame).any():
        raise ProductError(f"{path} holds no frame of numbers. {remedy}")
    return frame
