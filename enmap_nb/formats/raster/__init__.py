"""Georeferenced rasters that users supply: any format that GDAL reads."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import rasterio
from pyproj import CRS
from rasterio.errors import RasterioError

from enmap_nb.errors import ProductError
from enmap_nb.formats.raster.images import open_dataset
from enmap_nb.geometry.grid import MapGrid
from enmap_nb.geometry.projection import Projection
from enmap_nb.geometry.terrain import apply


class UnmappedError(ProductError):
    """A raster has no map coordinates."""


@contextmanager
def opened(path: Path | str, role: str) -> Iterator[rasterio.DatasetReader]:
    """The raster, which must have map coordinates; `role` names it in messages."""
    try:
        # GDAL would leave an index beside a large .tar.gz.
        name = Path(path).as_posix() if isinstance(path, Path) else path
        with rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES="NO"), open_dataset(name) as source:
            if map_crs(source) is None:
                raise UnmappedError(
                    f"{path} has no map coordinates. Give the {role} as a raster with a coordinate "
                    "reference system (gdal_edit -a_srs adds one)."
                )
            yield source
    except RasterioError as error:
        exists = Path(path).exists() or Path(path).as_posix().startswith("/vsi")
        cause = "is damaged or is not a raster" if exists else "does not exist"
        raise ProductError(f"{path} {cause}. Give the {role} as a GeoTIFF or another GDAL raster.") from error


def map_crs(source: rasterio.DatasetReader) -> CRS | None:
    """The raster's CRS; None unless it places the pixels on the Earth."""
    crs = CRS.from_user_input(source.crs) if source.crs else None
    return None if crs is None or crs.geodetic_crs is None or source.transform.is_identity else crs


def grid_of(source: rasterio.DatasetReader) -> MapGrid:
    centre = apply(source.transform, source.width / 2, source.height / 2)
    return MapGrid(Projection.around(source.crs, *centre), source.transform, source.shape)
