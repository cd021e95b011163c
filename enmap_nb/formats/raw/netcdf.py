"""Lazy netCDF that keeps no file open.

If a file with text variables is open twice and one handle is closed, the netCDF library can fail or crash
at the next opening. Running a notebook's first cell again does just that.
"""

import threading
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from enmap_nb.errors import ProductError

_one_at_a_time = threading.Lock()


def open_lazily(path: Path, eager_bytes: int, **decoding: Any) -> xr.Dataset:
    """The file's variables: loaded up to a size of `eager_bytes`, and otherwise as one lazy block each."""
    path = path.absolute()
    with _one_at_a_time, xr.open_dataset(path, engine="netcdf4", **decoding) as stored:
        token, variables = tokenize(str(path), _stamp(path), decoding), {}
        for name, variable in stored.variables.items():
            if variable.nbytes <= eager_bytes or name in stored.indexes:
                values = variable.values
            else:
                others = frozenset(stored.variables) - {name}
                task = _Read(path, _stamp(path), str(name), {**decoding, "drop_variables": others})
                key, chunks = f"{name}-{token}", tuple((size,) for size in variable.shape)
                values = da.Array({(key, *[0] * variable.ndim): (task,)}, key, chunks, variable.dtype)
            variables[name] = xr.Variable(variable.dims, values, variable.attrs)
        return xr.Dataset(variables, attrs=stored.attrs).set_coords(list(stored.coords))


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class _Read:
    def __init__(self, path: Path, stamp: tuple[int, int], name: str, options: dict[str, Any]) -> None:
        self.path, self.stamp, self.name, self.options = path, stamp, name, options

    def __call__(self) -> np.ndarray:
        try:
            if _stamp(self.path) == self.stamp:
                with _one_at_a_time, xr.open_dataset(self.path, engine="netcdf4", **self.options) as stored:
                    return stored[self.name].values
        except (OSError, RuntimeError) as error:
            raise ProductError(f"{self.path} cannot be read any more ({error}). Restore it.") from error
        raise ProductError(f"{self.path} has changed since it was opened. Open it again.")
