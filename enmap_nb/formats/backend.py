"""`xarray.open_dataset(path, engine="enmap_nb")`."""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing


class _LazyArray(BackendArray):
    """A dask array in the form that xarray expects of a backend, so that its `chunks` argument works."""

    def __init__(self, blocks: Any) -> None:
        self.blocks, self.shape, self.dtype = blocks, blocks.shape, blocks.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read
        )

    def _read(self, key: tuple) -> Any:
        # One axis at a time, from the last, keeps integers and a list from being broadcast together.
        blocks = self.blocks
        for axis, index in reversed(list(enumerate(key))):
            blocks = blocks[(slice(None),) * axis + (index,)]
        return blocks.compute(scheduler="synchronous")


class Backend(BackendEntrypoint):
    description = "EnMAP L1B, L1C and L2A products and ENVI cubes, in enmap-nb's data model"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "envi")

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None, envi: Any = None
    ) -> xr.Dataset:
        from enmap_nb.formats import open_product

        tile = open_product(filename_or_obj, envi).drop_vars(drop_variables or [], errors="ignore")
        for variable in tile.variables.values():
            if variable.chunks:
                variable.encoding["preferred_chunks"] = dict(zip(variable.dims, variable.chunks))
                variable.data = indexing.LazilyIndexedArray(_LazyArray(variable.data))
        return tile
