"""The simulator's truth: a folder with one netCDF file for each block of frames of each detector.

Layers are on (`line`, `column`), where `line` is the frame of the datatake. `radiance` and `counts` are
kept only for the frames in `probe`.
"""

from pathlib import Path

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats.raw.netcdf import open_lazily

VERSION = 1
# Steps in which layers are stored; the others keep four digits.
_STEPS = {"longitude": 1e-7, "latitude": 1e-7, "height": 0.01, "elevation": 0.01, "fractions": 2e-4}


def write_block(folder: Path, detector: str, block: xr.Dataset) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    encoding: dict[str, dict[str, object]] = {}
    for name, layer in block.data_vars.items():
        if "column" in layer.dims:
            packing: dict[str, object] = {"significant_digits": 5 if name == "radiance" else 4}
            if name == "counts":
                packing = {}
            elif name in _STEPS:
                packing = {"dtype": "int32", "scale_factor": _STEPS[str(name)], "_FillValue": -(2**31)}
            encoding[str(name)] = {"zlib": True, "complevel": 1, **packing}
    path = folder / f"{detector.lower()}_{int(block['line'][0]):06d}.nc"
    block.assign_attrs(truth_version=VERSION).to_netcdf(path, engine="netcdf4", encoding=encoding)


def open_truth(folder: Path, detector: str = "VNIR") -> xr.Dataset:
    """One detector's truth for the whole datatake, lazily."""
    paths = sorted(Path(folder).glob(f"{detector.lower()}_*.nc"))
    if not paths:
        raise ProductError(f"{folder} holds no truth. Give the folder 'truth' of a simulated datatake.")
    try:
        blocks = [open_lazily(path, 0) for path in paths]
    except OSError as error:
        raise ProductError(f"{folder} holds a damaged file. Simulate the datatake again.") from error
    if blocks[0].attrs.get("truth_version", np.inf) > VERSION:
        raise ProductError(f"{folder} was not written by this or an older enmap-nb. Update enmap-nb.")
    layers = xr.concat([block.drop_dims("probe") for block in blocks], "line", data_vars="minimal")
    return layers.merge(
        xr.concat([block[["radiance", "counts"]] for block in blocks], "probe"), compat="equals"
    )
